/* Looking names up in one version of a zone, and visiting those that queries can reach. */
#include "job.h"

#define LARGE_NODE 1024 /* bytes */
#define FINDING_BITS 12
#define FINDINGS (1 << FINDING_BITS)

/* Any number of aliases may lead to one large node, so each search in it is made once. */
struct finding {
	const u8 *start, *found;
	u64 rank;
};

const u8 *end_of_set(const struct set *set)
{
	const u8 *at = set->records;

	for (u32 left = set->count; left; left--)
		at += 2 + AT16(at);
	return at;
}

INLINE const u8 *seek_set(struct node node, u64 rank)
{
	while (node.sets < node.end && rank_of((const void *)node.sets) < rank)
		node.sets = end_of_set((const void *)node.sets);
	return node.sets;
}

static __attribute__((noinline)) const u8 *recall_set(struct hp_job *job, struct node node, u64 rank)
{
	u32 slot = ((u64)node.sets * HASH_A + rank) * HASH_B >> (64 - FINDING_BITS);

	if (!job->findings || job->finding_count == FINDINGS / 2) {
		free(job->findings);
		job->finding_count = 0;
		if (!(job->findings = calloc(FINDINGS, sizeof(*job->findings))))
			fail(job, HP_FAILURE_MEMORY);
	}
	for (; job->findings[slot].start; slot = (slot + 1) % FINDINGS)
		if (job->findings[slot].start == node.sets && job->findings[slot].rank == rank)
			return job->findings[slot].found;
	job->finding_count++;
	job->findings[slot] = (struct finding){ node.sets, seek_set(node, rank), rank };
	return job->findings[slot].found;
}

INLINE const u8 *first_set_from(struct hp_job *job, struct node node, u32 type, u16 covers)
{
	u64 rank = (u64)type << 16 | covers;

	return likely(node.end - node.sets < LARGE_NODE) ? seek_set(node, rank) : recall_set(job, node, rank);
}

/* The node without the sets that sort before these. */
struct node sets_from(struct hp_job *job, struct node node, u32 type, u16 covers)
{
	node.sets = first_set_from(job, node, type, covers);
	return node;
}

const struct set *find_set(struct hp_job *job, struct node node, u16 type, u16 covers)
{
	const struct set *set = (const void *)first_set_from(job, node, type, covers);

	return (const u8 *)set < node.end && set->type == type && set->covers == covers ? set : 0;
}

struct node node_of_row(const struct row *row)
{
	return (struct node){ .sets = row->node, .end = row->end, .exists = true };
}

/* `next` is the first row after the name's own, if there is one. */
static void note_children(struct node *node, const struct row *next, const u8 *key, u32 length)
{
	if (next && starts_with(next, key, length)) {
		node->exists = node->has_children = true;
		node->may_have_wildcard = next->key[length] <= '*';
	}
}

static struct node search_node(const struct view *view, struct name name)
{
	u8 key[HP_MAX_KEY];
	u32 length = key_of_name(name.wire, key);
	struct node node = { 0 };
	struct cursor cursor;
	struct row row;
	bool has_row;

	table_seek(&cursor, &view->names, key, length);
	has_row = table_next(&cursor, &row);
	if (has_row && row.key_length == length && starts_with(&row, key, length)) {
		node = node_of_row(&row);
		has_row = table_next(&cursor, &row);
	}
	note_children(&node, has_row ? &row : 0, key, length);
	return node;
}

/* Whatever lies above the name. Empty non-terminals exist. */
struct node find_node(struct hp_job *job, struct name name)
{
	const struct view *view = job->view;
	struct cached_node *cached;
	u32 slot;

	if (name.length == view->origin.length)
		return view->apex;
	if (!memcmp(name.wire, STAND_IN, 2))
		return (struct node){ 0 };
	slot = (hash_bytes(name.wire, name.length, HASH_A) >> 32) % CACHED_NODES;
	cached = &job->nodes[slot];
	if (job->node_views[slot] != view->number ||
	    !same_name(name, (struct name){ cached->wire, cached->length })) {
		job->node_views[slot] = view->number;
		cached->length = name.length;
		cached->node = search_node(view, name);
		memcpy(cached->wire, name.wire, name.length);
	}
	return cached->node;
}

/* One step down, to `next`. Returns whether the walk may go on. */
static bool descend(struct hp_job *job, struct place *place, struct name next)
{
	struct node node;

	if (place->reach == CUT)
		return false;
	if (find_set(job, place->node, DNAME, 0)) {
		place->reach = REDIRECTED;
		return false;
	}
	if (!place->node.has_children || !(node = find_node(job, next)).exists) {
		place->reach = MISSING;
		depend_on_name(job, FACT_NODE, next);
		return false;
	}
	*place = (struct place){ find_set(job, node, NS, 0) ? CUT : EXACT, next, node };
	return true;
}

