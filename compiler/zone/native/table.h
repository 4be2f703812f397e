/* Reading a table: a stack of sorted runs, seen as one. Its bytes have been checked. */
#pragma once
#include <string.h>

#include "table_api.h"

#define SET_HEAD_SIZE 10 /* type, covered type, TTL and count, as rrset.pack_node writes them */

struct row {
	const u8 *key, *node, *end;
	u32 key_length;
};

/* A position between rows. It can be copied, and needs the table for as long as it is used. */
struct cursor {
	const struct hp_run *runs;
	u32 count;
	u32 at[HP_MAX_RUNS]; /* in each run, the first row after the position */
};

INLINE int compare_keys(const u8 *a, u32 a_length, const u8 *b, u32 b_length)
{
	int order = memcmp(a, b, a_length < b_length ? a_length : b_length);

	return order ? order : (int)a_length - (int)b_length;
}

INLINE int compare_rows(const struct row *a, const struct row *b)
{
	return compare_keys(a->key, a->key_length, b->key, b->key_length);
}

INLINE void run_row(const struct hp_run *run, u32 at, struct row *row)
{
	const u8 *start = run->data + run->offsets[at];

	row->key_length = AT16(start);
	row->key = start + 2;
	row->node = row->key + row->key_length;
	row->end = run->data + run->offsets[at + 1];
}

/* The first row from `from` on that is not less than `key`. Quick when that row is near. */
u32 run_gallop(const struct hp_run *run, u32 from, const u8 *key, u32 length);

/* To just before the first row that is not less than `key`. */
void table_seek(struct cursor *cursor, const struct hp_table *table, const u8 *key, u32 length);
/* The same for a `key` that is not before the cursor. Quick when it is near. */
void table_skip_to(struct cursor *cursor, const u8 *key, u32 length);

bool stack_next(struct cursor *cursor, struct row *row);
bool stack_previous(struct cursor *cursor, struct row *row);

/* Each steps over one live row. At the end it returns false, and `row` means nothing. */
INLINE bool table_next(struct cursor *cursor, struct row *row)
{
	if (cursor->count != 1)
		return stack_next(cursor, row);
	if (cursor->at[0] == cursor->runs->rows)
		return false;
	run_row(cursor->runs, cursor->at[0]++, row);
	return true;
}

INLINE bool table_previous(struct cursor *cursor, struct row *row)
{
	if (cursor->count != 1)
		return stack_previous(cursor, row);
	if (!cursor->at[0])
		return false;
	run_row(cursor->runs, --cursor->at[0], row);
	return true;
}

/* If there is no such row, `row` gets the key and an empty node. */
bool table_get(const struct hp_table *table, const u8 *key, u32 length, struct row *row);

/* The same for keys that are asked in ascending order. The cursor serves nothing else. */
void table_find(struct cursor *cursor, const u8 *key, u32 length, struct row *row);

/* The keys whose rows differ between two tables, in order. */
struct differences {
	struct cursor before, after; /* over the runs that the other table lacks */
	struct cursor shared;
};

void differences_start(struct differences *walk, const struct hp_table *before,
		       const struct hp_table *after);
/* Both rows get the key. One that is absent has node == end. */
bool differences_next(struct differences *walk, struct row *before, struct row *after);

/* Between an uncompressed name and name.sort_key's form. Each returns the length written.
 * `key` needs HP_MAX_KEY bytes and `wire` 255. Letters are folded on the way to a key.
 */
u32 key_of_name(const u8 *wire, u8 *key);
u32 name_of_key(const u8 *key, u32 length, u8 *wire);
