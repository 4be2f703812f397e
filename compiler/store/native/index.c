/* The master and shadow indexes: name to bucket, bucket to pilot, pilot to slot, slot to record. */
#include "store.h"

#define LAST_PILOT 0xffff
#define QUICK_PILOTS 2000 /* past these, placing the whole part afresh is as quick */

static u16 *pilots_of(const struct hp_store *store, const struct hp_index *index, u32 part)
{
	return (u16 *)(store->memory + index->pilots) + (u64)part * HP_PART_BUCKETS;
}

static u32 *slots_of(const struct hp_store *store, const struct hp_index *index, u32 part)
{
	return (u32 *)(store->memory + index->slots) + (u64)part * HP_PART_SLOTS;
}

void note_name(struct hp_index *index, struct name name)
{
	u32 depth = 0;

	index->lengths[name.length] = 1;
	if (name.length / 2 <= index->depth)
		return;
	for (; *name.wire; name = parent_of(name))
		depth++;
	if (depth > index->depth)
		index->depth = depth;
}

/* Puts one bucket's keys into free slots, with the first pilot up to `last` that allows it. */
static bool place_bucket(struct hp_store *store, const struct hp_index *index, u32 part,
			 const struct key *keys, u32 count, u32 last)
{
	u32 *slots = slots_of(store, index, part), bucket = hash_bucket(keys->hash);

	for (u32 pilot = 0; pilot <= last; pilot++) {
		u32 placed = 0, slot;

		for (; placed < count && !slots[slot = hash_slot(keys[placed].hash, pilot)]; placed++) {
			slots[slot] = keys[placed].ref | hash_tag(keys[placed].hash);
			store->buckets[(u64)part * HP_PART_SLOTS + slot] = bucket;
		}
		if (placed == count) {
			pilots_of(store, index, part)[bucket] = pilot;
			return true;
		}
		while (placed--)
			slots[hash_slot(keys[placed].hash, pilot)] = 0;
	}
	return false;
}

/* Large buckets go first, while most slots are free. A full part needs more than 256 pilots. */
bool place_part(struct hp_store *store, const struct hp_index *index, u32 part, const struct key *keys,
		u32 count)
{
	u16 sizes[HP_PART_BUCKETS] = { 0 }, ends[HP_PART_BUCKETS], largest = 0;
	struct key sorted[HP_PART_SLOTS];

	if (count > HP_PART_SLOTS)
		return false;
	memset(slots_of(store, index, part), 0, HP_PART_SLOTS * sizeof(u32));
	store->loads[part] = count;
	for (u32 i = 0; i < count; i++)
		sizes[hash_bucket(keys[i].hash)]++;
	for (u32 bucket = 0, total = 0; bucket < HP_PART_BUCKETS; total += sizes[bucket++]) {
		ends[bucket] = total;
		largest = sizes[bucket] > largest ? sizes[bucket] : largest;
	}
	for (u32 i = 0; i < count; i++)
		sorted[ends[hash_bucket(keys[i].hash)]++] = keys[i];
	for (u32 size = largest; size; size--)
		for (u32 bucket = 0; bucket < HP_PART_BUCKETS; bucket++)
			if (sizes[bucket] == size &&
			    !place_bucket(store, index, part, sorted + ends[bucket] - size, size, LAST_PILOT))
				return false;
	return true;
}

static u32 *slot_for(const struct hp_store *store, const struct hp_index *index, u64 hash)
{
	u32 part = hash_part(hash, index->parts);

	return slots_of(store, index, part) + hash_slot(hash, pilots_of(store, index, part)[hash_bucket(hash)]);
}

static bool holds(const struct hp_store *store, u32 slot, u64 hash, struct name name)
{
	return slot && (slot & SLOT_TAG_MASK) == hash_tag(hash) &&
	       same_name(name_of(record_at(store, slot & ~SLOT_TAG_MASK)), name);
}

u32 find_record(const struct hp_store *store, const struct hp_index *index, struct name name)
{
	u64 hash = hash_bytes(name.wire, name.length, index->seed);
	u32 slot = *slot_for(store, index, hash);

	return holds(store, slot, hash, name) ? slot & ~SLOT_TAG_MASK : 0;
}

