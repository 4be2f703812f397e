/* Moving a fresh compile's records into the store: see cells.py. */
#include <string.h>
#include "hash.h"

#define CACHE_LINE 64
#define LOOK_AHEAD 16

static u32 size_of(const u8 *records, u32 ref)
{
	return ((const struct hp_record *)(records + ref))->size;
}

/* counts[n] gains the records that take n times HP_ALIGN bytes. */
void hp_count_sizes(const u8 *records, const u32 *refs, u32 count, u32 *counts)
{
	for (u32 i = 0; i < count; i++)
		counts[(size_of(records, refs[i]) + HP_ALIGN - 1) / HP_ALIGN]++;
}

static int ends_its_chunk(u64 ref, u32 size)
{
	return ref % HP_CHUNK + size > HP_CHUNK - HP_REACH;
}

/* The slots point into `records` before, and into the store after. Returns the new `used`, or 0. */
u32 hp_move_records(u8 *store, u32 index_ref, const u8 *records, u32 used, u32 capacity)
{
	const struct hp_index *index = (const void *)(store + index_ref);
	u32 *slots = (u32 *)(store + index->slots), count = index->parts * HP_PART_SLOTS;

	for (u32 i = 0; i < count; i++) {
		u32 from = slots[i] & ~SLOT_TAG_MASK, size;
		u64 to = index->cells + (u64)i * index->cell_size;

		__builtin_prefetch(records + slots[i + LOOK_AHEAD < count ? i + LOOK_AHEAD : i]);
		if (!from)
			continue;
		size = size_of(records, from);
		if (size > index->cell_size || ends_its_chunk(to, size)) {
			to = (used + HP_ALIGN - 1ULL) & -HP_ALIGN;
			if (size <= CACHE_LINE && to % CACHE_LINE + size > CACHE_LINE)
				to += -to % CACHE_LINE;
			if (ends_its_chunk(to, size))
				to += -to % HP_CHUNK;
			if (to + size > capacity)
				return 0;
			used = to + size;
		}
		memcpy(store + to, records + from, size);
		slots[i] = to | (slots[i] & SLOT_TAG_MASK);
	}
	return used;
}
