#include <string.h>

#include "message_api.h"

enum { QR = 0x80, OPCODE = 0x78, TC = 0x02, RD = 0x01 }; /* in the third byte */
enum { RA = 0x80, CD = 0x10, RCODE = 0x0f };             /* in the fourth */
enum { NOERROR, FORMERR, SERVFAIL, NXDOMAIN, NOTIMP, REFUSED };
enum { A = 1, SOA = 6, SIG = 24, AAAA = 28, OPT = 41, TSIG = 250, IXFR = 251, AXFR = 252 };
enum { CLASS_IN = 1, DO = 0x8000, EXTENDED_ERROR = 15, BLOCKED = 15, FILTERED = 17 };

struct record {
    u16 type, size;
    u32 ttl;
    const u8 *data;
};

static u16 be16(const u8 *at)
{
    return (u16)(at[0] << 8 | at[1]);
}

static u32 be32(const u8 *at)
{
    return (u32)be16(at) << 16 | be16(at + 2);
}

static u8 lower(u8 c)
{
    return c >= 'A' && c <= 'Z' ? c | 0x20 : c;
}

/* Reads the record at `*at` and moves past it. Pointers in its name are not followed. */
static bool next_record(const u8 *wire, u32 length, u32 *at, struct record *record)
{
    u32 i = *at;

    while (i < length && wire[i] && wire[i] < 64)
        i += wire[i] + 1u;
    if (i >= length || (wire[i] && wire[i] < 0xc0))
        return false;
    i += wire[i] ? 2 : 1;
    if (i + 10 > length || i + 10 + be16(wire + i + 8) > length)
        return false;
    const u8 *fixed = wire + i;
    *record = (struct record){be16(fixed), be16(fixed + 8), be32(fixed + 4), fixed + 10};
    *at = i + 10 + record->size;
    return true;
}

static bool read_question(const u8 *wire, u32 length, struct hp_question *question)
{
    u32 at = HP_HEADER;
    bool host = true;

    while (at < length && wire[at]) {
        u32 end = at + 1 + wire[at];
        if (wire[at] > 63 || end >= length || end >= HP_HEADER + 255)
            return false;
        while (++at < end) {
            u8 c = lower(wire[at]);
            host &= (c >= 'a' && c <= 'z') || (c >= '0' && c <= '9') || c == '-';
        }
    }
    if (at + 5 > length)
        return false;
    question->end = (u16)(at + 5);
    question->type = be16(wire + at + 1);
    question->for_host = host && at > HP_HEADER && be16(wire + at + 3) == CLASS_IN &&
                         (question->type == A || question->type == AAAA);
    return true;
}

enum hp_intake hp_read_query(const u8 *wire, u32 length, struct hp_question *question)
{
    struct hp_question read = *question = (struct hp_question){0};
    struct record record;

    if (length < HP_HEADER || wire[2] & QR)
        return HP_INTAKE_IGNORE;
    /* The upstream sees our address, and may trust it with updates and transfers. */
    if (wire[2] & OPCODE)
        return HP_INTAKE_NOTIMP;
    if (be16(wire + 4) != 1 || !read_question(wire, length, &read))
        return HP_INTAKE_FORMERR;
    u32 at = read.end, additional = be16(wire + 10);
    for (u32 left = be16(wire + 6) + be16(wire + 8) + additional; left; left--) {
        if (!next_record(wire, length, &at, &record))
            return HP_INTAKE_FORMERR;
        if (record.type == OPT) {
            if (read.edns || left > additional) /* RFC 6891 section 6.1.1 */
                return HP_INTAKE_FORMERR;
            read.edns = true;
            read.dnssec_ok = record.ttl & DO;
        }
        read.checks |= record.type == TSIG || record.type == SIG;
    }
    if (at != length)
        return HP_INTAKE_FORMERR;
    read.checks |= read.dnssec_ok || wire[3] & CD;
    *question = read;
    return read.type == AXFR || read.type == IXFR ? HP_INTAKE_REFUSED : HP_INTAKE_FORWARD;
}

u32 hp_host_name(const u8 *query, u8 *text)
{
    const u8 *name = query + HP_HEADER;
    u32 at = 1;

    for (u32 dot = name[0] + 1u; name[at]; at++) {
        text[at - 1] = at == dot ? '.' : lower(name[at]);
        if (at == dot)
            dot += name[at] + 1u;
    }
    return at - 1;
}

