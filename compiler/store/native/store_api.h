/* Building and patching a store, as image.py drives it. */
#pragma once
#include <stdbool.h>

#include "layout_api.h"

struct hp_store;
struct hp_job; /* the records for some zones, between compiling them and serving them */

enum hp_failure {
	HP_FAILURE_NONE,
	HP_FAILURE_CANCELLED,
	HP_FAILURE_MEMORY,
	HP_FAILURE_TOO_LARGE, /* for any store */
	HP_FAILURE_NO_SPACE,
	HP_FAILURE_NO_SLOTS,
	HP_FAILURE_NO_ROWS,
	HP_FAILURE_TOO_MANY_NAMES, /* a fresh store is quicker */
};

/* Another thread may read and write this while a job runs. */
struct hp_progress {
	u64 rows;
	bool cancelled;
};

struct hp_limits {
	u64 size; /* of the store */
	u32 names_per_part;
	u32 mirrors, mirrors_in_all; /* names copied below one DNAME, and below all of them */
	u32 patched_names;
};

struct hp_usage {
	u64 used, capacity, index_size;
	u32 names, parts;
};

/* Each returns null when out of memory. */
QUICK struct hp_store *hp_store_new(const struct hp_limits *limits, u64 seed, u32 rows);
QUICK struct hp_job *hp_job_new(struct hp_store *store, struct hp_progress *progress);
void hp_store_free(struct hp_store *store);
QUICK void hp_job_free(struct hp_job *job);
QUICK void hp_store_usage(const struct hp_store *store, struct hp_usage *usage);

/*
 * A job is told its zones in two flat lists, which must outlast it. For each zone, `buffers` has
 * the origin, and `numbers` the count of subtrees to write again, whose names come next in
 * `buffers`. Then come the version in the store and the new one. A version is 0 if there is none;
 * else it is 1 and two tables. A table is its count of runs and, for each, the count of rows in
 * `numbers` and the data and offsets in `buffers`.
 *
 * These return an hp_failure. `hp_job_build` fills a new store, with room for so many more names
 * and bytes. `hp_job_compile` may run beside other jobs on a store that is being served.
 */
u32 hp_job_build(struct hp_job *job, u32 zones, const void *buffers, const u32 *numbers,
		 u32 spare_names, u64 spare_bytes);
u32 hp_job_compile(struct hp_job *job, u32 zones, const void *buffers, const u32 *numbers);

/* Copies the store to zeroed memory of its capacity. The first time takes the job that built it. */
u32 hp_store_move(struct hp_store *store, struct hp_job *job, u8 *memory);

/* Points the shadow index at a compiled job's records. No reader may be in the shadow. */
u32 hp_job_stage(struct hp_job *job);
QUICK u32 hp_store_flip(struct hp_store *store);

/* Takes effect at once. 0 is no deadline. */
void hp_store_set_deadline(struct hp_store *store, const u8 *origin, u32 when);
