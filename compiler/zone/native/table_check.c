/* The gate for a run's bytes. All other C follows their lengths and names unchecked. */
#include "rdata.h"
#include "table.h"
#include "wire.h"

bool rdata_is_sound(u16 type, const u8 *rdata, u32 length)
{
	struct shape shape = shape_of(type);
	u32 at = names_offset(shape, rdata, length);

	if (type == NXT) /* zone files give it as opaque bytes, and nothing follows its name */
		return true;
	for (u32 left = shape.names; left; left--) {
		u32 start = at;

		while (at < length && rdata[at] && rdata[at] < 64)
			at += rdata[at] + 1;
		if (at >= length || rdata[at++] || at - start > 255)
			return false;
	}
	return at <= length && (shape.after == ANY_LENGTH || shape.after == length - at);
}

static bool is_name(const u8 *key, u32 length)
{
	u32 label = 0, size = 1;

	for (u32 at = 0; at < length; at++, size++) {
		u8 byte = key[at];

		if (!byte) {
			if (!label || label > 63)
				return false;
			label = 0;
			continue;
		}
		if (byte == 1 ? ++at == length || (u8)(key[at] - 1) > 1 : (u8)(byte - 'A') < 26)
			return false;
		label++;
	}
	return !label && size <= 255;
}

/* Moves `*at` past the records of the set whose head it points at. */
static u32 check_records(const u8 **at, const u8 *end)
{
	const u8 *next = *at + SET_HEAD_SIZE, *last = 0;
	u16 type = AT16(*at), covers = AT16(*at + 2), count = AT16(*at + 8);

	if (!count || is_meta_type(type) || (covers && type != RRSIG))
		return HP_RUN_FAULT_SET;
	for (; count; count--) {
		if (end - next < 2 || end - next - 2 < AT16(next))
			return HP_RUN_FAULT_LENGTHS;
		u32 length = AT16(next);

		if (!rdata_is_sound(type, next + 2, length) ||
		    (type == RRSIG && swap16(AT16(next + 2)) != covers))
			return HP_RUN_FAULT_DATA;
		if (last && compare_keys(last + 2, AT16(last), next + 2, length) >= 0)
			return HP_RUN_FAULT_SET;
		last = next;
		next += 2 + length;
	}
	*at = next;
	return HP_RUN_FAULT_NONE;
}

static u32 check_node(const struct row *row, const struct hp_run_rules *rules)
{
	u32 last = 0, fault = 0;

	if (row->node == row->end && !rules->tombstones)
		return HP_RUN_FAULT_SET;
	for (const u8 *at = row->node; at < row->end && !fault;) {
		if (row->end - at < SET_HEAD_SIZE)
			return HP_RUN_FAULT_LENGTHS;
		u32 type = AT16(at), covers = AT16(at + 2);

		if (!rules->ttls && (type << 16 | covers) <= last)
			return HP_RUN_FAULT_SET;
		if ((!rules->ttls && (type == NSEC3 || covers == NSEC3) != rules->hashed) ||
		    (type == SOA && row->key_length != rules->apex_length))
			return HP_RUN_FAULT_PLACE;
		last = type << 16 | covers;
		fault = check_records(&at, row->end);
	}
	return fault;
}

u32 hp_run_check(const struct hp_run *run, u64 size, const struct hp_run_rules *rules)
{
	struct row row, last = { 0 };
	u32 fault = 0;

	if (run->offsets[0] || run->offsets[run->rows] != size)
		return HP_RUN_FAULT_OFFSETS;
	for (u32 at = 0; at < run->rows && !fault; at++, last = row) {
		u64 start = run->offsets[at], end = run->offsets[at + 1];

		if (end > size || end < start + 2)
			return HP_RUN_FAULT_OFFSETS;
		if (AT16(run->data + start) > end - start - 2)
			return HP_RUN_FAULT_LENGTHS;
		run_row(run, at, &row);
		if (!is_name(row.key, row.key_length))
			return HP_RUN_FAULT_KEY;
		if (row.key_length < rules->apex_length || memcmp(row.key, rules->apex, rules->apex_length))
			return HP_RUN_FAULT_OUTSIDE;
		if (at && compare_rows(&last, &row) >= 0)
			return HP_RUN_FAULT_ORDER;
		fault = check_node(&row, rules);
	}
	return fault;
}
