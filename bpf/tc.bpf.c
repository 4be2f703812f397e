// SPDX-License-Identifier: MIT OR GPL-2.0-only
#include <linux/pkt_cls.h>
#include "kernel.h"

typedef struct __sk_buff ctx_t;
#define TIER 1
#define arrival_index(ctx) context_word(ctx, ifindex)
#define stripped_tags(ctx) \
	((ctx)->vlan_present ? with_tag(0, (ctx)->vlan_proto == swap16(ETHER_8021AD), (ctx)->vlan_tci) : 0)

#include "route.h"
#include "scratch.h"

#define ALL_HEADERS (ETHERNET_HEADER + MAX_TAGS * VLAN_TAG + IPV6_HEADER + UDP_HEADER)

INLINE u64 linear_length(ctx_t *ctx)
{
	return packet_end(ctx) - packet_start(ctx);
}

INLINE int reach(ctx_t *ctx, u64 length)
{
	return length <= linear_length(ctx) || !bpf_skb_pull_data(ctx, length);
}

/* This also makes the frame linear and our own, even when the length stays. */
INLINE int resize(ctx_t *ctx, u32 length)
{
	return !bpf_skb_change_tail(ctx, length, 0);
}

#define is_routed_back hp_is_routed_back
#include "pipeline.h"

/*
 * A query from this machine may still be marked for checksum offload, and then the device expects
 * only the pseudo-header's sum in the reply. No flag tells us, but this helper ignores exactly
 * those frames: so write that sum, and have the helper turn it into the full checksum.
 */
INLINE int settle_checksum(ctx_t *ctx, const struct work *w)
{
	u8 *field = bytes_at(packet_start(ctx), masked(w->dns_at - 2, 127), 2, packet_end(ctx));
	u16 full, partial;

	if (!field)
		return 0;
	full = AT16(field);
	AT16(field) = partial = sum_fold(w->pseudo_sum);
	return !bpf_l4_csum_replace(ctx, w->dns_at - 2, full, partial, 2 | BPF_F_MARK_MANGLED_0);
}

SEC("tc")
int hairpin_tc(ctx_t *ctx)
{
	struct work *w;
	int outcome, verdict = TC_ACT_UNSPEC;

	/* Bulk TCP arrives with its headers linear, and so is spared the pull. */
	if (linear_length(ctx) < ETHERNET_HEADER + IPV6_HEADER)
		reach(ctx, ctx->len < ALL_HEADERS ? ctx->len : ALL_HEADERS);
	if (unlikely(!(w = take_work(ctx))))
		return verdict;
	outcome = process_frame(ctx, w);
	if (!is_passed(outcome))
		verdict = is_answered(outcome) && settle_checksum(ctx, w) ? bpf_redirect(ctx->ifindex, 0) : TC_ACT_SHOT;
	give_work_back(w);
	return verdict;
}
