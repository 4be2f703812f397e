/* From two versions of a zone to the names whose records must be written again. */
#include "job.h"

#define KEY_BLOCK (16 << 10)
#define MOST_TOUCHES 16 /* for each name that a patch may have */

static u8 *key_room(struct hp_job *job)
{
	if (job->key_room < HP_MAX_KEY) {
		u8 **block = append(job, job->key_blocks, 1);

		if (!(*block = malloc(KEY_BLOCK)))
			fail(job, HP_FAILURE_MEMORY);
		job->key_room = KEY_BLOCK;
	}
	return job->key_blocks.items[job->key_blocks.count - 1] + KEY_BLOCK - job->key_room;
}

static int by_key(const void *a, const void *b)
{
	const struct sorted_key *left = a, *right = b;

	return compare_keys(left->bytes, left->length, right->bytes, right->length);
}

static void settle_touched(struct hp_job *job)
{
	struct sorted_key *keys = job->touched.items;
	u64 count = 0;

	if (job->touched.count)
		qsort(keys, job->touched.count, sizeof(*keys), by_key);
	for (u64 i = 0; i < job->touched.count; i++)
		if (!count || by_key(&keys[count - 1], &keys[i]))
			keys[count++] = keys[i];
	job->touched.count = count;
	if (job->made.count + count > job->store->limits.patched_names)
		fail(job, HP_FAILURE_TOO_MANY_NAMES);
}

/* `key` outlasts the job. */
static void touch_key(struct hp_job *job, const u8 *key, u32 length)
{
	if (++job->touches > (u64)MOST_TOUCHES * job->store->limits.patched_names)
		fail(job, HP_FAILURE_TOO_MANY_NAMES);
	*append(job, job->touched, 1) = (struct sorted_key){ key, length };
	if (job->touched.count > 2ULL * job->store->limits.patched_names)
		settle_touched(job);
}

static struct sorted_key touch(struct hp_job *job, struct name name)
{
	u8 *key = key_room(job);
	u32 length = key_of_name(name.wire, key);

	job->key_room -= length;
	touch_key(job, key, length);
	return (struct sorted_key){ key, length };
}

/* The next record of the zone that depends on the fact. A record in service never changes. */
static const struct hp_record *dependent_of(struct hp_job *job, u32 fact, u32 *after)
{
	u32 ref;

	lock_store(job);
	do
		ref = next_dependent(job->store, fact, after);
	while (ref && row_of(record_at(job->store, ref)) != job->view->row);
	unlock_store(job);
	return ref ? record_at(job->store, ref) : 0;
}

static void touch_dependents(struct hp_job *job, enum fact kind, const u8 *bytes, u32 length)
{
	u32 fact = fact_of(job->store, job->view->row, kind, bytes, length), after = 0;

	for (const struct hp_record *record; (record = dependent_of(job, fact, &after));)
		touch(job, name_of(record));
}

static bool touch_visited(struct hp_job *job, struct name name, struct node node, void *context)
{
	(void)node, (void)context;
	touch(job, name);
	if (job->is_patching)
		touch_dependents(job, FACT_NODE, name.wire, name.length);
	return true;
}

static void touch_subtree(struct hp_job *job, struct name top)
{
	for (job->view = job->versions; job->view < job->versions + 2; job->view++)
		visit_names(job, top, touch_visited, 0);
	job->view = &job->versions[1];
}

/* What every record of a zone depends on. */
static bool same_character(struct hp_job *job, const struct view *a, const struct view *b)
{
	return a->soa && b->soa && a->is_signed == b->is_signed && a->chain == b->chain &&
	       !find_set(job, a->apex, DNAME, 0) == !find_set(job, b->apex, DNAME, 0) &&
	       !a->apex_link.key == !b->apex_link.key &&
	       (a->chain != NSEC3_CHAIN ||
		(a->hashing[2] == b->hashing[2] && !memcmp(a->hashing, b->hashing, 3 + a->hashing[2])));
}

static bool same_set(const struct set *a, const struct set *b)
{
	s64 size = a ? end_of_set(a) - (const u8 *)a : 0;

	return !a || !b ? a == b : size == end_of_set(b) - (const u8 *)b && !memcmp(a, b, size);
}

/* Takes the node's next set that is not the SOA or its signatures. Null at the end. */
static const struct set *take_data(struct node *node)
{
	while (node->sets < node->end) {
		const struct set *set = (const void *)node->sets;

		node->sets = end_of_set(set);
		if (set->type != SOA && set->covers != SOA)
			return set;
	}
	return 0;
}

static bool same_data(struct node a, struct node b)
{
	const struct set *set;

	while (same_set(set = take_data(&a), take_data(&b)))
		if (!set)
			return true;
	return false;
}

/* A new link takes over part of the gap that the one before it covered. */
static void link_changed(struct hp_job *job, const struct row *row)
{
	struct row link;

	job->view = &job->versions[0];
	link = link_at_or_before(job, row->key, row->key_length);
	job->view = &job->versions[1];
	/* Changes come in order, so all that fall in one gap come together. */
	if (link.key && link.key != job->touched_link)
		touch_dependents(job, FACT_LINK, link.key, link.key_length);
	job->touched_link = link.key;
}

