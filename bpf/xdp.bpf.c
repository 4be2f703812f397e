// SPDX-License-Identifier: MIT OR GPL-2.0-only
#include "kernel.h"

typedef struct xdp_md ctx_t;
#define TIER 0
#define arrival_index(ctx) context_word(ctx, ingress_ifindex)
#define stripped_tags(ctx) 0

#include "route.h"
#include "scratch.h"

#define LARGEST_PLAIN_FRAME (ETHERNET_HEADER + MAX_TAGS * VLAN_TAG + 1500)

INLINE int reach(ctx_t *ctx, u64 length)
{
	return length <= (u64)(packet_end(ctx) - packet_start(ctx));
}

/*
 * A query padded to a jumbo frame may go on in further buffers, and the helper would move the end
 * of the last. Asking for the whole length is a call, which ordinary frames are spared.
 */
INLINE int resize(ctx_t *ctx, u32 length)
{
	u64 first = packet_end(ctx) - packet_start(ctx);

	if (unlikely(first > LARGEST_PLAIN_FRAME) && bpf_xdp_get_buff_len(ctx) != first)
		return 0;
	return length == first ||
	       (!bpf_xdp_adjust_tail(ctx, length - first) && packet_end(ctx) - packet_start(ctx) == length);
}

#define is_routed_back hp_is_routed_back
#include "pipeline.h"

/* Drivers take a program above a page's MTU only if it says that it can handle several buffers. */
SEC("xdp.frags")
int hairpin_xdp(ctx_t *ctx)
{
	struct work *w = take_work(ctx);
	int outcome;

	if (unlikely(!w))
		return XDP_PASS;
	outcome = process_frame(ctx, w);
	give_work_back(w);
	return is_answered(outcome) ? XDP_TX : is_passed(outcome) ? XDP_PASS : XDP_DROP;
}
