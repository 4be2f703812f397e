/* From a name and a type to a plan. An exact hit reads a pilot, a slot and a record. */
#pragma once
#include "hash.h"
#include "store.h"

#define TYPE_DS 43
#define TYPE_ANY 255
#define INLINE_PROBES 2

INLINE const struct hp_index *index_of(ctx_t *ctx, const struct work *w)
{
	return front_at(ctx, fresh(w->index));
}

/* The record of `name`, which lies in w->name, or null. Its ref is left in w->record. */
INLINE const struct hp_record *probe(ctx_t *ctx, struct work *w, const struct hp_index *index,
				     const u8 *name, u64 length, u64 hash)
{
	u64 part = hash_part(hash, index->parts), number, cell, ref;
	const u16 *pilot = item_at(ctx, index->pilots, pinned(part * HP_PART_BUCKETS + hash_bucket(hash)), 2);
	const struct hp_record *record;
	const u32 *slot;

	if (unlikely(!pilot))
		return 0;
	number = part * HP_PART_SLOTS + hash_slot(hash, *pilot);
	if (unlikely(!(slot = item_at(ctx, index->slots, number, 4))))
		return 0;
	cell = index->cells + number * index->cell_size;
	ref = *slot ^ hash_tag(hash);
	/* The same value, but one that a predicted branch has before the slot arrives. */
	if (ref == pinned(cell))
		ref = pinned(cell);
	else if ((ref & SLOT_TAG_MASK) || !ref)
		return 0;
	if (unlikely(!(record = object_at(ctx, ref))))
		return 0;
	w->record = ref;
	/* Idle loads of the further lines gain nothing: the wait is for the page, and the first line. */
	/* No name is the start of another, so their lengths need no comparing. */
	UNROLLED
	for (u64 at = 0; at <= MAX_NAME; at += 8) {
		if (unlikely(AT64((const u8 *)(record + 1) + at) != AT64(name + at)))
			return 0;
		if (length <= at + 8)
			break;
	}
	return not_null(record);
}

/* Drops labels until some name in the data is as long and as deep. Returns 0 if none is. */
INLINE int next_suffix(struct work *w, const struct hp_index *index)
{
	for (u32 i = 0; i < MAX_LABELS && fresh(w->labels); i = pinned(i + 1)) {
		u64 at = masked(fresh(w->encloser), 255);

		w->next_closer = at;
		w->encloser = at += w->name[at] + 1;
		if (--w->labels <= index->depth && index->lengths[masked(w->name_length - at, 255)])
			return 1;
	}
	return 0;
}

INLINE int probe_suffix(ctx_t *ctx, struct work *w, const struct hp_index *index)
{
	u64 start = masked(fresh(w->encloser), 255), length = w->name_length - start;
	u64 hash = 0, seed = index->seed;
	const u8 *name = w->name + start;

	UNROLLED
	for (u64 at = 0; at <= MAX_NAME; at += 8) {
		hash = pinned(hash_word(hash, AT64(name + at), seed));
		if (length <= at + 8)
			break;
	}
	return probe(ctx, w, index, name, fresh(w->name_length) - start, hash_finish(hash)) != 0;
}

enum step { NONE_LEFT, FOUND, NOT_YET };

INLINE enum step walk_step(ctx_t *ctx, struct work *w, const struct hp_index *index)
{
	return !next_suffix(w, index) ? NONE_LEFT : probe_suffix(ctx, w, index) ? FOUND : NOT_YET;
}

STAGE int hp_walk_step(ctx_t *ctx)
{
	struct work *w = work_of(ctx);
	const struct hp_index *index = w ? index_of(ctx, w) : 0;

	return index ? walk_step(ctx, w, index) : NONE_LEFT;
}

/*
 * Names hidden by a cut or a DNAME have no record, and empty non-terminals do. So the longest
 * suffix with a record is the closest encloser, and it knows what happens below it.
 */
INLINE int find_encloser(ctx_t *ctx, struct work *w, const struct hp_index *index)
{
	enum step step = NOT_YET;

	UNROLLED
	for (u32 i = 0; i < INLINE_PROBES; i++)
		if ((step = walk_step(ctx, w, index)) != NOT_YET)
			return step == FOUND;
	for (u32 i = INLINE_PROBES; i < MAX_LABELS && step == NOT_YET; i++)
		step = hp_walk_step(ctx);
	return step == FOUND;
}

