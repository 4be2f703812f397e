/* Finds the stored strings that a typed one is most probably a slip for.
 *
 * Strings are shelved by length, with bitmaps of which letter stands in which place. A search
 * sweeps the bitmaps on the nearby shelves, counts the edits to each string that passes, and
 * prices only the few that are in reach. Unlike a table of deletions this costs just five bytes
 * a character, and it can be changed in place while the server runs.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "index_api.h"

#define MAX_LENGTH 255
#define KINDS 32
#define BATCH 16384 /* strings swept at once: long runs to prefetch, yet within the first cache */

struct shelf {
    uint64_t *bitmaps; /* for each place and kind of letter, a bit for each of `room` strings */
    uint32_t *ids;
    uint8_t *text;
    size_t count, room;
};

struct hp_index {
    struct shelf shelves[MAX_LENGTH + 1];
};

/* What is worked out once about the typed string. */
struct pattern {
    uint64_t places[256]; /* a bit for each place, among the first 64, that holds the character */
    float inserts[MAX_LENGTH];
};

/* Letters get a kind each, and share it with digits. The dot is too common to share. */
static inline unsigned kind_of(uint8_t c)
{
    return c == '.' ? 0 : c % KINDS;
}

static inline uint64_t *bitmap(const struct shelf *shelf, int place, uint8_t c)
{
    return shelf->bitmaps + (place * KINDS + kind_of(c)) * (shelf->room / 64);
}

/* Enters the string at `at` in the bitmaps, or takes it out again. */
static void toggle(struct shelf *shelf, size_t at, int length)
{
    for (int i = 0; i < length; i++)
        bitmap(shelf, i, shelf->text[at * length + i])[at / 64] ^= 1ull << at % 64;
}

/* How far a letter can move in the direction in which the string gets longer by `gain`. Each step
 * beyond `gain` takes two edits, to move and to make up for it, but for one step by a swap. */
static int drift(int reach, int gain)
{
    return reach == abs(gain) ? (reach + gain) / 2 : (reach - 1 + gain) / 2 + 1;
}

/* Lists the strings from `base` on that have nearly every typed letter at or near its place. */
static int sweep(const struct shelf *shelf, size_t base, int length, const struct hp_search *s,
                 uint16_t *passed)
{
    int gain = length - s->length;
    int left = drift(s->reach, -gain), right = drift(s->reach, gain);
    /* The omissions that a longer string needs cannot also explain a letter that was typed. */
    int allowed = s->reach - (gain > 0 ? gain : 0);
    int words = (int)(shelf->count - base < BATCH ? shelf->count - base + 63 : BATCH) / 64;
    uint64_t lack_over[HP_MAX_REACH + 1][BATCH / 64], lack[BATCH / 64];
    int found = 0;

    for (int n = 0; n <= allowed; n++)
        memset(lack_over[n], 0, words * sizeof(uint64_t));
    for (int j = 0; j < s->length; j++) {
        memset(lack, 0xff, words * sizeof(uint64_t));
        for (int i = j > left ? j - left : 0; i <= j + right && i < length; i++) {
            const uint64_t *has = bitmap(shelf, i, s->typed[j]) + base / 64;
            for (int word = 0; word < words; word++)
                lack[word] &= ~has[word];
        }
        for (int n = allowed; n > 0; n--)
            for (int word = 0; word < words; word++)
                lack_over[n][word] |= lack_over[n - 1][word] & lack[word];
        for (int word = 0; word < words; word++)
            lack_over[0][word] |= lack[word];
    }
    for (int word = 0; word < words; word++)
        for (uint64_t bits = ~lack_over[allowed][word]; bits; bits &= bits - 1)
            passed[found++] = (uint16_t)(word * 64 + __builtin_ctzll(bits));
    return found;
}

/* Edit distance with swaps, a whole column at a time (Myers's method, as extended by Hyyro).
 * It follows the diagonal that ends in the last cell, which never falls, and so can stop as soon
 * as that is out of reach. A string too long for one word gets only a lower bound. */
