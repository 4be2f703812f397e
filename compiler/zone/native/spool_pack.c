/* Turn each owner's records into sets, and pack them as rrset.pack_node does. */
#include <stdlib.h>

#include "canonical.h"
#include "spool.h"
#include "wire.h"

#define SLICE 400000 /* items sorted; a record packed counts as RECORD_COST of them */
#define RECORD_COST 8
#define INSERTION_SORT_BELOW 16
#define MESSAGE_ROOM (65535 - 12 - 4 - 11) /* less the header, the question's fields, and OPT */

/* The spool is in the caller's order, so the lower of two addresses is the earlier record. */
struct member {
	u64 rank; /* the type, the covered type, and the first four bytes of the data */
	const struct hp_spooled *record;
};

struct node {
	struct hp_spool *spool;
	const struct owner *owner;
	bool at_apex, failed;
};

INLINE u32 set_of(const struct member *member)
{
	return member->rank >> 32;
}

INLINE u64 rank_of(const struct hp_spooled *record)
{
	u32 head = 0;

	if (likely(record->length >= 4))
		head = AT32(record->rdata);
	else
		memcpy(&head, record->rdata, record->length);
	head = swap32(head);
	return (u64)record->type << 48 | (u64)(record->type == RRSIG ? head >> 16 : 0) << 32 | head;
}

static int compare_data(const struct hp_spooled *a, const struct hp_spooled *b)
{
	return compare_keys(a->rdata, a->length, b->rdata, b->length);
}

static int compare_canonical(const struct hp_spooled *a, const struct hp_spooled *b)
{
	return compare_folded(a->type, a->rdata, a->length, b->rdata, b->length);
}

static int by_age(const void *left, const void *right)
{
	const struct member *a = left, *b = right;

	return (a->record > b->record) - (a->record < b->record);
}

static int by_bytes(const void *left, const void *right)
{
	const struct member *a = left, *b = right;

	if (a->rank != b->rank)
		return a->rank < b->rank ? -1 : 1;
	return compare_data(a->record, b->record) ?: by_age(a, b);
}

static int by_canonical_form(const void *left, const void *right)
{
	const struct member *a = left, *b = right;

	return compare_canonical(a->record, b->record) ?: by_age(a, b);
}

INLINE void sort(struct member *members, u32 count, int (*order)(const void *, const void *))
{
	if (count >= INSERTION_SORT_BELOW) {
		qsort(members, count, sizeof(*members), order);
		return;
	}
	for (u32 next = 1; next < count; next++) {
		struct member member = members[next];
		u32 at = next;

		for (; at && order(members + at - 1, &member) > 0; at--)
			members[at] = members[at - 1];
		members[at] = member;
	}
}

INLINE u32 keep_first(struct member *members, u32 count,
		      int (*compare)(const struct hp_spooled *, const struct hp_spooled *))
{
	u32 kept = 1;

	for (u32 at = 1; at < count; at++)
		if (compare(members[kept - 1].record, members[at].record))
			members[kept++] = members[at];
	return kept;
}

/* Of records that are equal in canonical form, the earliest stays. Returns how many are left. */
static u32 merge_duplicates(struct member *set, u32 count)
{
	bool capitals = false;

	count = keep_first(set, count, compare_data);
	if (count > 1 && shape_of(set->record->type).folds)
		for (u32 at = 0; at < count && !capitals; at++)
			capitals = has_capitals(set->record->type, set[at].record->rdata,
						set[at].record->length);
	if (capitals) {
		sort(set, count, by_canonical_form);
		count = keep_first(set, count, compare_canonical);
		sort(set, count, by_bytes);
	}
	return count;
}

static void find(struct node *node, enum hp_oddity oddity, const struct hp_spooled *record,
		 const struct hp_spooled *other)
{
	struct hp_finding finding = { record, other, node->owner->key, node->owner->key_length,
				      oddity };

	if (node->spool->found[oddity]++ <
	    (oddity > HP_ODDITY_MIXED_TTLS ? HP_KEPT_FAULTS : HP_KEPT_SLIPS))
		node->failed |= !buffer_add(&node->spool->findings, &finding, sizeof(finding));
}

static const struct hp_spooled *earliest(const struct member *members, u32 count)
{
	const struct hp_spooled *first = members->record;

	for (u32 at = 1; at < count; at++)
		first = members[at].record < first ? members[at].record : first;
	return first;
}

/* RFC 2181 section 5.2. */
static u32 lowest_ttl(struct node *node, const struct member *set, u32 count)
{
	const struct hp_spooled *lowest = set->record, *highest = lowest;

	for (u32 at = 1; at < count; at++) {
		lowest = set[at].record->ttl < lowest->ttl ? set[at].record : lowest;
		highest = set[at].record->ttl > highest->ttl ? set[at].record : highest;
	}
	if (lowest != highest)
		find(node, HP_ODDITY_MIXED_TTLS, highest, lowest);
	return lowest->ttl;
}

INLINE u8 *put_counted(u8 *out, const u8 *bytes, u16 length)
{
	AT16(out) = length;
	memcpy(out + 2, bytes, length);
	return out + 2 + length;
}

