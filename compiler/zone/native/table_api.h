/* What table.py asks of C. table.h is for the C that reads tables. */
#pragma once
#include <stdbool.h>

#include "types.h"

#define HP_MAX_RUNS 6
#define HP_MAX_KEY 512 /* a name's 255 bytes, each of them escaped */

/* Row i is data[offsets[i]:offsets[i + 1]]: a u16 key length, a sort key, and a packed node.
 * Keys ascend. An empty node deletes its key from older runs; the oldest run has none.
 */
struct hp_run {
	const u8 *data;
	const u32 *offsets;
	u32 rows;
};

struct hp_table {
	struct hp_run runs[HP_MAX_RUNS]; /* newest first */
	u32 count;
};

/* Where a run is written. With no `data` it is only measured. */
struct hp_new_run {
	u8 *data;
	u32 *offsets;
	u64 size;
	u32 rows;
};

enum hp_run_fault {
	HP_RUN_FAULT_NONE,
	HP_RUN_FAULT_OFFSETS,
	HP_RUN_FAULT_KEY,
	HP_RUN_FAULT_OUTSIDE,
	HP_RUN_FAULT_ORDER,
	HP_RUN_FAULT_LENGTHS,
	HP_RUN_FAULT_SET,
	HP_RUN_FAULT_DATA,
	HP_RUN_FAULT_PLACE,
};

/* What a run from outside must keep to. */
struct hp_run_rules {
	const u8 *apex; /* the origin's sort key */
	u32 apex_length;
	bool hashed; /* it holds NSEC3 sets and their signatures alone, else none of them */
	bool tombstones;
	bool ttls; /* as Zone.ttls: any type, and a set for each TTL */
};

/* The first row whose key is not less than `key`. */
QUICK u32 hp_run_row(const u8 *data, const u32 *offsets, u32 rows, const u8 *key, u32 length);

/* Returns an hp_run_fault. The run must have `rows` + 1 offsets and `size` bytes of data. */
u32 hp_run_check(const struct hp_run *run, u64 size, const struct hp_run_rules *rules);

void hp_run_merge(const struct hp_run *newer, const struct hp_run *older, bool tombstones,
		  struct hp_new_run *out);

/* Writes the keys from `start` on whose rows differ, each after a u16 length, while `room`
 * holds another. Returns the bytes written.
 */
u32 hp_table_differences(const struct hp_table *before, const struct hp_table *after,
			 const u8 *start, u32 length, u8 *out, u32 room);