static bool existence_differs(struct hp_job *job, struct name name)
{
	bool existed;

	job->view = &job->versions[0];
	existed = find_node(job, name).exists;
	job->view = &job->versions[1];
	return existed != find_node(job, name).exists;
}

/* The name of `key`, and those above it that are not also above `previous`. */
static void touch_ancestry(struct hp_job *job, struct name name, struct sorted_key key,
			   const struct row *previous)
{
	for (; !previous || !starts_with(previous, key.bytes, key.length); name = parent_of(name)) {
		touch_key(job, key.bytes, key.length);
		touch_dependents(job, FACT_SUBTREE, name.wire, name.length);
		if (name.length == job->view->origin.length)
			return;
		if (existence_differs(job, name))
			touch_dependents(job, FACT_NODE, name.wire, name.length);
		for (key.length--; key.length && key.bytes[key.length - 1];)
			key.length--;
	}
}

static void node_changed(struct hp_job *job, const struct row *before, const struct row *after,
			 const struct row *previous)
{
	struct node old = node_of_row(before), new = node_of_row(after);
	u8 wire[MAX_NAME + 1];
	struct name name = { wire, name_of_key(after->key, after->key_length, wire) };
	bool is_apex = name.length == job->view->origin.length;

	touch_ancestry(job, name, (struct sorted_key){ after->key, after->key_length }, previous);
	if (is_apex)
		touch_dependents(job, FACT_SERIAL, name.wire, name.length);
	if (!is_apex || !same_data(old, new))
		touch_dependents(job, FACT_NODE, name.wire, name.length);
	if (job->view->chain == NSEC_CHAIN &&
	    !(same_set(find_set(job, old, NSEC, 0), find_set(job, new, NSEC, 0)) &&
	      same_set(find_set(job, old, RRSIG, NSEC), find_set(job, new, RRSIG, NSEC))))
		link_changed(job, after);
	if (!is_apex && (!find_set(job, old, NS, 0) != !find_set(job, new, NS, 0) ||
			 !find_set(job, old, DNAME, 0) != !find_set(job, new, DNAME, 0)))
		touch_subtree(job, name);
}

static void compare_table(struct hp_job *job, bool hashed)
{
	const struct view *versions = job->versions;
	struct row before, after, previous;
	struct differences walk;

	differences_start(&walk, hashed ? &versions[0].hashed : &versions[0].names,
			  hashed ? &versions[1].hashed : &versions[1].names);
	for (bool is_first = true; differences_next(&walk, &before, &after); previous = after, is_first = false) {
		check_cancelled(job);
		*append(job, job->changed[hashed], 1) = (struct sorted_key){ after.key, after.key_length };
		if (job->changed[hashed].count > job->store->limits.patched_names)
			fail(job, HP_FAILURE_TOO_MANY_NAMES);
		if (hashed)
			link_changed(job, &after);
		else
			node_changed(job, &before, &after, is_first ? 0 : &previous);
	}
}

static void write_touched(struct hp_job *job, struct name name)
{
	const struct view *view = job->view;
	u32 fact = fact_of(job->store, view->row, FACT_MIRROR, name.wire, name.length), after = 0;
	struct place place = locate(job, name);

	for (const struct hp_record *record; (record = dependent_of(job, fact, &after));) {
		struct name mirror = name_of(record);

		/* Its fact may only have the same hash. */
		if (mirror.length > name.length && is_within(mirror, name) && job->versions[0].is_held) {
			struct place old;

			job->view = &job->versions[0];
			old = locate(job, mirror);
			if (old.reach == REDIRECTED && old.name.length == name.length) {
				withdraw_name(job, mirror, true);
				job->mirrors_left++;
			}
			job->view = &job->versions[1];
		}
	}
	if (view->is_held && place.name.length == name.length &&
	    (view->soa || name.length == view->origin.length)) {
		place.name = name;
		write_name(job, place);
	} else {
		withdraw_name(job, name, false);
	}
}

/* `subtrees` are where other zones come or go, which hide this one's names. */
void write_changes(struct hp_job *job, const u8 *const *subtrees, u32 count)
{
	const struct view *view = job->view;
	u8 wire[MAX_NAME + 1];

	job->touched.count = job->changed[0].count = job->changed[1].count = 0;
	job->touched_link = 0;
	if ((job->is_patching = same_character(job, &job->versions[0], view))) {
		compare_table(job, false);
		if (view->chain == NSEC3_CHAIN)
			compare_table(job, true);
		for (u32 i = 0; i < count; i++) {
			struct name top = { subtrees[i], name_length(subtrees[i]) };

			touch_ancestry(job, top, touch(job, top), 0);
			touch_subtree(job, top);
		}
	} else {
		touch(job, view->origin);
		touch_subtree(job, view->origin);
	}
	settle_touched(job);
	write_row(job);
	for (u64 i = 0; i < job->touched.count; i++) {
		const struct sorted_key *key = &job->touched.items[i];

		check_cancelled(job);
		write_touched(job, (struct name){ wire, name_of_key(key->bytes, key->length, wire) });
	}
}
