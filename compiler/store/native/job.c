/* A job's life: taking in its zones, and what all of its stages need. */
#include "job.h"

#define ALWAYS_ALLOWED (64 << 10)

struct hp_job *hp_job_new(struct hp_store *store, struct hp_progress *progress)
{
	struct hp_job *job = malloc(sizeof(*job));

	if (!job)
		return 0;
	/* Most jobs are small, so the large parts are cleared only as far as they must be. */
	memset(job, 0, __builtin_offsetof(struct hp_job, draft));
	memset(&job->rows_passed, 0, (u8 *)job->nodes - (u8 *)&job->rows_passed);
	job->store = store;
	job->progress = progress;
	for (int i = 0; i < 2; i++) {
		struct compressor *c = &job->compressors[i];

		c->message = job->messages[i];
		c->pointers = job->pointers[i];
		c->folds = true;
		c->target_count = 0;
		memset(c->slots, 0, sizeof(c->slots));
	}
	return job;
}

void hp_job_free(struct hp_job *job)
{
	void *owned[] = { job->pool.slots, job->records.items, job->made.items, job->rows.items,
			  job->dependences.items, job->changed[0].items, job->changed[1].items,
			  job->touched.items, job->key_blocks.items, job->links.items, job->findings };

	for (u64 i = 0; i < job->key_blocks.count; i++)
		free(job->key_blocks.items[i]);
	for (u32 i = 0; i < sizeof(owned) / sizeof(*owned); i++)
		free(owned[i]);
	free(job);
}

void fail(struct hp_job *job, enum hp_failure failure)
{
	longjmp(job->escape, failure);
}

void lock_store(struct hp_job *job)
{
	if (job->store->is_sealed)
		pthread_mutex_lock(&job->store->lock);
}

void unlock_store(struct hp_job *job)
{
	if (job->store->is_sealed)
		pthread_mutex_unlock(&job->store->lock);
}

static u32 share_in(struct hp_job *job, struct pool *pool, const void *bytes, u32 size, enum placing placing)
{
	u32 failure = HP_FAILURE_NO_SPACE, ref;
	u64 taken;

	lock_store(job);
	taken = job->store->used;
	ref = pooled_ref(job->store, pool, bytes, size, placing, &failure);
	taken = job->store->used - taken;
	unlock_store(job);
	if (!ref)
		fail(job, failure);
	if (taken > job->allowance)
		fail(job, HP_FAILURE_NO_SPACE);
	job->allowance -= taken;
	return ref;
}

/* The ref of an object with these bytes, which this job writes once. */
u32 share(struct hp_job *job, const void *bytes, u32 size, enum placing placing)
{
	return share_in(job, &job->pool, bytes, size, placing);
}

/* Likewise among all jobs, at a cost in memory: for shapes, and for proofs, which are told apart by ref. */
u32 share_for_good(struct hp_job *job, const void *bytes, u32 size, enum placing placing)
{
	return share_in(job, &job->store->pool, bytes, size, placing);
}

void depend(struct hp_job *job, enum fact kind, const u8 *bytes, u32 length)
{
	u32 fact;

	if (!job->subject.wire)
		return;
	fact = fact_of(job->store, job->view->row, kind, bytes, length);
	if (job->recent[fact % RECENT_FACTS].fact == fact &&
	    job->recent[fact % RECENT_FACTS].subject_number == job->subject_number + 1)
		return;
	job->recent[fact % RECENT_FACTS].fact = fact;
	job->recent[fact % RECENT_FACTS].subject_number = job->subject_number + 1;
	*append(job, job->dependences, 1) = (struct dependence){ fact, job->subject_number, 0 };
}

void depend_on_name(struct hp_job *job, enum fact kind, struct name name)
{
	if (job->subject.wire && !is_within(name, job->subject))
		depend(job, kind, name.wire, name.length);
}

struct input {
	const u8 *const *buffers;
	const u32 *numbers;
};

static void read_table(struct input *in, struct hp_table *table)
{
	table->count = *in->numbers++;
	for (u32 i = 0; i < table->count; i++, in->buffers += 2)
		table->runs[i] = (struct hp_run){ in->buffers[0], (const u32 *)in->buffers[1], *in->numbers++ };
}

static void read_version(struct hp_job *job, struct input *in, struct view *view, struct name origin, u32 row)
{
	view->origin = origin;
	view->row = row;
	view->names.count = view->hashed.count = 0;
	if ((view->is_held = *in->numbers++)) {
		read_table(in, &view->names);
		read_table(in, &view->hashed);
	}
	open_view(job, view);
}

static bool write_visited(struct hp_job *job, struct name name, struct node node, void *context)
{
	bool is_cut = name.length > job->view->origin.length && find_set(job, node, NS, 0);

	(void)context;
	write_name(job, (struct place){ is_cut ? CUT : EXACT, name, node });
	return true;
}

static void write_zones(struct hp_job *job, u32 zones, struct input in)
{
	struct hp_store *store = job->store;

	while (zones--) {
		struct name origin = { *in.buffers, name_length(*in.buffers) };
		const u8 *const *subtrees = in.buffers + 1;
		u32 count = *in.numbers++, failure = 0, row;

		in.buffers = subtrees + count;
		lock_store(job);
		row = claim_row(store, origin, &failure);
		unlock_store(job);
		if (row == NO_ROW)
			fail(job, failure);
		read_version(job, &in, &job->versions[0], origin, row);
		read_version(job, &in, &job->versions[1], origin, row);
		if (store->is_sealed) {
			write_changes(job, subtrees, count);
			continue;
		}
		write_row(job);
		if (job->view->soa)
			visit_names(job, origin, write_visited, 0);
		else
			write_name(job, locate(job, origin));
	}
}

u32 hp_job_build(struct hp_job *job, u32 zones, const void *buffers, const u32 *numbers,
		 u32 spare_names, u64 spare_bytes)
{
	u32 failure = setjmp(job->escape);

	if (failure)
		return failure;
	job->allowance = -1;
	job->mirrors_left = job->store->limits.mirrors_in_all;
	write_zones(job, zones, (struct input){ buffers, numbers });
	lay_out(job, spare_names, spare_bytes);
	return HP_FAILURE_NONE;
}

u32 hp_job_compile(struct hp_job *job, u32 zones, const void *buffers, const u32 *numbers)
{
	struct hp_store *store = job->store;
	u32 failure = setjmp(job->escape);

	if (failure)
		return failure;
	lock_store(job);
	/* A large change must leave room for the small ones that come while a new store is built. */
	job->allowance = (store->capacity - store->used) / 4 * 3 + ALWAYS_ALLOWED;
	job->mirrors_left = (s64)store->limits.mirrors_in_all - store->mirrors;
	unlock_store(job);
	write_zones(job, zones, (struct input){ buffers, numbers });
	return HP_FAILURE_NONE;
}
