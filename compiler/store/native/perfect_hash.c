/* The pilot search. Python does it at about a hundredth of this speed. */
#include <stdlib.h>
#include <string.h>
#include "hash.h"

struct key {
	u64 hash;
	u32 ref;
};

static u64 hash_name(const u8 *name, u32 length, u64 seed)
{
	u64 hash = 0;

	for (u32 at = 0; at < length; at += 8) {
		u64 word = 0;

		memcpy(&word, name + at, length - at < 8 ? length - at : 8);
		hash = hash_word(hash, word, seed);
	}
	return hash_finish(hash);
}

static const u8 *name_of(const u8 *store, u32 ref)
{
	return store + ref + sizeof(struct hp_record);
}

static struct key key_of(const u8 *store, const struct hp_index *index, u32 ref)
{
	return (struct key){ hash_name(name_of(store, ref), store[ref], index->seed), ref };
}

static u16 *pilots_of(u8 *store, const struct hp_index *index, u32 part)
{
	return (u16 *)(store + index->pilots) + (size_t)part * HP_PART_BUCKETS;
}

static u32 *slots_of(u8 *store, const struct hp_index *index, u32 part)
{
	return (u32 *)(store + index->slots) + (size_t)part * HP_PART_SLOTS;
}

static void note_name(struct hp_index *index, const u8 *name, u32 length)
{
	u32 depth = 0;

	for (u32 at = 0; name[at]; at += name[at] + 1)
		depth++;
	if (depth > index->depth)
		index->depth = depth;
	index->lengths[length] = 1;
}

/* Put the chained keys into free slots with this pilot, or leave the slots as they were. */
static int try_pilot(u32 *slots, const struct key *keys, const short *next, int first, u16 pilot)
{
	for (int key = first; key >= 0; key = next[key]) {
		u32 *slot = &slots[hash_slot(keys[key].hash, pilot)];

		if (*slot) {
			for (int undo = first; undo != key; undo = next[undo])
				slots[hash_slot(keys[undo].hash, pilot)] = 0;
			return 0;
		}
		*slot = keys[key].ref | hash_tag(keys[key].hash);
	}
	return 1;
}

/* Large buckets go first, while most slots are free. A full part needs more than 256 pilots. */
static int place_part(u8 *store, const struct hp_index *index, u32 part, const struct key *keys,
		      u32 count)
{
	u16 *pilots = pilots_of(store, index, part), sizes[HP_PART_BUCKETS] = { 0 }, largest = 0;
	u32 *slots = slots_of(store, index, part);
	short first[HP_PART_BUCKETS], next[HP_PART_SLOTS];

	if (count > HP_PART_SLOTS)
		return 0;
	memset(first, -1, sizeof(first));
	memset(slots, 0, HP_PART_SLOTS * sizeof(*slots));
	for (u32 key = 0; key < count; key++) {
		u32 bucket = hash_bucket(keys[key].hash);

		next[key] = first[bucket];
		first[bucket] = key;
		if (++sizes[bucket] > largest)
			largest = sizes[bucket];
	}
	for (u32 size = largest; size; size--) {
		for (u32 bucket = 0; bucket < HP_PART_BUCKETS; bucket++) {
			u32 pilot = 0;

			if (sizes[bucket] != size)
				continue;
			while (!try_pilot(slots, keys, next, first[bucket], pilot))
				if (++pilot > 0xffff)
					return 0;
			pilots[bucket] = pilot;
		}
	}
	return 1;
}

/* `refs` point into `records`. Returns 1 when done, 0 when another seed is needed, -1 when out of memory. */
int hp_index_build(u8 *store, u32 index_ref, const u8 *records, const u32 *refs, u32 count)
{
	struct hp_index *index = (void *)(store + index_ref);
	u32 *ends = calloc(index->parts + 1, sizeof(*ends));
	struct key *keys = calloc(count + 1, sizeof(*keys));
	int result = ends && keys ? 1 : -1;

	if (result == 1) {
		for (u32 i = 0; i < count; i++) {
			ends[hash_part(key_of(records, index, refs[i]).hash, index->parts) + 1]++;
			note_name(index, name_of(records, refs[i]), records[refs[i]]);
		}
		for (u32 part = 0; part < index->parts; part++)
			ends[part + 1] += ends[part];
		for (u32 i = 0; i < count; i++) {
			struct key key = key_of(records, index, refs[i]);

			keys[ends[hash_part(key.hash, index->parts)]++] = key;
		}
	}
	for (u32 part = 0, start = 0; result == 1 && part < index->parts; start = ends[part++])
		result = place_part(store, index, part, keys + start, ends[part] - start);
	free(ends);
	free(keys);
	return result;
}

/* Point a name at a record, or remove it when ref is 0. Returns its part, or -1 if that is full. */
int hp_index_set(u8 *store, u32 index_ref, const u8 *name, u32 length, u32 ref)
{
	struct hp_index *index = (void *)(store + index_ref);
	u64 hash = hash_name(name, length, index->seed);
	u32 part = hash_part(hash, index->parts), *slots = slots_of(store, index, part), count = 0;
	u32 *slot = &slots[hash_slot(hash, pilots_of(store, index, part)[hash_bucket(hash)])];
	u32 old = *slot & ~SLOT_TAG_MASK;
	struct key keys[HP_PART_SLOTS + 1];

	if (ref)
		note_name(index, name, length);
	if (!old || (store[old] == length && !memcmp(name_of(store, old), name, length))) {
		*slot = ref ? ref | hash_tag(hash) : 0;
		return part;
	}
	if (!ref)
		return part;
	for (u32 i = 0; i < HP_PART_SLOTS; i++)
		if (slots[i])
			keys[count++] = key_of(store, index, slots[i] & ~SLOT_TAG_MASK);
	keys[count++] = (struct key){ hash, ref };
	return place_part(store, index, part, keys, count) ? (int)part : -1;
}

/* The flip: one store, which no earlier write to the shadow or the records may pass. */
void hp_publish(struct hp_header *header, u32 index_ref)
{
	__atomic_store_n(&header->live, index_ref, __ATOMIC_SEQ_CST);
}