static int edits(const struct hp_search *s, const struct pattern *p, const uint8_t *meant,
                 int length)
{
    uint64_t rises = ~0ull, falls = 0, level = 0, matched_before = 0;
    int row = s->length - length, distance = abs(row);

    for (int i = 0; i < length && row < 64 && distance <= s->reach; i++, row++) {
        uint64_t matched = p->places[meant[i]];
        uint64_t swapped = (~level & matched) << 1 & matched_before;
        level = (((matched & rises) + rises) ^ rises) | matched | falls | swapped;
        uint64_t gains = (falls | ~(level | rises)) << 1 | 1;
        rises = (level & rises) << 1 | ~(level | gains);
        falls = level & gains;
        matched_before = matched;
        if (row >= 0)
            distance += !(level >> row & 1);
    }
    return distance;
}

static inline float least(float a, float b)
{
    return a < b ? a : b;
}

/* The cheapest way to type s->typed when `meant` was intended, or INFINITY above `ceiling`. */
static float align(const struct hp_search *s, const float *inserts, const uint8_t *meant,
                   int length, float ceiling)
{
    const struct hp_costs *costs = s->costs;
    const uint8_t *typed = s->typed;
    float rows[3][MAX_LENGTH + 2];
    float *older = rows[0], *above = rows[1], *row = rows[2];
    float best_above = 0;

    above[0] = 0;
    for (int j = 1; j <= s->length && j <= s->reach + 1; j++)
        above[j] = j > s->reach ? INFINITY : above[j - 1] + inserts[j - 1];

    for (int i = 1; i <= length; i++) {
        uint8_t c = meant[i - 1];
        float start = i == 1 ? costs->at_start : 0;
        float omit = costs->omit[i > 1 ? meant[i - 2] : 0][c] + start;
        int first = i > s->reach ? i - s->reach : 1;
        int last = i + s->reach < s->length ? i + s->reach : s->length;
        float best = row[first - 1] = i > s->reach ? INFINITY : above[0] + omit;

        for (int j = first; j <= last; j++) {
            uint8_t t = typed[j - 1];
            float cost = above[j - 1] + (c == t ? 0 : costs->substitute[c][t] + start);
            cost = least(cost, least(above[j] + omit, row[j - 1] + inserts[j - 1]));
            if (i > 1 && j > 1 && c == typed[j - 2] && meant[i - 2] == t)
                cost = least(cost, older[j - 2] + costs->swap);
            row[j] = cost;
            best = least(best, cost);
        }
        row[last + 1] = INFINITY;
        /* A swap steps over this row, so the one above has a say too. */
        if (least(best, best_above + costs->swap) > ceiling)
            return INFINITY;
        best_above = best;
        float *spare = older;
        older = above, above = row, row = spare;
    }
    return above[s->length] > ceiling ? INFINITY : above[s->length];
}

static float prior(const struct hp_search *s, struct hp_hit hit)
{
    return s->priors ? s->priors[hit.id] : 0;
}

static float total(const struct hp_search *s, struct hp_hit hit)
{
    return hit.cost + prior(s, hit);
}

/* Keeps `hits` sorted, best first, and returns their new number. */
static int keep(const struct hp_search *s, struct hp_hit *hits, int count, struct hp_hit hit)
{
    if (count == s->limit && total(s, hit) >= total(s, hits[count - 1]))
        return count;
    int at = count < s->limit ? count++ : count - 1;
    for (; at > 0 && total(s, hits[at - 1]) > total(s, hit); at--)
        hits[at] = hits[at - 1];
    hits[at] = hit;
    return count;
}

