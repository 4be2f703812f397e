/*
 * A frame's whole journey. The includer supplies:
 *   reach(ctx, length)          whether the frame's first `length` bytes can be read
 *   resize(ctx, length)         whether the frame now has that length; if not, it is unchanged
 *   is_routed_back(ctx)
 */
#pragma once
#include "frame.h"
#include "observe.h"
#include "respond.h"

INLINE int answer_frame(ctx_t *ctx, struct work *w)
{
	const struct hp_settings *settings = settings_of(ctx);
	u64 length;
	int outcome = parse_frame(ctx, w, settings, &length);

	if (outcome != GO_ON)
		return outcome;
	if (unlikely(!reach(ctx, length)))
		return end_as(PASS_BAD_FRAME);
	sample_if_due(ctx, w);
	if (unlikely(settings->check_route) && !is_routed_back(ctx))
		return end_as(PASS_ROUTE);
	if ((outcome = decide(ctx, w, settings)) != GO_ON)
		return outcome;
	if (unlikely(!resize(ctx, fresh(w->dns_at) + fresh(w->reply_length))))
		return end_as(PASS_NO_ROOM);
	if (unlikely(!write_reply(ctx, w, settings) || !turn_frame(ctx, w)))
		return end_as(DROP_FAULT);
	return fresh(w->outcome);
}

/* Returns the Outcome, having counted it. */
INLINE int process_frame(ctx_t *ctx, struct work *w)
{
	int outcome;

	w->outcome = answer_frame(ctx, w);
	outcome = fresh(w->outcome);
	count(w, outcome);
	if (unlikely(finish_sample(w, outcome)))
		emit_sample(w);
	return outcome;
}
