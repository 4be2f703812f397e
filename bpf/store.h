/*
 * From a ref to an address. `object_at` allows HP_REACH bytes to be read, and `object_of_size` one
 * item of a table, whose size is a power of two. Both give null outside the store.
 */
#pragma once
#include "platform.h"

#ifdef CHUNKED
/* The verifier allows no offset of 512 MiB or more into one value, so a larger store is an array. */
struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_ARRAY);
	MAP_NUMBER(map_flags, BPF_F_MMAPABLE);
	MAP_NUMBER(max_entries, 1);
	MAP_NUMBER(key_size, sizeof(u32));
	MAP_NUMBER(value_size, HP_CHUNK);
} hp_store SEC(".maps");

INLINE const void *reach_at(u32 ref, u64 size)
{
	const u8 *chunk = element(&hp_store, ref >> HP_CHUNK_BITS);
	u64 offset = masked(ref, HP_CHUNK - 1);

	if (unlikely(!chunk || offset > HP_CHUNK - size))
		return 0;
	return not_null(pinned(chunk) + offset);
}

#define object_at(ctx, ref) ((void)(ctx), reach_at(ref, HP_REACH))
#define object_of_size(ctx, ref, size) ((void)(ctx), reach_at(ref, size))

#else
#ifdef __bpf__
#define store_of(ctx) ((void)(ctx), bound(const u8 *, HP_MARK_STORE))
#define last_ref(ctx) bound(u64, HP_MARK_LAST_REF)
#else
#define store_of(ctx) ((ctx)->store)
#define last_ref(ctx) ((ctx)->store_size - HP_REACH)
#endif

INLINE const void *object_at(ctx_t *ctx, u64 ref)
{
	ref = pinned(ref);
	return likely(ref <= last_ref(ctx)) ? not_null(store_of(ctx) + ref) : 0;
}

#define object_of_size(ctx, ref, size) object_at(ctx, ref)
#endif

#define item_at(ctx, table, number, size) object_of_size(ctx, (table) + (u64)(number) * (size), size)

/* The header and both indexes lie in the first HP_REACH bytes. */
INLINE const void *front_at(ctx_t *ctx, u64 ref)
{
#ifdef CHUNKED
	return object_at(ctx, masked(ref, HP_REACH - 8));
#else
	return not_null(store_of(ctx) + (ref & (HP_REACH - 8)));
#endif
}