static int search_shelf(const struct shelf *shelf, int length, const struct hp_search *s,
                        const struct pattern *p, struct hp_hit *hits, int count)
{
    uint16_t passed[BATCH];

    for (size_t base = 0; base < shelf->count; base += BATCH) {
        int found = sweep(shelf, base, length, s, passed);
        for (int i = 0; i < found && base + passed[i] < shelf->count; i++) {
            size_t at = base + passed[i];
            const uint8_t *meant = shelf->text + at * length;
            int distance = edits(s, p, meant, length);
            if (distance > s->reach)
                continue;
            struct hp_hit hit = {.id = shelf->ids[at]};
            float ceiling = s->budget;
            if (count == s->limit)
                ceiling = least(ceiling, total(s, hits[count - 1]) - prior(s, hit));
            if (distance * s->costs->cheapest > ceiling)
                continue;
            hit.cost = align(s, p->inserts, meant, length, ceiling);
            if (hit.cost != INFINITY)
                count = keep(s, hits, count, hit);
        }
    }
    return count;
}

int hp_index_search(const struct hp_index *index, const struct hp_search *s, struct hp_hit *hits)
{
    struct pattern p = {0};
    int count = 0;

    if (s->length < 1 || s->length > MAX_LENGTH || s->limit < 1 || s->reach > HP_MAX_REACH)
        return 0;
    for (int j = 0; j < s->length; j++) {
        if (j < 64)
            p.places[s->typed[j]] |= 1ull << j;
        uint8_t before = j ? s->typed[j - 1] : 0, after = j + 1 < s->length ? s->typed[j + 1] : 0;
        p.inserts[j] = least(s->costs->insert[before][s->typed[j]],
                             s->costs->insert[after][s->typed[j]]) + (j ? 0 : s->costs->at_start);
    }
    for (int length = s->length - s->reach; length <= s->length + s->reach; length++)
        if (length >= 1 && length <= MAX_LENGTH)
            count = search_shelf(&index->shelves[length], length, s, &p, hits, count);
    return count;
}

static bool grow(struct shelf *shelf, int length)
{
    size_t old_words = shelf->room / 64, words = old_words * 3 / 2 + 1, room = words * 64;
    uint32_t *ids = realloc(shelf->ids, room * sizeof *ids);
    if (ids)
        shelf->ids = ids;
    uint8_t *text = realloc(shelf->text, room * length);
    if (text)
        shelf->text = text;
    uint64_t *bitmaps = ids && text ? calloc(length * KINDS * words, sizeof *bitmaps) : NULL;
    if (!bitmaps)
        return false;
    for (int i = 0; old_words && i < length * KINDS; i++)
        memcpy(bitmaps + i * words, shelf->bitmaps + i * old_words, old_words * sizeof *bitmaps);
    free(shelf->bitmaps);
    shelf->bitmaps = bitmaps;
    shelf->room = room;
    return true;
}

bool hp_index_add(struct hp_index *index, const uint8_t *text, int length, uint32_t id)
{
    if (length < 1 || length > MAX_LENGTH)
        return false;
    struct shelf *shelf = &index->shelves[length];
    if (shelf->count == shelf->room && !grow(shelf, length))
        return false;
    shelf->ids[shelf->count] = id;
    memcpy(shelf->text + shelf->count * length, text, length);
    toggle(shelf, shelf->count++, length);
    return true;
}

void hp_index_remove(struct hp_index *index, int length, uint32_t id)
{
    if (length < 1 || length > MAX_LENGTH)
        return;
    struct shelf *shelf = &index->shelves[length];
    /* From the end: seeds come first and are never removed. */
    for (size_t at = shelf->count; at-- > 0;) {
        if (shelf->ids[at] != id)
            continue;
        size_t last = --shelf->count;
        toggle(shelf, at, length);
        if (at != last) {
            toggle(shelf, last, length);
            shelf->ids[at] = shelf->ids[last];
            memcpy(shelf->text + at * length, shelf->text + last * length, length);
            toggle(shelf, at, length);
        }
        return;
    }
}

struct hp_index *hp_index_new(void)
{
    return calloc(1, sizeof(struct hp_index));
}

void hp_index_free(struct hp_index *index)
{
    for (int length = 0; length <= MAX_LENGTH; length++) {
        free(index->shelves[length].bitmaps);
        free(index->shelves[length].ids);
        free(index->shelves[length].text);
    }
    free(index);
}