/* Adds the set to the row that `table` has from `row` on, and starts that row if need be. */
static void pack_set(struct node *node, struct member *set, u32 count, struct hp_buffer *table,
		     u64 row)
{
	const struct owner *owner = node->owner;
	u32 ttl = lowest_ttl(node, set, count);
	u16 type = set->record->type;
	u64 size = 0;

	count = merge_duplicates(set, count);
	if (unlikely(count > HP_MAX_SET_RECORDS || (type == SOA && !node->at_apex))) {
		find(node,
		     type == SOA && !node->at_apex ? HP_ODDITY_MISPLACED_SOA : HP_ODDITY_TOO_MANY,
		     earliest(set, count), 0);
		return;
	}
	if (unlikely(count > 1 && (type == CNAME || type == DNAME || type == SOA))) {
		const struct hp_spooled *first = earliest(set, count);

		for (u32 at = 0; at < count; at++)
			if (set[at].record != first)
				find(node, HP_ODDITY_SECOND, set[at].record, first);
	}
	for (u32 at = 0; at < count; at++)
		size += set[at].record->length;
	if (unlikely(owner->key_length + 1 + size + count * RECORD_OVERHEAD > MESSAGE_ROOM))
		find(node, HP_ODDITY_TOO_LARGE, earliest(set, count), 0);

	u8 *out = buffer_room(table, 2 + owner->key_length + SET_HEAD_SIZE + 2 * count + size);

	if (!out) {
		node->failed = true;
		return;
	}
	if (table->used == row)
		out = put_counted(out, owner->key, owner->key_length);
	AT16(out) = type;
	AT16(out + 2) = set_of(set);
	AT32(out + 4) = ttl;
	AT16(out + 8) = count;
	out += SET_HEAD_SIZE;
	for (u32 at = 0; at < count; at++)
		out = put_counted(out, set[at].record->rdata, set[at].record->length);
	table->used = out - table->data;
}

INLINE u32 set_size(const struct member *set, const struct member *end)
{
	u32 count = 1;

	while (set + count < end && set_of(set + count) == set_of(set))
		count++;
	return count;
}

/* RFC 4035 section 2.5. */
static void find_beside_cname(struct node *node, const struct hp_spooled *cname,
			      const struct member *set, const struct member *end)
{
	for (u32 count; set < end; set += count) {
		u16 type = set->record->type;

		count = set_size(set, end);
		if (type != CNAME && type != RRSIG && type != NSEC && type != NSEC3 && type != KEY)
			find(node, HP_ODDITY_BESIDE_CNAME, cname, earliest(set, count));
	}
}

static void end_row(struct node *node, const struct hp_buffer *table, struct hp_buffer *offsets,
		    u64 row)
{
	if (table->used == row)
		return;
	if (!row)
		node->failed |= !buffer_add(offsets, &(u32){ 0 }, 4);
	node->failed |= !buffer_add(offsets, &(u32){ table->used }, 4);
}

static void pack_node(struct node *node, struct member *members, u32 total)
{
	struct hp_spool *spool = node->spool;
	u64 plain_row = spool->names.used, hashed_row = spool->hashed.used;
	struct member *end = members + total;

	sort(members, total, by_bytes);
	for (struct member *set = members, *next; set < end; set = next) {
		u32 count = set_size(set, end);
		u16 type = set->record->type;

		next = set + count;
		if (type == CNAME)
			find_beside_cname(node, earliest(set, count), members, end);
		if (type == NSEC3 || (u16)set_of(set) == NSEC3)
			pack_set(node, set, count, &spool->hashed, hashed_row);
		else
			pack_set(node, set, count, &spool->names, plain_row);
	}
	end_row(node, &spool->names, &spool->name_offsets, plain_row);
	end_row(node, &spool->hashed, &spool->hashed_offsets, hashed_row);
}

/* Lists the records of the next name in `spool->node`. Returns how many, or 0 without memory. */
static u32 gather(struct hp_spool *spool, const struct owner *name)
{
	const struct item *items = (const struct item *)spool->items.data;

	spool->node.used = 0;
	do {
		const struct owner *owner = items[spool->packed].owner;
		const struct hp_spooled *record = first_record(owner);
		struct member *member = buffer_room(&spool->node, owner->count * sizeof(*member));

		if (!member)
			return 0;
		if (spool->owners - spool->packed > 8) {
			__builtin_prefetch(items[spool->packed + 8].owner);
			__builtin_prefetch((const u8 *)items[spool->packed + 8].owner + 64);
		}
		for (u32 left = owner->count; left; left--, record = next_record(record))
			*member++ = (struct member){ rank_of(record), record };
		spool->node.used += owner->count * sizeof(*member);
	} while (++spool->packed < spool->owners &&
		 has_key(items[spool->packed].owner, name->key, name->key_length));
	return spool->node.used / sizeof(struct member);
}

enum hp_packing hp_spool_pack(struct hp_spool *spool, const u8 *apex, u32 apex_length)
{
	s64 budget = SLICE;
	enum hp_packing sorted = spool_sort(spool, &budget);

	if (sorted != HP_PACKING_DONE)
		return sorted;
	while (spool->packed < spool->owners) {
		const struct owner *owner = ((struct item *)spool->items.data)[spool->packed].owner;
		struct node node = { spool, owner, owner->key_length == apex_length, false };
		u64 before = spool->names.used;
		u32 count = gather(spool, owner);
		struct member *members = (struct member *)spool->node.data;

		if (count && is_under(owner, apex, apex_length))
			pack_node(&node, members, count);
		else if (count)
			find(&node, HP_ODDITY_OUTSIDE, earliest(members, count), 0);
		if (!count || node.failed)
			return HP_PACKING_NO_MEMORY;
		if ((spool->names.used | spool->hashed.used) >> 32)
			return HP_PACKING_TOO_LARGE;
		budget -= (s64)count * RECORD_COST + (spool->names.used - before) / 32;
		if (budget <= 0)
			return HP_PACKING_MORE;
	}
	return HP_PACKING_DONE;
}
