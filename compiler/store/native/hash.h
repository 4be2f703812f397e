/* The perfect hash's arithmetic, shared by the compiler and the packet path. */
#pragma once
#include "layout_api.h"

#define HASH_A 0x9e3779b97f4a7c15ULL
#define HASH_B 0xd6e8feb86659fd93ULL
#define SLOT_TAG_MASK (HP_ALIGN - 1)

/*
 * Takes in one zero-padded word of a folded name; `seed` is odd. A product's low bits ignore the
 * word's high ones, hence the swap: without it, names that differ there collide under every seed.
 */
INLINE u64 hash_word(u64 hash, u64 word, u64 seed)
{
	return (hash ^ swap64(word * seed)) * seed;
}

INLINE u64 hash_finish(u64 hash)
{
	return hash ^ (hash >> 32);
}

INLINE u32 hash_part(u64 hash, u32 parts)
{
	return ((hash >> 32) * parts) >> 32;
}

INLINE u32 hash_bucket(u64 hash)
{
	return hash & (HP_PART_BUCKETS - 1);
}

/* Kept in the slot, it spares 15 of 16 misses the read of a record. */
INLINE u32 hash_tag(u64 hash)
{
	return (hash / HP_PART_BUCKETS) & SLOT_TAG_MASK;
}

INLINE u32 hash_slot(u64 hash, u16 pilot)
{
	return ((hash ^ (pilot * HASH_A)) * HASH_B) >> (64 - HP_PART_SLOT_BITS);
}
