/* Searching, walking, comparing and merging the runs of tables. */
#include "table.h"

#define STRETCH 32 /* rows that are compared at once */

static bool is_before(const struct hp_run *run, u32 at, const u8 *key, u32 length)
{
	const u8 *start = run->data + run->offsets[at];

	return compare_keys(start + 2, AT16(start), key, length) < 0;
}

static u32 bisect(const struct hp_run *run, u32 low, u32 high, const u8 *key, u32 length)
{
	while (low < high) {
		u32 middle = low + (high - low) / 2;

		if (is_before(run, middle, key, length))
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

u32 hp_run_row(const u8 *data, const u32 *offsets, u32 rows, const u8 *key, u32 length)
{
	return bisect(&(struct hp_run){ data, offsets, rows }, 0, rows, key, length);
}

u32 run_gallop(const struct hp_run *run, u32 from, const u8 *key, u32 length)
{
	u64 probe = from;

	for (u64 stride = 1; probe < run->rows && is_before(run, probe, key, length); stride *= 4) {
		from = probe + 1;
		probe += stride;
	}
	return bisect(run, from, probe < run->rows ? probe : run->rows, key, length);
}

void table_seek(struct cursor *cursor, const struct hp_table *table, const u8 *key, u32 length)
{
	cursor->runs = table->runs;
	cursor->count = table->count;
	for (u32 r = 0; r < table->count; r++)
		cursor->at[r] = length ? bisect(table->runs + r, 0, table->runs[r].rows, key, length) : 0;
}

void table_skip_to(struct cursor *cursor, const u8 *key, u32 length)
{
	for (u32 r = 0; r < cursor->count; r++)
		cursor->at[r] = run_gallop(cursor->runs + r, cursor->at[r], key, length);
}

/* The newest row with the nearest key, live or not. Returns a bit for each run with that key. */
INLINE u32 peek(const struct cursor *cursor, struct row *row, bool backward)
{
	u32 runs = 0;

	for (u32 r = 0; r < cursor->count; r++) {
		struct row other;

		if (cursor->at[r] == (backward ? 0 : cursor->runs[r].rows))
			continue;
		run_row(cursor->runs + r, cursor->at[r] - backward, &other);
		int order = !runs ? -1 : backward ? compare_rows(row, &other) : compare_rows(&other, row);

		if (order < 0) {
			*row = other;
			runs = 0;
		}
		runs |= (order <= 0) << r;
	}
	return runs;
}

INLINE void step(struct cursor *cursor, u32 runs, int by)
{
	for (; runs; runs &= runs - 1)
		cursor->at[__builtin_ctz(runs)] += by;
}

INLINE bool step_to_live(struct cursor *cursor, struct row *row, bool backward)
{
	for (u32 runs; (runs = peek(cursor, row, backward));) {
		step(cursor, runs, backward ? -1 : 1);
		if (row->node != row->end)
			return true;
	}
	return false;
}

bool stack_next(struct cursor *cursor, struct row *row)
{
	return step_to_live(cursor, row, false);
}

bool stack_previous(struct cursor *cursor, struct row *row)
{
	return step_to_live(cursor, row, true);
}

static bool row_has_key(const struct hp_run *run, u32 at, const u8 *key, u32 length, struct row *row)
{
	if (at == run->rows)
		return false;
	run_row(run, at, row);
	return row->key_length == length && !memcmp(row->key, key, length);
}

static struct row absent(const u8 *key, u32 length)
{
	return (struct row){ key, key + length, key + length, length };
}

bool table_get(const struct hp_table *table, const u8 *key, u32 length, struct row *row)
{
	for (const struct hp_run *run = table->runs; run < table->runs + table->count; run++)
		if (row_has_key(run, bisect(run, 0, run->rows, key, length), key, length, row))
			return row->node != row->end;
	*row = absent(key, length);
	return false;
}

static bool same_run(const struct hp_run *a, const struct hp_run *b)
{
	return a->data == b->data && a->offsets == b->offsets && a->rows == b->rows;
}

void differences_start(struct differences *walk, const struct hp_table *before,
		       const struct hp_table *after)
{
	u32 old = before->count, new = after->count;

	while (old && new && same_run(before->runs + old - 1, after->runs + new - 1))
		old--, new--;
	walk->before = (struct cursor){ .runs = before->runs, .count = old };
	walk->after = (struct cursor){ .runs = after->runs, .count = new };
	walk->shared = (struct cursor){ .runs = before->runs + old, .count = before->count - old };
}

void table_find(struct cursor *cursor, const u8 *key, u32 length, struct row *row)
{
	for (u32 r = 0; r < cursor->count; r++) {
		cursor->at[r] = run_gallop(cursor->runs + r, cursor->at[r], key, length);
		if (row_has_key(cursor->runs + r, cursor->at[r], key, length, row))
			return;
	}
	*row = absent(key, length);
}

/* The offsets of the next STRETCH rows, if they all come from run `front`. */
static const u32 *stretch_of(const struct cursor *cursor, u32 front)
{
	const struct hp_run *run = cursor->runs + front;
	struct row last;

	if (run->rows - cursor->at[front] < STRETCH)
		return 0;
	run_row(run, cursor->at[front] + STRETCH - 1, &last);
	for (u32 r = 0; r < cursor->count; r++) {
		struct row other;

		if (r == front || cursor->at[r] == cursor->runs[r].rows)
			continue;
		run_row(cursor->runs + r, cursor->at[r], &other);
		if (compare_rows(&other, &last) <= 0)
			return 0;
	}
	return run->offsets + cursor->at[front];
}

static void skip_equal_stretches(struct differences *walk, u32 old_run, u32 new_run)
{
	const u8 *old_data = walk->before.runs[old_run].data, *new_data = walk->after.runs[new_run].data;
	const u32 *old, *new;

	while ((old = stretch_of(&walk->before, old_run)) && (new = stretch_of(&walk->after, new_run))) {
		u32 unequal = 0;

		for (u32 at = 1; at <= STRETCH; at++)
			unequal |= (old[at] - old[0]) ^ (new[at] - new[0]);
		if (unequal || memcmp(old_data + old[0], new_data + new[0], old[STRETCH] - old[0]))
			return;
		walk->before.at[old_run] += STRETCH;
		walk->after.at[new_run] += STRETCH;
	}
}

bool differences_next(struct differences *walk, struct row *before, struct row *after)
{
	for (u32 equal = 1;; equal++) {
		u32 old = peek(&walk->before, before, false), new = peek(&walk->after, after, false);

		if (!old && !new)
			return false;
		int order = !old ? 1 : !new ? -1 : compare_rows(before, after);

		if (order <= 0)
			step(&walk->before, old, 1);
		else
			table_find(&walk->shared, after->key, after->key_length, before);
		if (order >= 0)
			step(&walk->after, new, 1);
		else
			table_find(&walk->shared, before->key, before->key_length, after);
		u64 size = before->end - before->node;

		if (after->node + size != after->end || memcmp(before->node, after->node, size))
			return true;
		if (!order && equal % 8 == 0)
			skip_equal_stretches(walk, __builtin_ctz(old), __builtin_ctz(new));
	}
}

u32 hp_table_differences(const struct hp_table *before, const struct hp_table *after,
			 const u8 *start, u32 length, u8 *out, u32 room)
{
	struct differences walk;
	struct row old, new;
	u32 used = 0;

	differences_start(&walk, before, after);
	table_skip_to(&walk.before, start, length);
	table_skip_to(&walk.after, start, length);
	while (room - used >= 2 + HP_MAX_KEY && differences_next(&walk, &old, &new)) {
		AT16(out + used) = new.key_length;
		memcpy(out + used + 2, new.key, new.key_length);
		used += 2 + new.key_length;
	}
	return used;
}

static void copy_rows(struct hp_new_run *out, const struct hp_run *run, u32 from, u32 to)
{
	u32 start = run->offsets[from], size = run->offsets[to] - start;

	if (out->data) {
		memcpy(out->data + out->size, run->data + start, size);
		for (u32 at = from; at < to; at++)
			out->offsets[out->rows + at - from + 1] = run->offsets[at + 1] - start + out->size;
	}
	out->size += size;
	out->rows += to - from;
}

void hp_run_merge(const struct hp_run *newer, const struct hp_run *older, bool tombstones,
		  struct hp_new_run *out)
{
	u32 old = 0;

	out->size = out->rows = 0;
	if (out->data)
		out->offsets[0] = 0;
	for (u32 at = 0; at < newer->rows; at++) {
		struct row row, replaced;

		run_row(newer, at, &row);
		u32 stop = run_gallop(older, old, row.key, row.key_length);

		copy_rows(out, older, old, stop);
		old = stop + row_has_key(older, stop, row.key, row.key_length, &replaced);
		if (tombstones || row.node != row.end)
			copy_rows(out, newer, at, at + 1);
	}
	copy_rows(out, older, old, older->rows);
}
