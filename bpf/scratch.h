/* Taking this CPU's `work` for one frame. The daemon watches `running` to know when readers end. */
#pragma once
#include "platform.h"

/*
 * From Linux 6.18, PREEMPT_RT lets one CPU's softirq threads preempt each other. The later frame is
 * then passed on. Elsewhere the verifier removes the locked instruction.
 */
INLINE struct work *take_work(ctx_t *ctx)
{
	struct work *w = work_of(ctx);

	if (unlikely(!w))
		return 0;
	if (likely(!bound_number(HP_MARK_PREEMPTIBLE))) {
		fresh(w->counters.running) = 1;
	} else if (__sync_lock_test_and_set(&w->counters.running, 1)) {
		__sync_fetch_and_add(&w->counters.outcomes[HP_OUTCOME_PASS_NO_ROOM], 1);
		return 0;
	}
	__asm__ volatile("" ::: "memory");
	return not_null(w);
}

INLINE void give_work_back(struct work *w)
{
	__asm__ volatile("" ::: "memory");
	fresh(w->counters.running) = 0;
}
