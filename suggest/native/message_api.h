/* The little that the forwarder reads of a DNS message, over either transport. */
#pragma once
#include <stdbool.h>

#include "types.h"

#define HP_HEADER 12
#define HP_EDNS_SIZE 1232
#define HP_MAX_HOST 253
#define HP_MAX_REFUSAL (HP_HEADER + 255 + 4 + 11)

enum hp_intake {
    HP_INTAKE_FORWARD,
    HP_INTAKE_IGNORE, /* a reply, or less than a header */
    HP_INTAKE_FORMERR,
    HP_INTAKE_NOTIMP,
    HP_INTAKE_REFUSED,
};

struct hp_question {
    u16 end; /* of the question section, or 0 if that is unreadable */
    u16 type;
    bool edns, dnssec_ok;
    bool for_host; /* A or AAAA in class IN, for a name of letters, digits and hyphens */
    bool checks;   /* the client validates or signs, so a rewritten answer would be a forgery */
};

/* What an answer says of the name that was asked for. */
enum hp_finding {
    HP_FINDING_NOTHING,
    HP_FINDING_MISSING,
    HP_FINDING_EXISTS,
    HP_FINDING_ADDRESS,
};

struct hp_reading {
    enum hp_finding finding;
    u32 ttl;
};

QUICK enum hp_intake hp_read_query(const u8 *wire, u32 length, struct hp_question *question);
/* Writes the name of a `for_host` query in lower case, and returns its length. */
QUICK u32 hp_host_name(const u8 *query, u8 *text);
/* Whether `reply` has the ID and the question of `query`. */
QUICK bool hp_is_reply(const u8 *reply, u32 length, const u8 *query,
                       const struct hp_question *question);
QUICK void hp_read_reply(const u8 *reply, u32 length, const struct hp_question *question,
                         struct hp_reading *reading);
/* Each writes a reply with no records, and returns its length. `out` may be `query`. */
QUICK u32 hp_turn_away(const u8 *query, const struct hp_question *question, enum hp_intake intake,
                       u8 *out);
QUICK u32 hp_servfail(const u8 *query, const struct hp_question *question, u8 *out);
