/* Applying a spool of additions and deletions, one owner at a time, in the order they came. */
#include <stdlib.h>

#include "canonical.h"
#include "edit.h"
#include "node.h"

#define SLICE 400000 /* items sorted; a record applied counts as RECORD_COST of them */
#define RECORD_COST 8
#define FEW 12 /* more than this are left to qsort */

/* A record that the owner has, or one step's addition or deletion of it. */
struct event {
	struct member member; /* with the record's own TTL */
	const struct hp_spooled *step; /* 0 for one that it has; else later ones lie higher */
	bool capitals; /* in names that fold */
};

struct applying {
	struct hp_edit *edit;
	struct cursor cursors[HP_WHICH_COUNT];
	const struct owner *owner;
	struct row rows[HP_WHICH_COUNT]; /* what it had */
	u64 starts[HP_WHICH_COUNT]; /* of its new rows */
};

static bool add_event(struct hp_buffer *events, const struct member *member, const struct hp_spooled *step)
{
	struct event event = { *member, step, has_capitals(member->kind >> 16, member->data, member->length) };

	return buffer_add(events, &event, sizeof(event));
}

/* Zero for events of one record. A zone has one SOA record, whatever its data. */
static int compare_identities(const struct event *left, const struct event *right)
{
	const struct member *a = &left->member, *b = &right->member;

	if (a->kind == b->kind && a->kind >> 16 == SOA)
		return 0;
	if (a->kind == b->kind && (left->capitals || right->capitals))
		return compare_folded(a->kind >> 16, a->data, a->length, b->data, b->length);
	return compare_members(a, b);
}

static int by_identity_and_age(const void *left, const void *right)
{
	const struct event *a = left, *b = right;
	size_t a_age = (size_t)a->step, b_age = (size_t)b->step;

	return compare_identities(a, b) ?: (a_age > b_age) - (a_age < b_age);
}

static int by_stored_order(const void *left, const void *right)
{
	return compare_members(left, right);
}

INLINE void sort_events(struct event *events, u64 count, int (*order)(const void *, const void *))
{
	if (count > FEW)
		return qsort(events, count, sizeof(*events), order);
	for (struct event *next = events + 1; next < events + count; next++) {
		struct event event = *next, *at = next;

		for (; at > events && order(at - 1, &event) > 0; at--)
			*at = at[-1];
		*at = event;
	}
}

static bool list_held(struct applying *work, const struct row *row)
{
	struct members walk = members_of(row), own = members_of(work->rows + HP_WHICH_TTLS);
	const struct member *higher = next_member(&own);

	for (const struct member *held; (held = next_member(&walk));) {
		struct member member = *held;

		while (higher && compare_members(higher, held) < 0)
			higher = next_member(&own);
		if (higher && !compare_members(higher, held))
			member.ttl = higher->ttl;
		if (!add_event(&work->edit->spool.node, &member, 0))
			return false;
	}
	return true;
}

/* Lists the next owner's events in `spool.node`. */
static bool list_events(struct applying *work)
{
	struct hp_spool *spool = &work->edit->spool;
	const struct item *items = (const struct item *)spool->items.data;
	const struct owner *name = work->owner = items[spool->packed].owner, *owner;

	spool->node.used = 0;
	for (u32 which = 0; which < HP_WHICH_COUNT; which++)
		table_find(work->cursors + which, name->key, name->key_length, work->rows + which);
	if (!list_held(work, work->rows + HP_WHICH_NAMES) || !list_held(work, work->rows + HP_WHICH_HASHED))
		return false;
	for (; spool->packed < spool->owners && has_key(owner = items[spool->packed].owner, name->key, name->key_length);
	     spool->packed++) {
		const struct hp_spooled *step = first_record(owner);

		if (spool->owners - spool->packed > 8)
			__builtin_prefetch(items[spool->packed + 8].owner);
		for (u32 left = owner->count; left; left--, step = next_record(step)) {
			u32 covers = step->type == RRSIG ? swap16(AT16(step->rdata)) : 0;
			struct member member = { step->rdata, (u32)step->type << 16 | covers, step->ttl, step->length };

			if (!add_event(&spool->node, &member, step))
				return false;
		}
	}
	return true;
}

static enum hp_editing stop_at(struct applying *work, const struct event *event, enum hp_editing cause)
{
	name_of_key(work->owner->key, work->owner->key_length, work->edit->name);
	work->edit->type = event->member.kind >> 16;
	return cause;
}

/* Leaves the records that remain, in stored order, and their number in `*count`. */
static enum hp_editing play_events(struct applying *work, struct event *events, u64 *count)
{
	bool whole = !work->edit->base[HP_WHICH_NAMES].count, folded = false;
	struct event *end = events; /* of those that remain so far */

	sort_events(events, *count, by_identity_and_age);
	for (const struct event *event = events; event < events + *count; event++) {
		struct member *same = end > events && !compare_identities(end - 1, event) ? &end[-1].member : 0;

		folded |= event->capitals;
		if (event->step && event->step->source == DELETED) {
			if (!same)
				return stop_at(work, event, HP_EDITING_ABSENT);
			end--;
		} else if (!same) {
			*end++ = *event;
		} else if (same->kind >> 16 == SOA) {
			end[-1] = *event;
		} else if (!whole || event->member.ttl < same->ttl) {
			same->ttl = event->member.ttl;
		}
	}
	*count = end - events;
	if (folded)
		sort_events(events, *count, by_stored_order);
	return HP_EDITING_DONE;
}

