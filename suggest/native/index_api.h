/* Strings, searched by the cost of mistyping them. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

#define HP_MAX_REACH 7

/* Negative natural logarithms of probabilities. */
struct hp_costs {
    float substitute[256][256]; /* [meant][typed] */
    float omit[256][256];       /* [meant before][meant] */
    float insert[256][256];     /* [typed beside][typed] */
    float swap;
    float at_start;
    float cheapest; /* of any one edit */
};

struct hp_search {
    const struct hp_costs *costs;
    const float *priors; /* a cost for each id, or NULL */
    const uint8_t *typed;
    int32_t length;
    int32_t reach; /* most edits */
    float budget;  /* dearest alignment worth reporting */
    int32_t limit;
};

struct hp_hit {
    uint32_t id;
    float cost;
};

struct hp_index;

struct hp_index *hp_index_new(void);
void hp_index_free(struct hp_index *index);
bool hp_index_add(struct hp_index *index, const uint8_t *text, int length, uint32_t id);
void hp_index_remove(struct hp_index *index, int length, uint32_t id);
/* Fills `hits` with up to s->limit strings, by alignment cost plus prior, and counts them. */
int hp_index_search(const struct hp_index *index, const struct hp_search *s, struct hp_hit *hits);
