/* What the spool's own files share. */
#pragma once
#include "buffer.h"
#include "table.h"

/* Then comes the key, and then `count` records. A name may have several of these. */
struct __attribute__((packed)) owner {
	u32 count;
	u16 key_length;
	u8 key[];
};

struct item {
	u64 window; /* eight bytes of the key, so that sorting seldom follows the pointer */
	const struct owner *owner;
};

INLINE const struct hp_spooled *first_record(const struct owner *owner)
{
	return (const void *)(owner->key + owner->key_length);
}

INLINE const struct hp_spooled *next_record(const struct hp_spooled *record)
{
	return (const void *)(record->rdata + record->length);
}

INLINE bool has_key(const struct owner *owner, const u8 *key, u32 length)
{
	return owner->key_length == length && !memcmp(owner->key, key, length);
}

INLINE bool is_under(const struct owner *owner, const u8 *key, u32 length)
{
	return owner->key_length >= length && !memcmp(owner->key, key, length);
}

/* Puts `items` in order of key. Each item that it touches takes one from `*budget`. */
enum hp_packing spool_sort(struct hp_spool *spool, s64 *budget);