static bool start_row(struct applying *work, u32 which)
{
	struct hp_buffer *data = work->edit->data + which;

	return data->used > work->starts[which] ||
	       buffer_add(data, &work->owner->key_length, 2 + work->owner->key_length);
}

static bool put_set(struct applying *work, u32 which, const struct event *set, u32 count, u32 ttl)
{
	struct hp_buffer *data = work->edit->data + which;
	u64 size = SET_HEAD_SIZE;

	for (u32 at = 0; at < count; at++)
		size += 2 + set[at].member.length;
	u8 *out = start_row(work, which) ? buffer_room(data, size) : 0;

	if (!out)
		return false;
	data->used += size;
	AT16(out) = set->member.kind >> 16;
	AT16(out + 2) = set->member.kind;
	AT32(out + 4) = ttl;
	AT16(out + 8) = count;
	for (out += SET_HEAD_SIZE; count; count--, out += 2 + set++->member.length) {
		AT16(out) = set->member.length;
		memcpy(out + 2, set->member.data, set->member.length);
	}
	return true;
}

/* A row that is as it was is taken back, so an empty one always deletes a live one. */
static enum hp_editing end_row(struct applying *work, u32 which)
{
	struct hp_buffer *data = work->edit->data + which, *offsets = work->edit->offsets + which;
	const struct row *old = work->rows + which;
	u64 start = work->starts[which], size = old->end - old->node;

	if (data->used == start && !size)
		return HP_EDITING_DONE;
	if (!start_row(work, which))
		return HP_EDITING_NO_MEMORY;
	if (data->used - start - 2 - old->key_length == size && !memcmp(data->data + data->used - size, old->node, size)) {
		data->used = start;
		return HP_EDITING_DONE;
	}
	if (data->used >> 32)
		return HP_EDITING_TOO_LARGE;
	if ((!start && !buffer_add(offsets, &(u32){ 0 }, 4)) || !buffer_add(offsets, &(u32){ data->used }, 4))
		return HP_EDITING_NO_MEMORY;
	return HP_EDITING_DONE;
}

static enum hp_editing put_rows(struct applying *work, const struct event *set, const struct event *end)
{
	enum hp_editing stop = HP_EDITING_DONE;

	for (u32 which = 0; which < HP_WHICH_COUNT; which++)
		work->starts[which] = work->edit->data[which].used;
	for (const struct event *next = set; set < end; set = next) {
		u32 kind = set->member.kind, ttl = ~0u;
		bool hashed = kind >> 16 == NSEC3 || (u16)kind == NSEC3;

		for (; next < end && next->member.kind == kind; next++)
			ttl = next->member.ttl < ttl ? next->member.ttl : ttl;
		if (next - set > HP_MAX_SET_RECORDS)
			return stop_at(work, set, HP_EDITING_TOO_MANY);
		if (!put_set(work, hashed ? HP_WHICH_HASHED : HP_WHICH_NAMES, set, next - set, ttl))
			return HP_EDITING_NO_MEMORY;
		for (; set < next; set++)
			if (set->member.ttl > ttl && !put_set(work, HP_WHICH_TTLS, set, 1, set->member.ttl))
				return HP_EDITING_NO_MEMORY;
	}
	for (u32 which = 0; which < HP_WHICH_COUNT && !stop; which++)
		stop = end_row(work, which);
	return stop;
}

enum hp_editing hp_edit_apply(struct hp_edit *edit)
{
	struct hp_spool *spool = &edit->spool;
	struct applying work = { .edit = edit };
	s64 budget = SLICE;
	enum hp_packing sorted = spool_sort(spool, &budget);

	if (sorted != HP_PACKING_DONE)
		return sorted == HP_PACKING_MORE ? HP_EDITING_MORE : HP_EDITING_NO_MEMORY;
	for (u32 which = 0; which < HP_WHICH_COUNT; which++)
		table_seek(work.cursors + which, edit->base + which, edit->apex, 0);
	while (spool->packed < spool->owners) {
		if (budget <= 0)
			return HP_EDITING_MORE;
		if (!list_events(&work))
			return HP_EDITING_NO_MEMORY;
		struct event *events = (struct event *)spool->node.data;
		u64 count = spool->node.used / sizeof(*events);
		enum hp_editing stop;

		budget -= count * RECORD_COST;
		if ((stop = play_events(&work, events, &count)) || (stop = put_rows(&work, events, events + count)))
			return stop;
	}
	hp_spool_free(spool);
	return HP_EDITING_DONE;
}

void hp_edit_free(struct hp_edit *edit)
{
	hp_spool_free(&edit->spool);
	for (u32 which = 0; which < HP_WHICH_COUNT; which++) {
		hp_buffer_free(edit->data + which);
		hp_buffer_free(edit->offsets + which);
	}
}