/*
 * `name` is within the zone. Only where the walk ends is noted: a cut or a DNAME that comes or goes
 * on the way counts as a change to every name below it.
 */
struct place locate(struct hp_job *job, struct name name)
{
	const struct view *view = job->view;
	const struct place *here = &job->draft.here;
	struct place place = { EXACT, view->origin, view->apex };
	u8 starts[MAX_NAME / 2 + 1];
	u32 count = 0, at = 0;

	if (job->subject.wire && is_within(name, here->name))
		place = *here;
	for (; name.length - at > place.name.length; at += name.wire[at] + 1)
		starts[count++] = at;
	while (count-- && descend(job, &place,
				  (struct name){ name.wire + starts[count], name.length - starts[count] }))
		;
	if (place.reach != MISSING || place.name.length > view->origin.length)
		depend_on_name(job, FACT_NODE, place.name);
	return place;
}

/* RFC 5155 section 4.1.2. Parameters may be published before their chain, or outlast it. */
static bool find_hashing(struct hp_job *job, struct view *view)
{
	const struct set *parameters = find_set(job, view->apex, NSEC3PARAM, 0);
	const u8 *record = parameters ? parameters->records : 0;

	for (u32 left = parameters ? parameters->count : 0; left; left--, record += 2 + AT16(record)) {
		u8 key[KEY_ROOM];
		struct row row;

		view->hashing = record + 4;
		if (record[2] == 1 && !record[3] &&
		    table_get(&view->hashed, key, hashed_key(job, view->origin, key), &row) &&
		    find_set(job, node_of_row(&row), NSEC3, 0)) {
			view->chain = NSEC3_CHAIN;
			if (is_link(job, &row))
				view->apex_link = row;
			return true;
		}
	}
	return false;
}

/* Its origin and tables are set. It becomes the job's view. */
void open_view(struct hp_job *job, struct view *view)
{
	job->view = view;
	job->rows_passed = 0;
	view->number = ++job->views;
	view->top_length = key_of_name(view->origin.wire, view->top);
	view->apex = search_node(view, view->origin);
	view->soa = find_set(job, view->apex, SOA, 0);
	view->is_signed = view->soa && find_set(job, view->apex, RRSIG, SOA);
	view->chain = NO_CHAIN;
	view->apex_link.key = 0;
	if (view->is_signed && !find_hashing(job, view) && find_set(job, view->apex, NSEC, 0))
		view->chain = NSEC_CHAIN;
}

static bool hides_children(struct hp_job *job, struct node node, bool is_apex)
{
	return find_set(job, node, DNAME, 0) || (!is_apex && find_set(job, node, NS, 0));
}

/*
 * `top` and the names below it in canonical order, whatever lies above it: empty non-terminals too,
 * and not what a cut or a DNAME hides. It ends early if `visit` returns false.
 */
void visit_names(struct hp_job *job, struct name top, visitor *visit, void *context)
{
	const struct view *view = job->view;
	u8 key[KEY_ROOM], past[KEY_ROOM], wire[MAX_NAME + 1];
	u32 top_length = key_of_name(top.wire, key);
	struct row row, next, previous = { 0 };
	struct cursor cursor;
	bool has_next;

	table_seek(&cursor, &view->names, key, top_length);
	for (has_next = table_next(&cursor, &next); has_next && starts_with(&next, key, top_length);
	     previous = row) {
		u32 length = name_of_key(next.key, next.key_length, wire), count = 0, end = top_length, seen = 0;
		u8 starts[MAX_NAME / 2 + 1];
		struct node node;

		row = next;
		has_next = table_next(&cursor, &next);
		check_cancelled(job);
		__atomic_store_n(&job->progress->rows, job->progress->rows + 1, __ATOMIC_RELAXED);
		for (u32 at = 0; length - at >= top.length; at += wire[at] + 1)
			starts[count++] = at;
		while (seen < previous.key_length && seen < row.key_length && previous.key[seen] == row.key[seen])
			seen++;
		for (; --count; end += strlen((const char *)row.key + end) + 1) {
			node = (struct node){ .exists = true, .has_children = true,
					      .may_have_wildcard = row.key[end] <= '*' };
			if ((!previous.key || end > seen) &&
			    !visit(job, (struct name){ wire + starts[count], length - starts[count] },
				   node, context))
				return;
		}
		node = node_of_row(&row);
		note_children(&node, has_next ? &next : 0, row.key, row.key_length);
		if (!visit(job, (struct name){ wire, length }, node, context))
			return;
		if (node.has_children && hides_children(job, node, row.key_length == view->top_length)) {
			memcpy(past, row.key, row.key_length);
			memset(past + row.key_length, 0xff, PAST_THE_END);
			table_skip_to(&cursor, past, row.key_length + PAST_THE_END);
			has_next = table_next(&cursor, &next);
		}
	}
}
