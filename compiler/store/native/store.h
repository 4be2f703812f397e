/* A store, with all that is kept beside it so that it can be patched. */
#pragma once
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "compress.h"
#include "hash.h"
#include "store_api.h"

#pragma GCC visibility push(hidden)

#define CACHE_LINE 64
#define PAGE 4096
#define MAX_NAME 255
#define NO_ROW 0xffffffffu

#define LIST(type) struct { type *items; u64 count, capacity; }
/* Whether the list has, or could be given, room for so many more. */
#define make_room(list, more)                            \
	(likely((list).count + (more) <= (list).capacity) || \
	 grow_list(&(list).items, &(list).capacity, (list).count + (more), sizeof(*(list).items)))
bool grow_list(void *items, u64 *capacity, u64 count, u64 size);

/* Folded and uncompressed. */
struct name {
	const u8 *wire;
	u32 length;
};

/* Objects by their bytes, so that equal ones are stored once. */
struct pool {
	struct pooled {
		u32 hash, ref, size;
	} *slots;
	u32 size, count;
};

/* The record at `ref` stays right until the fact changes. */
struct dependence {
	u32 fact, ref;
	u32 next; /* 1 + a place in the list */
};

struct origin {
	u32 name_at;
	u8 length;
	bool is_held, has_nested;
};

struct hp_store {
	pthread_mutex_t lock; /* over all of this, once the store is sealed */
	struct hp_limits limits;
	u8 *memory;
	u64 used, capacity;
	bool is_sealed; /* its size is fixed, as a BPF map's is */
	bool is_moved; /* `memory` is the caller's */
	bool is_spent; /* a change failed halfway, so the shadow must never be flipped to */
	u32 shapes_at, shapes_end; /* a block for small objects that many names share */
	struct pool pool;
	u32 names, mirrors;

	u64 seed;
	u32 master, shadow;
	bool is_staged;
	u8 *buckets; /* of the name in each slot */
	u16 *loads; /* names in each part */
	/* The parts and rows in which the two indexes differ. */
	LIST(u32) parts_apart, rows_apart;
	bool *is_part_apart;

	LIST(struct dependence) dependences;
	u32 *facts, fact_mask; /* the head of each chain of dependences */

	LIST(struct origin) origins; /* by row; an origin keeps its row when its zone goes */
	LIST(u8) origin_names;
	u32 *origin_slots, origin_mask, row_capacity;
};

INLINE struct name parent_of(struct name name)
{
	return (struct name){ name.wire + *name.wire + 1, name.length - *name.wire - 1 };
}

INLINE bool same_name(struct name a, struct name b)
{
	return a.length == b.length && (a.wire == b.wire || !memcmp(a.wire, b.wire, a.length));
}

INLINE bool is_within(struct name name, struct name ancestor)
{
	while (name.length > ancestor.length)
		name = parent_of(name);
	return same_name(name, ancestor);
}

INLINE u64 hash_bytes(const u8 *bytes, u32 length, u64 seed)
{
	u64 hash = 0, last = 0;
	u32 at = 0;

	for (; at + 8 < length; at += 8)
		hash = hash_word(hash, AT64(bytes + at), seed);
	if (length >= 8)
		last = AT64(bytes + length - 8) >> (-length & 7) * 8;
	else
		while (length)
			last = last << 8 | bytes[--length];
	return hash_finish(hash_word(hash, last, seed));
}

INLINE u64 round_up(u64 value, u64 multiple)
{
	return (value + multiple - 1) / multiple * multiple;
}

INLINE bool ends_its_chunk(u64 ref, u32 size)
{
	return ref % HP_CHUNK + size > HP_CHUNK - HP_REACH;
}

INLINE struct hp_index *index_at(const struct hp_store *store, u32 ref)
{
	return (struct hp_index *)(store->memory + ref);
}

INLINE struct hp_index *newest_index(const struct hp_store *store)
{
	return index_at(store, store->is_staged ? store->shadow : store->master);
}

INLINE struct hp_zone_row *rows_of(const struct hp_store *store, const struct hp_index *index)
{
	return (struct hp_zone_row *)(store->memory + index->zones);
}

INLINE const struct hp_record *record_at(const struct hp_store *store, u32 ref)
{
	return (const struct hp_record *)(store->memory + ref);
}

INLINE struct name name_of(const struct hp_record *record)
{
	const u8 *wire = (const u8 *)(record + 1);

	return (struct name){ wire, name_length(wire) };
}

INLINE u32 row_of(const struct hp_record *record)
{
	return record->marks >> HP_RECORD_ZONE_SHIFT;
}

/* space.c. Those that return a ref return 0 on failure, and leave the reason in `failure`. */
enum placing { AMONG_SHAPES, PACKED, ON_FEW_LINES };
u32 resize_store(struct hp_store *store, u64 capacity); /* returns an hp_failure */
u64 next_place(u64 used, u32 size);
u32 reserve_table(struct hp_store *store, u64 size, u32 *failure);
u32 pooled_ref(struct hp_store *store, struct pool *pool, const void *bytes, u32 size,
	       enum placing placing, u32 *failure);

/* origins.c */
u32 find_row(const struct hp_store *store, struct name origin);
u32 claim_row(struct hp_store *store, struct name origin, u32 *failure);
u32 enclosing_row(const struct hp_store *store, struct name name);

/* index.c */
struct key {
	u64 hash;
	u32 ref;
};
bool place_part(struct hp_store *store, const struct hp_index *index, u32 part, const struct key *keys,
		u32 count);
void note_name(struct hp_index *index, struct name name);
u32 find_record(const struct hp_store *store, const struct hp_index *index, struct name name);
bool set_record(struct hp_store *store, struct name name, u32 ref);
void catch_up(struct hp_store *store);

/* dependences.c */
enum fact {
	FACT_NODE, /* whether the name exists, and all its sets but the SOA's */
	FACT_SERIAL, /* the SOA and its signatures */
	FACT_SUBTREE, /* anything at or below the name */
	FACT_LINK, /* the NSEC or NSEC3 at a key, and the gap that follows it */
	FACT_MIRROR, /* a DNAME's owner, for the records that were made below it */
};
u32 fact_of(const struct hp_store *store, u32 row, enum fact kind, const u8 *bytes, u32 length);
bool link_dependences(struct hp_store *store, u64 from);
u32 current_record(const struct hp_store *store, u32 row, struct name name);
u32 next_dependent(struct hp_store *store, u32 fact, u32 *after);

#pragma GCC visibility pop
