/* Giving a job's records their places in the store, and pointing an index at them. */
#define _GNU_SOURCE
#include <sys/mman.h>

#include "job.h"

#define SEEDS_TO_TRY 8
#define FULLEST_PART (HP_PART_SLOTS / 16 * 15)
#define LARGEST_CELL 128 /* 384 speeds up answers by a tenth at best, for a third more memory */
#define NO_CELLS 0xffffffffu /* equals no ref */
#define SLOT_SHIFT 4 /* while an index is built, a slot has 1 + a place in `made` for a ref */

static const struct hp_record *record_of(const struct hp_job *job, const struct made *made)
{
	return (const struct hp_record *)(job->records.items + 8ULL * made->at);
}

enum standing { INDEXED, CUT_OF_CHILD, HIDDEN };

/* Each zone is compiled as if it were alone. Here a zone below it takes its names over. */
static enum standing standing_of(const struct hp_store *store, const struct hp_record *record, u32 *child)
{
	struct name name = name_of(record);

	if ((*child = enclosing_row(store, name)) == row_of(record))
		return INDEXED;
	/* RFC 4035 section 3.1.4.1: DS belongs to the parent. */
	return record->marks & HP_RECORD_CUT && *child != NO_ROW && store->origins.items[*child].length == name.length &&
			       enclosing_row(store, parent_of(name)) == row_of(record) ? CUT_OF_CHILD : HIDDEN;
}

static u32 reserve(struct hp_job *job, u64 size)
{
	u32 failure, ref = reserve_table(job->store, size, &failure);

	if (!ref)
		fail(job, failure);
	return ref;
}

/* Leaves each record's standing in its `ref`. Returns how many are to be indexed. */
static u32 judge_records(struct hp_job *job, struct hp_index *index)
{
	struct hp_store *store = job->store;
	u32 count = 0, child;

	for (u64 row = 0; row < store->origins.count; row++)
		store->origins.items[row].is_held = true;
	for (const struct origin *each = store->origins.items; each < store->origins.items + store->origins.count; each++) {
		u32 above = enclosing_row(store, parent_of((struct name){ store->origin_names.items + each->name_at, each->length }));

		if (above != NO_ROW)
			store->origins.items[above].has_nested = true;
	}
	for (struct made *made = job->made.items; made < job->made.items + job->made.count; made++) {
		const struct hp_record *record = record_of(job, made);

		check_cancelled(job);
		made->ref = store->origins.items[row_of(record)].has_nested ? standing_of(store, record, &child) : INDEXED;
		if (made->ref == INDEXED) {
			note_name(index, name_of(record));
			store->mirrors += made->is_mirror;
			count++;
		}
	}
	return count;
}

static bool try_seed(struct hp_job *job, const struct hp_index *index, u64 *hashes, struct key *keys, u32 *ends)
{
	const struct made *made = job->made.items;
	volatile bool *cancelled = &job->progress->cancelled;

	memset(ends, 0, (index->parts + 1) * sizeof(*ends));
	for (u64 i = 0; i < job->made.count && !*cancelled; i++) {
		struct name name = name_of(record_of(job, &made[i]));

		hashes[i] = hash_bytes(name.wire, name.length, index->seed);
		ends[hash_part(hashes[i], index->parts) + 1] += made[i].ref == INDEXED;
	}
	for (u32 part = 0; part < index->parts; part++)
		ends[part + 1] += ends[part];
	for (u64 i = 0; i < job->made.count && !*cancelled; i++)
		if (made[i].ref == INDEXED)
			keys[ends[hash_part(hashes[i], index->parts)]++] = (struct key){ hashes[i], (i + 1) << SLOT_SHIFT };
	for (u32 part = 0, start = 0; part < index->parts; start = ends[part++])
		if (*cancelled || !place_part(job->store, index, part, keys + start, ends[part] - start))
			return false;
	return true;
}

static void build_index(struct hp_job *job, struct hp_index *index)
{
	struct hp_store *store = job->store;
	u64 *hashes = malloc((job->made.count + 1) * sizeof(*hashes));
	struct key *keys = malloc((store->names + 1ULL) * sizeof(*keys));
	u32 *ends = malloc((index->parts + 1) * sizeof(*ends)), failure = HP_FAILURE_MEMORY;

	store->buckets = calloc(index->parts, HP_PART_SLOTS);
	store->loads = calloc(index->parts, sizeof(*store->loads));
	store->is_part_apart = calloc(index->parts, sizeof(bool));
	if (hashes && keys && ends && store->buckets && store->loads && store->is_part_apart &&
	    make_room(store->parts_apart, index->parts)) {
		failure = HP_FAILURE_NO_SLOTS;
		for (u64 i = 1; i <= SEEDS_TO_TRY && failure; i++) {
			index->seed = hash_word(i, HASH_B, store->seed) | 1;
			failure = try_seed(job, index, hashes, keys, ends) ? HP_FAILURE_NONE : failure;
		}
	}
	free(hashes);
	free(keys);
	free(ends);
	check_cancelled(job);
	if (failure)
		fail(job, failure);
}

