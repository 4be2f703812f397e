/* Reading messages that come from outside, and writing those of a transfer. */
#pragma once
#include "table_api.h"

#define HP_MAX_GROWTH 510 /* of a record's data, when its names are expanded */
#define HP_SEND_ROOM (3 * 65536) /* what writing one more message may need */

enum hp_wire_fault {
	HP_WIRE_FAULT_NONE,
	HP_WIRE_FAULT_SHORT,
	HP_WIRE_FAULT_LONG_NAME,
	HP_WIRE_FAULT_BAD_NAME,
	HP_WIRE_FAULT_DATA,
	HP_WIRE_FAULT_QUESTIONS,
	HP_WIRE_FAULT_PLACE,
	HP_WIRE_FAULT_OPT,
	HP_WIRE_FAULT_TRAILING,
};

/* Offsets in a message; 0 for a part that it lacks. After a fault, those found before it. */
struct hp_outline {
	u32 question_end, authority, opt, opt_end, tsig;
};

struct hp_wire_record {
	u32 ttl;
	u32 data_at, end; /* in the message */
	u32 name_length, length; /* both expanded */
	u16 type, rclass;
	u8 name[256]; /* in its own case */
};

/* Each returns an hp_wire_fault. */
QUICK u32 hp_message_outline(const u8 *wire, u32 size, struct hp_outline *outline);
/* `data` needs room for the record's data as it came, and HP_MAX_GROWTH. */
QUICK u32 hp_record_read(const u8 *wire, u32 size, u32 at, struct hp_wire_record *record, u8 *data);
QUICK bool hp_rdata_may_be_empty(u16 type);

/* All of a table but its SOA record or else, without one, uncompressed records. */
struct hp_part {
	const struct hp_table *table;
	const u8 *records;
	u32 size;
};

enum hp_sent {
	HP_SENT_SOME,
	HP_SENT_ALL,
	HP_SENT_TOO_LARGE, /* the next record fits no message */
	HP_SENT_MALFORMED,
};

struct hp_sending {
	const struct hp_part *parts;
	const u8 *empty; /* the reply with no answers: a header, a question, and perhaps an OPT */
	u32 part_count, empty_size;
	u32 room; /* the size of the largest message */
	u32 used; /* of `out`, by the last call */
	/* What has been sent. Start with zeros. */
	u32 part, rows[HP_MAX_RUNS];
	u32 at, set, sent; /* offsets in the part's records or the row's node, and a count in the set */
	bool begun;
};

/* Writes messages, each after a big-endian u16 size, while HP_SEND_ROOM is left. */
enum hp_sent hp_send(struct hp_sending *sending, u8 *out, u32 size);