/* Empties the slots of one bucket, or of all, into `keys`. Returns how many there were. */
static u32 take_keys(struct hp_store *store, const struct hp_index *index, u32 part, int bucket,
		     struct key *keys)
{
	const u8 *buckets = store->buckets + (u64)part * HP_PART_SLOTS;
	u32 *slots = slots_of(store, index, part), count = 0;

	for (const u8 *at = buckets; at < buckets + HP_PART_SLOTS; at++) {
		u32 ref;

		if (bucket >= 0 && !(at = memchr(at, bucket, buckets + HP_PART_SLOTS - at)))
			break;
		if ((ref = slots[at - buckets] & ~SLOT_TAG_MASK)) {
			struct name name = name_of(record_at(store, ref));

			keys[count++] = (struct key){ hash_bytes(name.wire, name.length, index->seed), ref };
			slots[at - buckets] = 0;
		}
	}
	return count;
}

/* In the shadow. A ref of 0 removes the name. Returns false if its part is full. */
bool set_record(struct hp_store *store, struct name name, u32 ref)
{
	struct hp_index *index = index_at(store, store->shadow);
	u64 hash = hash_bytes(name.wire, name.length, index->seed);
	u32 part = hash_part(hash, index->parts), *slot = slot_for(store, index, hash), count = 1;
	struct key keys[HP_PART_SLOTS + 1];

	if (!store->is_part_apart[part])
		store->parts_apart.items[store->parts_apart.count++] = part;
	store->is_part_apart[part] = true;
	if (holds(store, *slot, hash, name)) {
		*slot = ref ? ref | hash_tag(hash) : 0;
		store->loads[part] -= !ref;
		store->names -= !ref;
		return true;
	}
	if (!ref)
		return true;
	note_name(index, name);
	store->loads[part]++;
	store->names++;
	if (!*slot) {
		*slot = ref | hash_tag(hash);
		store->buckets[slot - slots_of(store, index, 0)] = hash_bucket(hash);
		return true;
	}
	keys[0] = (struct key){ hash, ref };
	count += take_keys(store, index, part, hash_bucket(hash), keys + count);
	if (place_bucket(store, index, part, keys, count, QUICK_PILOTS))
		return true;
	count += take_keys(store, index, part, -1, keys + count);
	return place_part(store, index, part, keys, count);
}

/* Makes the shadow equal to the master, unless it is ahead. No reader may still be in it. */
void catch_up(struct hp_store *store)
{
	struct hp_index *master = index_at(store, store->master), *shadow = index_at(store, store->shadow);

	if (store->is_staged)
		return;
	while (store->parts_apart.count) {
		u32 part = store->parts_apart.items[--store->parts_apart.count];

		memcpy(pilots_of(store, shadow, part), pilots_of(store, master, part),
		       HP_PART_BUCKETS * sizeof(u16));
		memcpy(slots_of(store, shadow, part), slots_of(store, master, part), HP_PART_SLOTS * sizeof(u32));
		store->is_part_apart[part] = false;
	}
	while (store->rows_apart.count) {
		u32 row = store->rows_apart.items[--store->rows_apart.count];

		rows_of(store, shadow)[row] = rows_of(store, master)[row];
	}
	shadow->depth = master->depth;
	memcpy(shadow->lengths, master->lengths, sizeof(shadow->lengths));
	store->is_staged = true;
}

/* One store, which no earlier write to the shadow or the records may pass. */
u32 hp_store_flip(struct hp_store *store)
{
	pthread_mutex_lock(&store->lock);
	if (store->is_staged && !store->is_spent) {
		u32 fresh = store->shadow;

		store->shadow = store->master;
		store->master = fresh;
		store->is_staged = false;
		__atomic_store_n(&((struct hp_header *)store->memory)->live, fresh, __ATOMIC_SEQ_CST);
	}
	pthread_mutex_unlock(&store->lock);
	return store->is_spent ? HP_FAILURE_NO_SLOTS : HP_FAILURE_NONE;
}
