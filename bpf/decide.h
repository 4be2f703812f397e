/* Everything up to knowing the reply's length. Whatever happens, the packet is not touched. */
#pragma once
#include "assemble.h"
#include "options.h"
#include "parse.h"
#include "rate.h"

#define RCODE_SERVFAIL 2
#define RCODE_REFUSED 5
#define CLASS_ANY 255

INLINE void empty_reply(struct work *w)
{
	w->counts = w->piece_count = 0;
}

INLINE void truncate_reply(struct work *w, u32 outcome)
{
	empty_reply(w);
	w->reply_length = w->question_end + w->opt_length;
	w->flags |= FLAG_TC;
	w->outcome = outcome;
}

INLINE int refuse(struct work *w)
{
	w->flags = RCODE_REFUSED << 8;
	w->outcome = HP_OUTCOME_REFUSED;
	return GO_ON;
}

INLINE int follow_plan(ctx_t *ctx, struct work *w, u64 ref)
{
	const struct hp_plan *plan;

	if (likely(ref == WHOLE)) {
		w->flags = FLAG_AA;
		w->outcome = HP_OUTCOME_ANSWER;
		w->piece_count = BODY_WHOLE;
		return GO_ON;
	}
	if (unlikely(ref < WHOLE)) {
		if (ref == OUTSIDE)
			return refuse(w);
		w->flags = RCODE_SERVFAIL << 8;
		w->outcome = HP_OUTCOME_SERVFAIL;
		return ref == EXPIRED ? GO_ON : end_as(PASS_NO_TEMPLATE);
	}
	if (unlikely(!(plan = object_at(ctx, ref))))
		return end_as(PASS_NO_TEMPLATE);
	w->outcome = plan->outcome;
	w->flags = plan->flags;
	if (unlikely(plan->form == HP_FORM_PASS))
		return plan->outcome == HP_OUTCOME_PASS_NSEC3_ITERATIONS ?
			       HP_OUTCOME_PASS_NSEC3_ITERATIONS : HP_OUTCOME_PASS_NO_TEMPLATE;
	if (unlikely(w->is_stream && (plan->form == HP_FORM_TOO_LONG || plan->abridged)))
		return end_as(PASS_NO_TEMPLATE);
	if (unlikely(plan->form == HP_FORM_TOO_LONG)) {
		truncate_reply(w, HP_OUTCOME_TRUNCATED);
		return GO_ON;
	}
	return likely(assemble(ctx, w, plan)) ? GO_ON : end_as(PASS_NO_TEMPLATE);
}

INLINE int choose_body(ctx_t *ctx, struct work *w, const struct hp_index *index)
{
	u32 type = fresh(w->type);

	if (unlikely(w->edns_version)) {
		w->flags = w->options_length = 0;
		w->extended_rcode = 1;
		w->outcome = HP_OUTCOME_BADVERS;
		return GO_ON;
	}
	/* OPT, then TKEY to MAILA. */
	if (unlikely(type > 40) && (type == 41 || (type >= 249 && type < TYPE_ANY)))
		return end_as(PASS_META_QUERY);
	if (unlikely(w->class != swap16(CLASS_IN))) {
		if (fresh(w->class) == swap16(CLASS_ANY))
			return end_as(PASS_META_QUERY);
		if (w->class != swap16(CLASS_CHAOS) || (type != TYPE_TXT && type != TYPE_ANY) ||
		    !hp_make_identity(ctx))
			return refuse(w);
		w->flags = FLAG_AA;
		w->counts = ONE_ANSWER;
		w->piece_count = BODY_MADE;
		w->outcome = HP_OUTCOME_IDENTITY;
		return GO_ON;
	}
	return follow_plan(ctx, w, find_plan(ctx, w, index));
}

/* The reply's OPT record, once its outcome is known. */
INLINE int choose_opt(ctx_t *ctx, struct work *w, const struct hp_settings *settings)
{
	int outcome;

	if (unlikely(!fresh(w->has_edns)))
		return GO_ON;
	w->opt_length = OPT_FIXED;
	if ((w->options_length || fresh(w->outcome) == HP_OUTCOME_REFUSED) &&
	    (outcome = answer_options(ctx, w, settings)) != GO_ON)
		return outcome;
	w->reply_length += w->opt_length;
	return GO_ON;
}

INLINE int apply_rate_limit(ctx_t *ctx, struct work *w, const struct hp_settings *settings)
{
	if (!settings->rate_interval || likely(!rate_refuses(ctx, w, settings)))
		return GO_ON;
	if (!rate_slips(w, settings))
		return end_as(DROP_RATE_LIMITED);
	truncate_reply(w, HP_OUTCOME_SLIPPED);
	return GO_ON;
}

/* Returns GO_ON when w describes a reply. */
INLINE int decide(ctx_t *ctx, struct work *w, const struct hp_settings *settings)
{
	const struct hp_header *header = front_at(ctx, 0);
	const struct hp_index *index;
	int outcome;

	w->now = w->has_valid_cookie = w->extended_rcode = w->opt_length = 0;
	empty_reply(w);
	/* The only read of the flip: all that follows belongs to one version. */
	if (unlikely(!header || !(index = front_at(ctx, w->index = fresh(header->live)))))
		return end_as(PASS_NO_TEMPLATE);
	if ((outcome = parse_query(ctx, w, index->seed)) != GO_ON ||
	    (outcome = choose_body(ctx, w, index)) != GO_ON ||
	    (outcome = choose_opt(ctx, w, settings)) != GO_ON)
		return outcome;
	if (unlikely(fresh(w->reply_length) > w->limit) && !hp_shorten(ctx)) {
		truncate_reply(w, HP_OUTCOME_TRUNCATED);
		if (w->reply_length > w->limit)
			return end_as(PASS_NO_ROOM);
	}
	return apply_rate_limit(ctx, w, settings);
}
