/* Space in the store. Objects are only ever appended, so readers never see a byte change. */
#define _GNU_SOURCE
#include <sys/mman.h>

#include "store.h"

#define MASTER_AT 64
#define SHADOW_AT 512
#define SHAPES_BLOCK 2048

bool grow_list(void *items, u64 *capacity, u64 count, u64 size)
{
	void *grown = realloc(*(void **)items, (count += count / 2 + 16) * size);

	if (!grown)
		return false;
	*(void **)items = grown;
	*capacity = count;
	return true;
}

struct hp_store *hp_store_new(const struct hp_limits *limits, u64 seed, u32 rows)
{
	struct hp_store *store = malloc(sizeof(*store));
	u32 slots = 64;

	if (!store)
		return 0;
	while (slots < 2 * rows)
		slots *= 2;
	*store = (struct hp_store){
		.lock = PTHREAD_MUTEX_INITIALIZER, .limits = *limits, .seed = seed | 1,
		.used = HP_REACH, .capacity = HP_CHUNK, .master = MASTER_AT, .shadow = SHADOW_AT,
		.origin_slots = calloc(slots, sizeof(u32)), .origin_mask = slots - 1, .row_capacity = rows,
		.memory = mmap(0, HP_CHUNK, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0),
	};
	if (store->origin_slots && store->memory != MAP_FAILED)
		return store;
	store->is_moved = store->memory == MAP_FAILED;
	hp_store_free(store);
	return 0;
}

void hp_store_free(struct hp_store *store)
{
	void *owned[] = { store->pool.slots, store->buckets, store->loads, store->parts_apart.items,
			  store->rows_apart.items, store->is_part_apart, store->dependences.items,
			  store->facts, store->origins.items, store->origin_names.items,
			  store->origin_slots };

	if (!store->is_moved)
		munmap(store->memory, store->capacity);
	for (u32 i = 0; i < sizeof(owned) / sizeof(*owned); i++)
		free(owned[i]);
	free(store);
}

void hp_store_usage(const struct hp_store *store, struct hp_usage *usage)
{
	u64 part = HP_PART_BUCKETS * sizeof(u16) + HP_PART_SLOTS * sizeof(u32);
	u32 parts = index_at(store, store->master)->parts;

	*usage = (struct hp_usage){ store->used, store->capacity, parts * part, store->names, parts };
}

u32 resize_store(struct hp_store *store, u64 capacity)
{
	void *memory = mremap(store->memory, store->capacity, capacity, MREMAP_MAYMOVE);

	if (memory == MAP_FAILED)
		return HP_FAILURE_MEMORY;
	store->memory = memory;
	store->capacity = capacity;
	return HP_FAILURE_NONE;
}

static u32 take(struct hp_store *store, u64 ref, u64 size, u32 *failure)
{
	u64 end = ref + size, most = store->limits.size, roomy = round_up(end + end / 2, HP_CHUNK);

	if (end > store->capacity &&
	    (*failure = store->is_sealed ? HP_FAILURE_NO_SPACE :
			end > most ? HP_FAILURE_TOO_LARGE : resize_store(store, roomy < most ? roomy : most)))
		return 0;
	store->used = end;
	return ref;
}

/* Zeroed space for an array of aligned items, which may run across chunks. */
u32 reserve_table(struct hp_store *store, u64 size, u32 *failure)
{
	return take(store, round_up(store->used, CACHE_LINE), size, failure);
}

/* A little padding is spent to save a cache line, and more to save a page: a miss in the TLB. */
u64 next_place(u64 used, u32 size)
{
	u64 ref = round_up(used, HP_ALIGN), padding = -ref % CACHE_LINE;

	if (ref % CACHE_LINE + size > round_up(size, CACHE_LINE) && (padding <= 32 || size <= CACHE_LINE))
		ref += padding;
	if (ref % PAGE + size > PAGE && -ref % PAGE < PAGE / 16)
		ref = round_up(ref, PAGE);
	return ends_its_chunk(ref, size) ? round_up(ref, HP_CHUNK) : ref;
}

static u32 allocate(struct hp_store *store, u32 size, enum placing placing, u32 *failure)
{
	u64 ref = round_up(store->used, HP_ALIGN);

	if (placing == AMONG_SHAPES && size <= SHAPES_BLOCK / 4) {
		if ((ref = next_place(store->shapes_at, size)) + size > store->shapes_end) {
			if (!(ref = allocate(store, SHAPES_BLOCK, ON_FEW_LINES, failure)))
				return 0;
			store->shapes_end = ref + SHAPES_BLOCK;
		}
		store->shapes_at = ref + size;
		return ref;
	}
	if (placing != PACKED || ends_its_chunk(ref, size))
		ref = next_place(store->used, size);
	return take(store, ref, size, failure);
}

static bool grow_pool(struct pool *pool)
{
	u32 size = pool->size ? pool->size + pool->size / 2 : 256;
	struct pooled *slots = calloc(size, sizeof(*slots));

	if (!slots)
		return false;
	for (u32 i = 0; i < pool->size; i++) {
		u32 at = (u64)pool->slots[i].hash * size >> 32;

		if (!pool->slots[i].ref)
			continue;
		while (slots[at].ref)
			at = at + 1 < size ? at + 1 : 0;
		slots[at] = pool->slots[i];
	}
	free(pool->slots);
	pool->slots = slots;
	pool->size = size;
	return true;
}

u32 pooled_ref(struct hp_store *store, struct pool *pool, const void *bytes, u32 size,
	       enum placing placing, u32 *failure)
{
	u32 hash = hash_bytes(bytes, size, store->seed) >> 32, at, ref;

	if (pool->count >= pool->size / 4 * 3 && !grow_pool(pool)) {
		*failure = HP_FAILURE_MEMORY;
		return 0;
	}
	for (at = (u64)hash * pool->size >> 32; (ref = pool->slots[at].ref);
	     at = at + 1 < pool->size ? at + 1 : 0)
		if (pool->slots[at].hash == hash && pool->slots[at].size == size &&
		    !memcmp(store->memory + ref, bytes, size))
			return ref;
	if (!(ref = allocate(store, size, placing, failure)))
		return 0;
	memcpy(store->memory + ref, bytes, size);
	pool->slots[at] = (struct pooled){ hash, ref, size };
	pool->count++;
	return ref;
}
