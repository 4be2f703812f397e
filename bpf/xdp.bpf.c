// SPDX-License-Identifier: MIT OR GPL-2.0-only
#include "kernel.h"

typedef struct xdp_md ctx_t;
#define TIER 0
#define arrival_index(ctx) context_word(ctx, ingress_ifindex)
#define stripped_tags(ctx) 0

#include "route.h"

INLINE int reach(ctx_t *ctx, u64 length)
{
	return length <= (u64)(packet_end(ctx) - packet_start(ctx));
}

INLINE int resize(ctx_t *ctx, u32 length)
{
	int change = length - (packet_end(ctx) - packet_start(ctx));

	return !change || !bpf_xdp_adjust_tail(ctx, change);
}

#define is_routed_back hp_is_routed_back
#include "pipeline.h"

SEC("xdp")
int hairpin_xdp(ctx_t *ctx)
{
	int outcome = process_frame(ctx);

	return is_answered(outcome) ? XDP_TX : is_passed(outcome) ? XDP_PASS : XDP_DROP;
}
