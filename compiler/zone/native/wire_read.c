/* Reading messages. Nothing in them is trusted. */
#include <string.h>

#include "rdata.h"
#include "wire.h"

#define HEADER_SIZE 12
#define FIELDS_SIZE 10 /* type, class, TTL and length, after the owner */
#define MAX_NAME 255
#define MAX_POINTERS 127 /* one for each label of the longest name */

static u16 get16(const u8 *at)
{
	return swap16(AT16(at));
}

/* Expands the name at `*next`, and moves that past it. A pointer must lead backward. */
static u32 read_name(const u8 *wire, u32 size, u32 *next, u8 *name, u32 *length)
{
	u64 at = *next, used = 0;

	for (u32 pointers = 0; pointers <= MAX_POINTERS; pointers++) {
		u64 first = at;

		while (at < size && wire[at] && wire[at] < 64)
			at += wire[at] + 1;
		if (at >= size || (wire[at] && at + 1 == size))
			return HP_WIRE_FAULT_SHORT;
		if (used + at - first >= MAX_NAME)
			return HP_WIRE_FAULT_LONG_NAME;
		memcpy(name + used, wire + first, at - first);
		used += at - first;
		if (!pointers)
			*next = at + (wire[at] ? 2 : 1);
		if (!wire[at]) {
			name[used] = 0;
			*length = used + 1;
			return HP_WIRE_FAULT_NONE;
		}
		if (wire[at] < 0xc0)
			break;
		at = get16(wire + at) & 0x3fff;
		if (at < HEADER_SIZE || at >= first)
			break;
	}
	return HP_WIRE_FAULT_BAD_NAME;
}

u32 read_record_head(const u8 *wire, u32 size, u32 at, struct hp_wire_record *record)
{
	u32 fault = read_name(wire, size, &at, record->name, &record->name_length);

	if (fault)
		return fault;
	if (size - at < FIELDS_SIZE || size - at - FIELDS_SIZE < get16(wire + at + 8))
		return HP_WIRE_FAULT_SHORT;
	record->type = get16(wire + at);
	record->rclass = get16(wire + at + 2);
	/* RFC 2181 section 8: a TTL with its top bit set counts as zero. */
	record->ttl = wire[at + 4] & 0x80 ? 0 : swap32(AT32(wire + at + 4));
	record->data_at = at + FIELDS_SIZE;
	record->end = record->data_at + get16(wire + at + 8);
	return HP_WIRE_FAULT_NONE;
}

u32 read_record_data(const u8 *wire, struct hp_wire_record *record, u8 *data)
{
	struct shape shape = shape_of(record->type);
	u32 end = record->end, used = end - record->data_at;

	/* UPDATE's other classes use empty data to mean "any". */
	if (!used && record->rclass != CLASS_IN)
		shape = (struct shape){ 0 };
	used = names_offset(shape, wire + record->data_at, used);
	if (used > end - record->data_at)
		return HP_WIRE_FAULT_DATA;
	memcpy(data, wire + record->data_at, used);
	u32 at = record->data_at + used;

	for (u32 left = shape.names, length; left; left--, used += length) {
		u32 fault = read_name(wire, end, &at, data + used, &length);

		if (fault)
			return fault == HP_WIRE_FAULT_SHORT ? HP_WIRE_FAULT_DATA : fault;
	}
	record->length = used + end - at;
	if ((shape.after != ANY_LENGTH && shape.after != end - at) || record->length > 0xffff)
		return HP_WIRE_FAULT_DATA;
	memcpy(data + used, wire + at, end - at);
	return HP_WIRE_FAULT_NONE;
}

u32 hp_record_read(const u8 *wire, u32 size, u32 at, struct hp_wire_record *record, u8 *data)
{
	return read_record_head(wire, size, at, record) ?: read_record_data(wire, record, data);
}

bool hp_rdata_may_be_empty(u16 type)
{
	struct shape shape = shape_of(type);

	return !shape.before && !shape.names;
}

static u32 read_question(const u8 *wire, u32 size, struct hp_outline *outline)
{
	u32 at = HEADER_SIZE, length, fault;
	u8 name[MAX_NAME];

	if (size < HEADER_SIZE)
		return HP_WIRE_FAULT_SHORT;
	if (get16(wire + 4) > 1)
		return HP_WIRE_FAULT_QUESTIONS;
	if (get16(wire + 4)) {
		if ((fault = read_name(wire, size, &at, name, &length)))
			return fault;
		if ((at += 4) > size)
			return HP_WIRE_FAULT_SHORT;
	}
	outline->question_end = at;
	return HP_WIRE_FAULT_NONE;
}

u32 hp_message_outline(const u8 *wire, u32 size, struct hp_outline *outline)
{
	*outline = (struct hp_outline){ 0 };
	u32 fault = read_question(wire, size, outline), at = outline->question_end;

	if (fault)
		return fault;
	u32 answers = get16(wire + 6), ordinary = answers + get16(wire + 8);

	for (u32 index = 0; index < ordinary + get16(wire + 10); index++) {
		u32 start = at;

		if (index == answers)
			outline->authority = at;
		while (at < size && wire[at] && wire[at] < 64)
			at += wire[at] + 1;
		if (at >= size || (at += wire[at] ? 2 : 1) + FIELDS_SIZE > size)
			return HP_WIRE_FAULT_SHORT;
		u32 type = get16(wire + at), signed_already = outline->tsig;

		at += FIELDS_SIZE + get16(wire + at + 8);
		if (type == TSIG)
			outline->tsig = start;
		if (at > size)
			return HP_WIRE_FAULT_SHORT;
		if (signed_already || ((type == OPT || type == TSIG) && index < ordinary))
			fault = HP_WIRE_FAULT_PLACE;
		else if (type == OPT && (outline->opt || wire[start]))
			fault = HP_WIRE_FAULT_OPT;
		else if (type == OPT)
			outline->opt = start, outline->opt_end = at;
	}
	return fault ?: at == size ? HP_WIRE_FAULT_NONE : HP_WIRE_FAULT_TRAILING;
}