bool hp_is_reply(const u8 *reply, u32 length, const u8 *query, const struct hp_question *question)
{
    if (length < HP_HEADER || be16(reply) != be16(query) || !(reply[2] & QR))
        return false;
    if (!be16(reply + 4)) /* only an error may leave the question out */
        return (reply[3] & RCODE) != NOERROR && (reply[3] & RCODE) != NXDOMAIN;
    if (length < question->end)
        return false;
    u32 name_end = question->end - 4u;
    for (u32 at = HP_HEADER; at < name_end; at++)
        if (lower(reply[at]) != lower(query[at]))
            return false;
    return be32(reply + name_end) == be32(query + name_end);
}

/* A filter that says it withheld a name (RFC 8914) has not said that the name is a mistake. Nor
 * have options that cannot be read. */
static bool may_be_withheld(const struct record *opt)
{
    for (u32 at = 0; at < opt->size; at += 4u + be16(opt->data + at + 2)) {
        const u8 *option = opt->data + at;
        if (at + 4 > opt->size || at + 4 + be16(option + 2) > opt->size)
            return true;
        if (be16(option) == EXTENDED_ERROR &&
            (be16(option + 2) < 2 || (be16(option + 4) >= BLOCKED && be16(option + 4) <= FILTERED)))
            return true;
    }
    return false;
}

static u32 shorter(u32 ttl, u32 other)
{
    other = other >> 31 ? 0 : other; /* RFC 2181 section 8 */
    return other < ttl ? other : ttl;
}

void hp_read_reply(const u8 *reply, u32 length, const struct hp_question *question,
                   struct hp_reading *reading)
{
    *reading = (struct hp_reading){HP_FINDING_NOTHING, 0};
    if (length < question->end || reply[2] & TC || be16(reply + 4) != 1)
        return;
    u32 answers = be16(reply + 6), authority = answers + be16(reply + 8), at = question->end;
    u32 rcode = reply[3] & RCODE, ttl = ~0u;
    bool address = false, withheld = false;
    struct record record;

    for (u32 n = 0; n < authority + be16(reply + 10); n++) {
        if (!next_record(reply, length, &at, &record))
            return;
        if (n < answers) {
            ttl = shorter(ttl, record.ttl);
            address |= record.type == question->type;
        } else if (n < authority && !answers && record.type == SOA && record.size >= 22) {
            /* RFC 2308 section 5 */
            ttl = shorter(shorter(ttl, record.ttl), be32(record.data + record.size - 4));
        } else if (record.type == OPT) {
            rcode |= record.ttl >> 24 << 4;
            withheld |= may_be_withheld(&record);
        }
    }
    if (at != length)
        return;
    reading->ttl = ttl == ~0u ? 0 : ttl;
    if (rcode == NOERROR)
        reading->finding = address ? HP_FINDING_ADDRESS : HP_FINDING_EXISTS;
    /* After a CNAME, NXDOMAIN is about the chain's end (RFC 6604). */
    else if (rcode == NXDOMAIN && !answers && !withheld)
        reading->finding = HP_FINDING_MISSING;
}

static u32 empty_reply(const u8 *query, const struct hp_question *question, u8 rcode, u8 *out)
{
    const u8 opt[] = {0, 0, OPT, HP_EDNS_SIZE >> 8, HP_EDNS_SIZE & 0xff, 0, 0,
                      question->dnssec_ok ? DO >> 8 : 0, 0, 0, 0};
    u32 length = question->end ? question->end : HP_HEADER;

    memmove(out, query, length);
    out[2] = QR | (out[2] & (OPCODE | RD));
    out[3] = rcode | (question->end ? RA | (out[3] & CD) : 0);
    memset(out + 4, 0, 8);
    out[5] = question->end != 0;
    out[11] = question->edns;
    if (!question->edns)
        return length;
    memcpy(out + length, opt, sizeof opt);
    return length + sizeof opt;
}

u32 hp_turn_away(const u8 *query, const struct hp_question *question, enum hp_intake intake,
                 u8 *out)
{
    static const u8 rcodes[] = {
        [HP_INTAKE_FORMERR] = FORMERR, [HP_INTAKE_NOTIMP] = NOTIMP, [HP_INTAKE_REFUSED] = REFUSED,
    };

    return empty_reply(query, question, rcodes[intake], out);
}

u32 hp_servfail(const u8 *query, const struct hp_question *question, u8 *out)
{
    return empty_reply(query, question, SERVFAIL, out);
}