/*
 * In a large zone the slot and the record each miss the cache. Where most records are about one
 * size, each slot gets a cell, so that the processor can fetch a record while it waits for the slot.
 */
static u32 choose_cell_size(const struct hp_job *job, u64 slots)
{
	u64 counts[LARGEST_CELL / 32] = { 0 }, bytes[LARGEST_CELL / 32] = { 0 }, packed = 0, count = 0, inside = 0;

	for (const struct made *made = job->made.items; made < job->made.items + job->made.count; made++) {
		packed += round_up(made->size, HP_ALIGN);
		if (made->size <= LARGEST_CELL) {
			counts[(made->size - 1) / 32]++;
			bytes[(made->size - 1) / 32] += round_up(made->size, HP_ALIGN);
		}
	}
	for (u32 cell = 32; cell <= LARGEST_CELL; cell += 32) {
		u64 space = slots * cell + packed - (inside += bytes[cell / 32 - 1]);

		/* With fewer than three in four, the processor's guess costs more than it saves. */
		if ((count += counts[cell / 32 - 1]) * 4 >= job->made.count * 3)
			return space * 2 <= packed * 3 && space <= job->store->limits.size / 2 ? cell : 0;
	}
	return 0;
}

/* Returns the end of the last. */
static u64 place_records(struct hp_job *job, struct hp_index *index, u64 used)
{
	u32 *slots = (u32 *)(job->store->memory + index->slots), child;
	u64 count = (u64)index->parts * HP_PART_SLOTS;
	struct made *made = job->made.items;

	index->cell_size = choose_cell_size(job, count);
	index->cells = index->cell_size ? used = round_up(used, PAGE) : NO_CELLS;
	used += count * index->cell_size;
	for (u64 i = 0; index->cell_size && i < count; i++) {
		u64 cell = index->cells + i * index->cell_size;
		struct made *each = slots[i] ? &made[(slots[i] >> SLOT_SHIFT) - 1] : 0;

		if (each && each->size <= index->cell_size && !ends_its_chunk(cell, each->size))
			each->ref = cell;
	}
	for (struct made *each = made; each < made + job->made.count; each++) {
		enum standing standing = each->ref;

		if (each->ref >= HP_REACH)
			continue;
		each->ref = 0;
		if (standing == HIDDEN)
			continue;
		used = next_place(used, each->size);
		each->ref = used;
		used += each->size;
		if (standing == CUT_OF_CHILD) {
			standing_of(job->store, record_of(job, each), &child);
			rows_of(job->store, index)[child].cut = each->ref;
		}
	}
	check_cancelled(job);
	for (u64 i = 0; i < count; i++)
		if (slots[i])
			slots[i] = made[(slots[i] >> SLOT_SHIFT) - 1].ref | (slots[i] & SLOT_TAG_MASK);
	return used;
}

static bool keep_dependences(struct hp_job *job)
{
	struct hp_store *store = job->store;
	u64 from = store->dependences.count;

	if (!make_room(store->dependences, job->dependences.count))
		return false;
	for (const struct dependence *each = job->dependences.items; each < job->dependences.items + job->dependences.count; each++)
		if (job->made.items[each->ref].ref)
			store->dependences.items[store->dependences.count++] =
				(struct dependence){ each->fact, job->made.items[each->ref].ref, 0 };
	return link_dependences(store, from);
}

/* All of a new store but its records, which `hp_store_move` copies straight to where they stay. */
void lay_out(struct hp_job *job, u32 spare_names, u64 spare_bytes)
{
	struct hp_store *store = job->store;
	struct hp_index master = { 0 };
	u64 rows = store->row_capacity * sizeof(struct hp_zone_row), pilots, slots, used, capacity;
	u32 shadow, failure;

	store->names = judge_records(job, &master);
	master.parts = ((u64)store->names + spare_names) / store->limits.names_per_part + 2;
	pilots = master.parts * HP_PART_BUCKETS * sizeof(u16);
	slots = master.parts * HP_PART_SLOTS * sizeof(u32);
	master.pilots = reserve(job, pilots + slots + rows);
	master.slots = master.pilots + pilots;
	master.zones = master.slots + slots;
	build_index(job, &master);
	for (const struct made_row *made = job->rows.items; made < job->rows.items + job->rows.count; made++)
		rows_of(store, &master)[made->number] = made->row;
	shadow = reserve(job, pilots + slots + rows);
	job->shared_bytes = store->used;
	used = place_records(job, &master, store->used);
	memcpy(store->memory + shadow, store->memory + master.pilots, pilots + slots + rows);
	*index_at(store, store->master) = master;
	master.pilots = shadow;
	master.slots = master.pilots + pilots;
	master.zones = master.slots + slots;
	*index_at(store, store->shadow) = master;
	((struct hp_header *)store->memory)->live = store->master;

	if (used + HP_REACH > store->limits.size)
		fail(job, HP_FAILURE_TOO_LARGE);
	capacity = round_up(used + (used / 8 > spare_bytes ? used / 8 : spare_bytes), HP_CHUNK) + HP_CHUNK;
	if ((failure = resize_store(store, capacity < store->limits.size ? capacity : store->limits.size)))
		fail(job, failure);
	store->used = used;
	if (!keep_dependences(job))
		fail(job, HP_FAILURE_MEMORY);
	store->is_sealed = true;
}

