/* Sort the spool by owner, and pack each owner's records as rrset.pack_node does. */
#include <stdlib.h>
#include <string.h>

#include "zone.h"

#define INSERTION_SORT_BELOW 24
#define RECORD_OVERHEAD 12 /* in a message, under a compressed owner */

struct item {
	u64 window; /* eight bytes of the key, so that sorting seldom follows the pointer */
	const struct record *record;
};

struct table {
	u8 *data;
	u32 *offsets;
	u64 rows;
};

struct pack {
	struct item *items;
	u64 count, next, node_end;
	const u8 *apex; /* its sort key */
	u32 apex_length, safe_set_size;
	struct table names, hashed;
};

/* No key holds two zeros in a row, so padding with zeros keeps keys distinct and in order. */
static u64 window_at(const struct record *record, u32 depth)
{
	u64 window = 0;
	if (depth + 8 <= record->key_length)
		window = AT64(record->key + depth);
	else if (depth < record->key_length)
		memcpy(&window, record->key + depth, record->key_length - depth);
	return swap64(window);
}

static void insertion_sort(struct item *items, u64 count)
{
	for (u64 next = 1; next < count; next++) {
		struct item item = items[next];
		u64 at = next;
		for (; at && items[at - 1].window > item.window; at--)
			items[at] = items[at - 1];
		items[at] = item;
	}
}

/* Sorts in place by one byte of the window. Not inlined, to keep the recursion's frames small. */
static __attribute__((noinline)) void distribute(struct item *items, u64 count, u32 shift)
{
	u32 next[256], end[256] = { 0 };
	for (u64 at = 0; at < count; at++)
		end[(u8)(items[at].window >> shift)]++;
	for (u32 byte = 0, total = 0; byte < 256; byte++) {
		next[byte] = total;
		end[byte] = total += end[byte];
	}
	for (u32 byte = 0; byte < 256; byte++) {
		while (next[byte] < end[byte]) {
			struct item *here = items + next[byte], item = *here;
			struct item *home = items + next[(u8)(item.window >> shift)]++;
			*here = *home;
			*home = item;
		}
	}
}

/* A radix sort, so time is linear whatever the names. The keys agree before `depth`. */
static void sort_from(struct item *items, u64 count, u32 depth)
{
	u32 shift = 56 - depth % 8 * 8;
	if (depth % 8 == 0) {
		u64 any = 0;
		for (u64 at = 0; at < count; at++)
			any |= items[at].window = window_at(items[at].record, depth);
		if (!any)
			return;
	}
	if (count < INSERTION_SORT_BELOW) {
		insertion_sort(items, count);
		shift = 0;
		depth |= 7;
	} else {
		distribute(items, count, shift);
	}
	for (u64 start = 0, end; start < count; start = end) {
		u64 prefix = items[start].window >> shift;
		for (end = start + 1; end < count && items[end].window >> shift == prefix;)
			end++;
		if (end - start > 1)
			sort_from(items + start, end - start, depth + 1);
	}
}

void hp_zone_sort(const u8 *spool, struct item *items, u64 count)
{
	for (u64 at = 0; at < count; at++) {
		items[at].record = (const struct record *)spool;
		spool += size_of(items[at].record);
	}
	sort_from(items, count, 0);
}

static u16 covered(const struct record *record)
{
	return record->type == RRSIG ? swap16(AT16(rdata_of(record))) : 0;
}

static s64 set_of(const struct record *record)
{
	return (s64)record->type << 16 | covered(record);
}

static int compare_records(const struct record *a, const struct record *b, bool fold)
{
	if (set_of(a) != set_of(b))
		return set_of(a) < set_of(b) ? -1 : 1;
	const u8 *left = rdata_of(a), *right = rdata_of(b);
	for (u32 at = 0; at < a->rdata_length && at < b->rdata_length; at++) {
		int difference = fold ? lower(left[at]) - lower(right[at]) : left[at] - right[at];
		if (difference)
			return difference;
	}
	return a->rdata_length - b->rdata_length;
}

static int by_bytes(const void *a, const void *b)
{
	return compare_records(((struct item *)a)->record, ((struct item *)b)->record, false);
}

/* Brings possible duplicates together, the first in the file first. */
static int by_folded_bytes(const void *a, const void *b)
{
	const struct record *left = ((struct item *)a)->record, *right = ((struct item *)b)->record;
	int order = compare_records(left, right, true);
	return order ? order : (left > right) - (left < right);
}

/* False if merge.py may have something to merge, warn of or refuse. */
static bool is_ordinary(const struct pack *pack, const struct item *items, u64 count)
{
	const struct record *first = items->record;
	if (first->key_length < pack->apex_length || memcmp(first->key, pack->apex, pack->apex_length))
		return false;
	bool alias = false, other = false;
	for (u64 at = 0, size = 0; at < count; at++) {
		const struct record *record = items[at].record;
		u16 type = record->type;
		if (at && set_of(items[at - 1].record) == set_of(record)) {
			const struct record *before = items[at - 1].record;
			if (type == CNAME || type == SOA || type == DNAME || before->ttl != record->ttl ||
			    !compare_records(before, record, true))
				return false;
		} else {
			size = 0;
		}
		size += RECORD_OVERHEAD + record->rdata_length;
		if (size > pack->safe_set_size || (type == SOA && first->key_length != pack->apex_length))
			return false;
		alias |= type == CNAME;
		other |= type != CNAME && type != RRSIG && type != NSEC;
	}
	return !(alias && other);
}

static u8 *put_counted(u8 *out, const u8 *bytes, u16 length)
{
	AT16(out) = length;
	memcpy(out + 2, bytes, length);
	return out + 2 + length;
}

static void add_row(struct table *table, const struct item *items, u64 count, bool hashed)
{
	u8 *out = table->data + table->offsets[table->rows], *set = 0;
	for (u64 at = 0; at < count; at++) {
		const struct record *record = items[at].record;
		if ((record->type == NSEC3 || covered(record) == NSEC3) != hashed)
			continue;
		if (!set)
			out = put_counted(out, record->key, record->key_length);
		if (!set || set_of(record) != set_of(items[at - 1].record)) {
			set = out;
			AT16(set) = record->type;
			AT16(set + 2) = covered(record);
			AT32(set + 4) = record->ttl;
			AT16(set + 8) = 0;
			out += 10;
		}
		AT16(set + 8)++;
		out = put_counted(out, rdata_of(record), record->rdata_length);
	}
	if (set)
		table->offsets[++table->rows] = out - table->data;
}

static bool same_owner(const struct record *a, const struct record *b)
{
	return a->key_length == b->key_length && !memcmp(a->key, b->key, a->key_length);
}

/* Packs owners from item `next` on. Returns true at one that Python must pack: its items run
 * from `next` to `node_end`, grouped by set. A table never needs more bytes than the spool.
 */
bool hp_zone_pack(struct pack *pack)
{
	for (; pack->next < pack->count; pack->next = pack->node_end) {
		struct item *items = pack->items + pack->next;
		u64 count = 1, left = pack->count - pack->next;
		if (left > 8)
			__builtin_prefetch(items[8].record);
		while (count < left && same_owner(items->record, items[count].record))
			count++;
		pack->node_end = pack->next + count;
		if (count > 1)
			qsort(items, count, sizeof(*items), by_folded_bytes);
		if (!is_ordinary(pack, items, count))
			return true;
		if (count > 1)
			qsort(items, count, sizeof(*items), by_bytes);
		add_row(&pack->names, items, count, false);
		add_row(&pack->hashed, items, count, true);
	}
	return false;
}
