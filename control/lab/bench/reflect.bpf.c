/* The limit: the least that a program can do and still send the frame back. */
#include <linux/pkt_cls.h>
#include "frame.h"

/* Exchanging fields leaves both checksums right. */
INLINE int turn_round(u8 *frame, u8 *end)
{
	u8 *udp = find_udp(frame, end);

	if (!udp || AT16(udp) != swap16(LOOP_PORT))
		return 0;
	swap_macs(frame);
	if (AT16(frame + 12) == swap16(0x0800)) {
		exchange(AT32, udp - 8, udp - 4);
	} else {
		exchange(AT64, udp - 32, udp - 16);
		exchange(AT64, udp - 24, udp - 8);
	}
	exchange(AT16, udp, udp + 2);
	return 1;
}

SEC("xdp")
int reflect_xdp(struct xdp_md *ctx)
{
	return turn_round((u8 *)(long)ctx->data, (u8 *)(long)ctx->data_end) ? XDP_TX : XDP_PASS;
}

/* Stands behind Hairpin's programs, to return the traffic that they pass on. */
SEC("tc")
int reflect_tc(struct __sk_buff *skb)
{
	if (!turn_round((u8 *)(long)skb->data, (u8 *)(long)skb->data_end))
		return TC_ACT_UNSPEC;
	return bpf_redirect(skb->ifindex, 0);
}
