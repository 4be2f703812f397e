/*
 * Records for plain leaves: names in an unsigned zone with no children, alias or cut, and no
 * name in their data that could be compressed. They are the bulk of large zones, and the
 * resolver takes a hundred times longer over them. Tests hold the two to the same replies.
 */
#include <string.h>
#include "layout.h"

#define SET_HEADER 10 /* rrset.pack_node: type, covers, TTL, count */
#define MAX_SETS 4

struct hp_leaves {
	const u8 *data; /* a table.Table */
	const u32 *offsets;
	u8 *store;
	u32 *refs; /* out: one for each row taken */
	u32 row, stop, rows;
	u32 used, size; /* of the store */
	u32 rest;
};

struct row {
	const u8 *key, *node, *end;
	u32 key_length;
};

static struct row row_at(const struct hp_leaves *job, u32 number)
{
	const u8 *entry = job->data + job->offsets[number];

	return (struct row){ entry + 2, entry + 2 + AT16(entry), job->data + job->offsets[number + 1],
			     AT16(entry) };
}

static int starts_with(const struct row *row, const u8 *prefix, u32 length)
{
	return row->key_length >= length && !memcmp(row->key, prefix, length);
}

/* Returns the name's length, or 0 for a key with escapes. */
static u32 write_name(u8 *name, const struct row *row)
{
	u32 length = 0;

	if (row->key_length > 254 || memchr(row->key, 1, row->key_length))
		return 0;
	for (u32 end = row->key_length; end;) {
		u32 start = end - 1;

		while (start && row->key[start - 1])
			start--;
		name[length] = end - 1 - start;
		memcpy(name + length + 1, row->key + start, end - 1 - start);
		length += end - start;
		end = start;
	}
	return length + 1;
}

/* A lone PTR whose target ends in another last letter than its owner shares no suffix with it. */
static int is_plain(const u8 *set, u8 last_letter)
{
	u32 type = AT16(set), length = AT16(set + SET_HEADER);

	if (type == 12)
		return AT16(set + 8) == 1 && length > 1 &&
		       (set[SET_HEADER + length] | 0x20) != (last_letter | 0x20);
	return type == 1 || type == 16 || type == 28; /* A, TXT, AAAA */
}

static const u8 *after_set(const u8 *set)
{
	const u8 *at = set + SET_HEADER;

	for (u32 count = AT16(set + 8); count; count--)
		at += 2 + AT16(at);
	return at;
}

/* Returns the bytes written, or 0 if they would pass `limit`. */
static u32 write_plan(u8 *out, const u8 *limit, const u8 *set)
{
	struct hp_plan *plan = (void *)out;
	const u8 *from = set + SET_HEADER;
	u8 *body = (u8 *)(plan + 1), *to = body;
	u32 count = AT16(set + 8), sum = 0;

	for (u32 i = 0; i < count; i++) {
		u32 length = AT16(from);

		if (limit - to < 12 + length)
			return 0;
		AT16(to) = swap16(0xc00c);
		AT16(to + 2) = swap16(AT16(set));
		AT16(to + 4) = swap16(1);
		AT32(to + 6) = swap32(AT32(set + 4));
		AT16(to + 10) = swap16(length);
		memcpy(to + 12, from + 2, length);
		to += 12 + length;
		from += 2 + length;
	}
	for (const u8 *at = body; at < to; at += 2)
		sum += AT16(at);
	*plan = (struct hp_plan){ to - body, sum % 0xffff, count, 0, HP_FORM_WHOLE, HP_OUTCOME_ANSWER };
	return (to - out + 7) & ~7u;
}

/* `out` is zeroed. Returns the record's size, or 0 if the row is not plain. */
static u32 write_record(u8 *out, const struct row *row, u32 rest)
{
	u32 length = write_name(out + sizeof(struct hp_record), row), sets = 0;
	u8 *list = out + sizeof(struct hp_record) + ((length + 7) & ~7u), *to;
	const u8 *set;

	if (length < 3)
		return 0;
	for (set = row->node; set < row->end; set = after_set(set))
		if (++sets > MAX_SETS || !is_plain(set, out[sizeof(struct hp_record) + length - 2]))
			return 0;
	to = list + sets * sizeof(struct hp_entry);
	set = row->node;
	for (u32 i = 0; i < sets; i++, set = after_set(set)) {
		u32 any = i ? 0 : HP_SERVES_ANY_PLAIN | HP_SERVES_ANY_DO;
		u32 size = write_plan(to, out + HP_MAX_RECORD, set);

		if (!size)
			return 0;
		((struct hp_entry *)list)[i] =
			(struct hp_entry){ AT16(set), HP_SERVES_PLAIN | HP_SERVES_DO | any, to - list };
		to += size;
	}
	*(struct hp_record *)out = (struct hp_record){ length, sets, to - out, rest };
	return to - out;
}

/* Takes rows from job->row, which is above 0, until one is not a plain leaf or space runs out. */
void hp_write_leaves(struct hp_leaves *job)
{
	_Alignas(8) u8 record[HP_MAX_RECORD + 8];

	for (; job->row < job->stop; job->row++) {
		struct row row = row_at(job, job->row), previous = row_at(job, job->row - 1);
		u32 parent = row.key_length - 1, size;
		u64 ref = (job->used + HP_ALIGN - 1ULL) & -HP_ALIGN;

		while (parent && row.key[parent - 1])
			parent--;
		/* Otherwise there are empty non-terminals above it that have no record yet. */
		if (!starts_with(&previous, row.key, parent))
			return;
		if (job->row + 1 < job->rows) {
			struct row next = row_at(job, job->row + 1);

			if (starts_with(&next, row.key, row.key_length))
				return;
		}
		memset(record, 0, sizeof(record));
		size = write_record(record, &row, job->rest);
		if (!size || ref + size > job->size)
			return;
		memcpy(job->store + ref, record, size);
		job->used = ref + size;
		*job->refs++ = ref;
	}
}
