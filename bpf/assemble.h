/* From a plan to the list of fragments to send, and their length. The packet is not touched. */
#pragma once
#include "denial.h"
#include "lookup.h"
#include "synthesize.h"

/* Finds the piece that depends on the name asked: a proof is left in w->link. */
INLINE int find_variable(ctx_t *ctx, struct work *w, const struct hp_plan *plan)
{
	const struct hp_zone_row *row;
	const u32 *argument;

	if (plan->variable == HP_VARIABLE_NSEC3) {
		if (unlikely(!(row = object_of_size(ctx, fresh(w->sources[0]), sizeof(*row))) || !hash_next_closer(ctx, w, row->hashing)))
			return 0;
	} else {
		if (unlikely(!(argument = object_at(ctx, w->sources[1] + 4 * plan->argument))))
			return 0;
		if (unlikely(fresh(plan->variable) == HP_VARIABLE_CNAME))
			return hp_make_cname(ctx, *argument);
		w->link = *argument;
		take_label_key(w);
	}
	search_tree(ctx, w);
	return fresh(w->link) != 0;
}

/* Lists the plan's fragments in w->pieces. Returns 0 if one cannot be had here. */
INLINE int assemble(ctx_t *ctx, struct work *w, const struct hp_plan *plan)
{
	u64 count;

	w->piece_count = plan->count;
	w->cut_piece = w->link = 0;
	if (plan->variable && unlikely(!find_variable(ctx, w, plan)))
		return 0;
	count = loop_limit(fresh(w->piece_count));
	UNROLLED
	for (u64 i = 0; i < HP_MAX_PIECES; i++) {
		u64 source = plan->pieces[i].source, ref;
		const struct hp_fragment *fragment;
		const u32 *listed;

		if (i == count)
			break;
		if (unlikely(source - HP_SOURCE_PROOF < 2)) {
			w->pieces[i] = ref = source == HP_SOURCE_PROOF ? w->link : PIECE_MADE;
			w->counts += source == HP_SOURCE_PROOF ? 0 : ONE_ANSWER;
			if (ref <= PIECE_MADE)
				continue;
		} else {
			u64 list = w->sources[source / HP_SOURCE_ARGUMENT];

			listed = object_of_size(ctx, list + 4 * (source % HP_SOURCE_ARGUMENT), 4);
			if (unlikely(!listed || !(ref = *listed)))
				return 0;
			ref += pinned((s64)pinned(ref - HP_REACH) >> 63) & list;
			/* The proof that was searched for comes last, and is not sent twice. */
			if (unlikely(ref == w->link))
				w->link = 0;
			w->pieces[i] = ref;
		}
		if (unlikely(!(fragment = object_at(ctx, ref))))
			return 0;
		w->reply_length += fragment->extent.length;
		w->counts += (u64)fragment->records << (plan->pieces[i].section & 63);
	}
	return 1;
}

INLINE const struct hp_relocation *relocations_of(const struct hp_fragment *fragment)
{
	return (const void *)(fragment + 1) + masked(fragment->extent.length + 3, 2044);
}

/* Drops optional records from the last piece until the reply fits. Returns 0 if it cannot. */
STAGE int hp_shorten(ctx_t *ctx)
{
	struct work *w = work_of(ctx);
	const struct hp_fragment *fragment;
	const struct hp_extent *cuts;
	u64 table, cuts_at;
	u32 others, ref;

	if (!w || w->piece_count - 1 >= HP_MAX_PIECES)
		return 0;
	ref = w->pieces[masked(w->piece_count - 1, HP_MAX_PIECES - 1)];
	if (ref <= PIECE_MADE || !(fragment = object_at(ctx, ref)))
		return 0;
	others = w->reply_length - fragment->extent.length;
	table = masked(fragment->extent.length + 3, 2044);
	cuts_at = sizeof(*fragment) + masked(fragment->extent.relocations, HP_MAX_RELOCATIONS) * sizeof(struct hp_relocation);
	cuts = (const void *)fragment + table + cuts_at;
	for (u64 i = 0; i < HP_MAX_CUTS && i < fragment->cuts; i++) {
		if (others + cuts[i].length > w->limit)
			continue;
		w->reply_length = others + cuts[i].length;
		w->counts -= cuts[i].dropped;
		w->cut = table;
		w->cut_more = cuts_at + i * sizeof(*cuts);
		w->cut_piece = w->piece_count;
		return 1;
	}
	return 0;
}