/* The first of a list of wholes or of choices that serves the query, or null. They open alike. */
INLINE const void *first_serving(const struct work *w, const void *list, s64 count)
{
	u64 wanted = HP_SERVES_PLAIN << 16 << w->dnssec, type = w->type, cared = 0xffff | wanted;

	if (unlikely(pinned(type) == TYPE_ANY))
		cared = wanted *= HP_SERVES_ANY_PLAIN, type = 0;
	wanted = pinned(wanted | type);
	cared = pinned(cared);
	for (; (count = pinned(count)) > 0; count--, list = pinned(list + 8))
		if (likely((AT32(list) & cared) == wanted))
			return not_null(list);
	return 0;
}

INLINE u64 row_of(const struct hp_index *index, const struct hp_record *record)
{
	return index->zones + (record->marks >> HP_RECORD_ZONE_SHIFT) * sizeof(struct hp_zone_row);
}

INLINE int is_past_a_deadline(ctx_t *ctx, struct work *w, const struct hp_index *index)
{
	return index->deadline &&
	       coarse_clock(w) + shared_of(ctx)->clock_offset >= fresh(index->deadline) * 1000000000ULL;
}

/* Gives DS at an apex to the parent's record, if there is one. Returns whether the zone is in time. */
STAGE int hp_choose_zone(ctx_t *ctx)
{
	struct work *w = work_of(ctx);
	const struct hp_index *index = w ? index_of(ctx, w) : 0;
	const struct hp_record *record;
	const struct hp_zone_row *row;

	if (!index || !(record = object_at(ctx, w->record)) || !(row = object_of_size(ctx, row_of(index, record), sizeof(*row))))
		return 0;
	if (w->type == TYPE_DS && !w->encloser && record->marks & HP_RECORD_APEX && row->cut &&
	    (!(record = object_at(ctx, w->record = row->cut)) || !(row = object_of_size(ctx, row_of(index, record), sizeof(*row)))))
		return 0;
	return !row->deadline || unix_time(ctx, w) < fresh(row->deadline);
}

/* In place of a plan's ref. */
enum { UNSOUND, OUTSIDE, EXPIRED, WHOLE };

INLINE u64 take_whole(struct work *w, const struct hp_whole *whole, u64 list)
{
	w->body = list + 4 * whole->at;
	w->reply_length += w->body_length = whole->length;
	w->body_sum = whole->sum;
	w->counts = (whole->counts * (u64)(1 + ONE_ANSWER * 16) >> 4) & (15 * ONE_ANSWER | 15);
	return WHOLE;
}

/* `length` is that of the record's name. */
INLINE u64 choose_plan(ctx_t *ctx, struct work *w, const struct hp_index *index,
		       const struct hp_record *record, u64 length, int is_below)
{
	u64 offset = masked(length + sizeof(*record) + 7, 504), count = record->marks & HP_MAX_WHOLES;
	const struct hp_choice *choice;
	const struct hp_whole *whole;
	const struct hp_rest *rest;

	if (!is_below && (whole = first_serving(w, (const void *)record + offset, count)))
		return take_whole(w, whole, w->record + offset);
	w->sources[0] = row_of(index, record);
	w->sources[1] = w->record + offset + count * sizeof(*whole);
	if (unlikely(!(rest = object_at(ctx, record->rest))))
		return UNSOUND;
	count = masked(is_below ? rest->below : rest->own, HP_MAX_CHOICES);
	if (count && (choice = first_serving(w, rest->choices + (is_below ? masked(rest->own, HP_MAX_CHOICES) : 0), count)))
		return choice->plan;
	return (is_below ? rest->below_other : rest->other)[masked(w->dnssec, 1)];
}

INLINE u64 find_plan(ctx_t *ctx, struct work *w, const struct hp_index *index)
{
	u64 length = masked(fresh(w->name_length), 255);
	const struct hp_record *record;

	w->encloser = 0;
	if (w->labels <= index->depth && index->lengths[length] &&
	    (record = probe(ctx, w, index, w->name, length, w->hash))) {
		/* As one test, which is nearly always false, though each half of it is often true. */
		if (unlikely(pinned((w->type ^ TYPE_DS) | (~record->marks & HP_RECORD_APEX)) == 0 ||
			     is_past_a_deadline(ctx, w, index))) {
			if (!hp_choose_zone(ctx))
				return EXPIRED;
			if (!(record = object_at(ctx, fresh(w->record))))
				return UNSOUND;
		}
		return choose_plan(ctx, w, index, record, fresh(w->name_length), 0);
	}
	if (!find_encloser(ctx, w, index))
		return OUTSIDE;
	if (unlikely(is_past_a_deadline(ctx, w, index)) && !hp_choose_zone(ctx))
		return EXPIRED;
	if (unlikely(!(record = object_at(ctx, fresh(w->record)))))
		return UNSOUND;
	return choose_plan(ctx, w, index, record, fresh(w->name_length) - fresh(w->encloser), 1);
}