u32 hp_store_move(struct hp_store *store, struct hp_job *job, u8 *memory)
{
	memcpy(memory, store->memory, job ? job->shared_bytes : store->used);
	for (u64 i = 0; job && i < job->made.count; i++) {
		const struct made *made = &job->made.items[i];

		if (__atomic_load_n(&job->progress->cancelled, __ATOMIC_RELAXED))
			return HP_FAILURE_CANCELLED;
		if (i + 8 < job->made.count)
			__builtin_prefetch(memory + made[8].ref, 1);
		if (made->ref)
			memcpy(memory + made->ref, record_of(job, made), made->size);
	}
	if (!store->is_moved)
		munmap(store->memory, store->capacity);
	store->memory = memory;
	store->is_moved = true;
	return HP_FAILURE_NONE;
}

/* Whether the records are sure of their space and their slots. */
static u32 check_room(struct hp_job *job)
{
	struct hp_store *store = job->store;
	const struct hp_index *index = index_at(store, store->shadow);
	const struct made *end = job->made.items + job->made.count;
	u32 failure = HP_FAILURE_NONE;
	u64 used = store->used;

	for (struct made *made = job->made.items; made < end; made++) {
		struct name name = name_of(record_of(job, made));

		made->ref = 0;
		if (!made->size)
			continue;
		used = next_place(used, made->size) + made->size;
		if (!failure && !find_record(store, index, name)) {
			made->ref = 1 + hash_part(hash_bytes(name.wire, name.length, index->seed), index->parts);
			failure = ++store->loads[made->ref - 1] > FULLEST_PART ? HP_FAILURE_NO_SLOTS : failure;
		}
	}
	for (struct made *made = job->made.items; made < end; made++)
		if (made->ref)
			store->loads[made->ref - 1]--;
	if (!make_room(store->rows_apart, job->rows.count + 2 * job->made.count))
		return HP_FAILURE_MEMORY;
	return used > store->capacity ? HP_FAILURE_NO_SPACE : failure;
}

static struct hp_zone_row *staged_row(struct hp_store *store, u32 number)
{
	store->rows_apart.items[store->rows_apart.count++] = number;
	return &rows_of(store, index_at(store, store->shadow))[number];
}

/* Takes the zone's record for the name out of service, whichever its standing. */
static void withdraw(struct hp_store *store, u32 row, struct name name)
{
	const struct hp_index *index = index_at(store, store->shadow);
	u32 ref = find_record(store, index, name), child = find_row(store, name);

	if (ref && row_of(record_at(store, ref)) == row)
		set_record(store, name, 0);
	if (child != NO_ROW && (ref = rows_of(store, index)[child].cut) && row_of(record_at(store, ref)) == row)
		staged_row(store, child)->cut = 0;
}

static bool stage_records(struct hp_job *job)
{
	struct hp_store *store = job->store;
	const struct made *end = job->made.items + job->made.count;
	u32 child;

	for (const struct made_row *made = job->rows.items; made < job->rows.items + job->rows.count; made++) {
		struct hp_zone_row *row = staged_row(store, made->number);

		memcpy(row, &made->row, __builtin_offsetof(struct hp_zone_row, cut));
		store->origins.items[made->number].is_held = made->is_held;
	}
	for (struct made *made = job->made.items; made < end; made++) {
		const struct hp_record *record = record_of(job, made);

		made->ref = made->size ? standing_of(store, record, &child) : HIDDEN;
		store->mirrors -= made->is_mirror && !made->size;
		if (made->ref != INDEXED)
			withdraw(store, row_of(record), name_of(record));
	}
	for (struct made *made = job->made.items; made < end; made++) {
		const struct hp_record *record = record_of(job, made);
		enum standing standing = made->ref;

		if (!(made->ref = standing == HIDDEN ? 0 : next_place(store->used, made->size)))
			continue;
		memcpy(store->memory + made->ref, record, made->size);
		store->used = made->ref + made->size;
		store->mirrors += made->is_mirror;
		if (standing == CUT_OF_CHILD)
			staged_row(store, find_row(store, name_of(record)))->cut = made->ref;
		else if (!set_record(store, name_of(record), made->ref))
			return false;
	}
	return keep_dependences(job);
}

u32 hp_job_stage(struct hp_job *job)
{
	struct hp_store *store = job->store;
	u32 failure = HP_FAILURE_NO_SLOTS;

	pthread_mutex_lock(&store->lock);
	if (!store->is_spent) {
		catch_up(store);
		if (!(failure = check_room(job)) && (store->is_spent = !stage_records(job)))
			failure = HP_FAILURE_NO_SLOTS;
	}
	pthread_mutex_unlock(&store->lock);
	return failure;
}
