/* A radix sort of the spool's owners, so that time is linear whatever the names. */
#include "spool.h"

#define INSERTION_SORT_BELOW 32

/* Items whose keys agree before `depth`. Unless that starts a window, their windows are loaded. */
struct range {
	u32 start, count, depth;
};

enum phase { IDLE, COMPARING, COUNTING, MOVING };

/* No key holds two zeros in a row, so padding with zeros keeps keys distinct and in order. */
INLINE u64 window_at(const struct owner *owner, u32 depth)
{
	if (depth >= owner->key_length)
		return 0;
	u64 window = swap64(AT64(owner->key + depth)); /* a record follows every key */
	u32 left = owner->key_length - depth;

	return left < 8 ? window & ~(~0ULL >> 8 * left) : window;
}

static bool list_owners(struct hp_spool *spool, s64 *budget)
{
	if (!spool->listed && !buffer_room(&spool->items, spool->owners * sizeof(struct item)))
		return false;
	for (; spool->listed < spool->owners && *budget > 0; spool->listed++) {
		const struct owner *owner =
			(const void *)(spool->records.data + spool->listed_bytes);
		const struct hp_spooled *record = first_record(owner);

		for (u32 left = owner->count; left; left--)
			record = next_record(record);
		((struct item *)spool->items.data)[spool->listed].owner = owner;
		spool->listed_bytes = (const u8 *)record - spool->records.data;
		*budget -= owner->count;
	}
	return spool->listed < spool->owners ||
	       buffer_add(&spool->ranges, &(struct range){ 0, spool->owners, 0 },
			  sizeof(struct range));
}

/* Recurses at most once for each window of a key. */
static void sort_few(struct item *items, u32 count, u32 depth)
{
	for (u32 next = 0; next < count; next++) {
		struct item item = items[next];
		u32 at = next;

		if (depth % 8 == 0)
			item.window = window_at(item.owner, depth);
		for (; at && items[at - 1].window > item.window; at--)
			items[at] = items[at - 1];
		items[at] = item;
	}
	for (u32 start = 0, end; start < count; start = end) {
		for (end = start + 1; end < count && items[end].window == items[start].window;)
			end++;
		if (end - start > 1 && (u16)items[start].window)
			sort_few(items + start, end - start, (depth | 7) + 1);
	}
}

INLINE u8 byte_of(const struct hp_sorting *sorting, u64 window)
{
	return window >> (56 - sorting->depth % 8 * 8);
}

/* The end of the slice of items that the budget allows. */
static u32 slice_end(const struct hp_sorting *sorting, s64 *budget)
{
	u32 left = sorting->count - sorting->at, slice = left < *budget ? left : *budget;

	*budget -= slice;
	return sorting->at + slice;
}

/* Finds the first byte at which the keys differ. */
static void compare(struct hp_sorting *sorting, struct item *items, s64 *budget)
{
	u32 at = sorting->at, end = slice_end(sorting, budget);

	for (; at < end; at++) {
		if (sorting->depth % 8 == 0)
			items[at].window = window_at(items[at].owner, sorting->depth);
		sorting->differing |= items[at].window ^ items->window;
	}
	sorting->at = end;
	if (end < sorting->count)
		return;
	sorting->at = 0;
	if (sorting->differing) {
		sorting->depth = (sorting->depth & ~7) + __builtin_clzll(sorting->differing) / 8;
		memset(sorting->end, 0, sizeof(sorting->end));
		sorting->phase = COUNTING;
	} else if ((u16)items->window) {
		sorting->depth = (sorting->depth | 7) + 1;
	} else {
		sorting->phase = IDLE;
	}
}

static void count(struct hp_sorting *sorting, const struct item *items, s64 *budget)
{
	u32 at = sorting->at, end = slice_end(sorting, budget);

	for (; at < end; at++)
		sorting->end[byte_of(sorting, items[at].window)]++;
	sorting->at = end;
	if (end < sorting->count)
		return;
	for (u32 byte = 0, total = 0; byte < 256; byte++) {
		sorting->next[byte] = total;
		sorting->end[byte] = total += sorting->end[byte];
	}
	sorting->byte = 0;
	sorting->phase = MOVING;
}

/* Swaps each item into its byte's part, and leaves the parts as ranges to be sorted. */
static bool move(struct hp_sorting *sorting, struct item *items, s64 *budget,
		 struct hp_buffer *ranges)
{
	for (; sorting->byte < 256; sorting->byte++) {
		u32 byte = sorting->byte, start = byte ? sorting->end[byte - 1] : 0;

		while (sorting->next[byte] < sorting->end[byte]) {
			struct item *here = items + sorting->next[byte], item = *here;
			struct item *home = items + sorting->next[byte_of(sorting, item.window)]++;

			*here = *home;
			*home = item;
			if (--*budget <= 0)
				return true;
		}
		struct range part = { sorting->start + start, sorting->end[byte] - start,
				      sorting->depth + 1 };

		if (part.count > 1 && !buffer_add(ranges, &part, sizeof(part)))
			return false;
	}
	sorting->phase = IDLE;
	return true;
}

static void take_range(struct hp_spool *spool, s64 *budget)
{
	struct hp_sorting *sorting = &spool->sorting;
	struct range range =
		*(struct range *)(spool->ranges.data + (spool->ranges.used -= sizeof(range)));

	if (range.count < INSERTION_SORT_BELOW) {
		sort_few((struct item *)spool->items.data + range.start, range.count, range.depth);
		*budget -= 8 * range.count;
		return;
	}
	sorting->start = range.start;
	sorting->count = range.count;
	sorting->depth = range.depth;
	sorting->at = sorting->differing = 0;
	sorting->phase = COMPARING;
}

enum hp_packing spool_sort(struct hp_spool *spool, s64 *budget)
{
	struct hp_sorting *sorting = &spool->sorting;

	if (spool->listed < spool->owners && !list_owners(spool, budget))
		return HP_PACKING_NO_MEMORY;
	while (*budget > 0) {
		if (sorting->phase == IDLE && !spool->ranges.used)
			return HP_PACKING_DONE;
		struct item *items = (struct item *)spool->items.data + sorting->start;

		if (sorting->phase == IDLE)
			take_range(spool, budget);
		else if (sorting->phase == COMPARING)
			compare(sorting, items, budget);
		else if (sorting->phase == COUNTING)
			count(sorting, items, budget);
		else if (!move(sorting, items, budget, &spool->ranges))
			return HP_PACKING_NO_MEMORY;
	}
	return HP_PACKING_MORE;
}
