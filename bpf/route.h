/* A reply turned round in the driver goes back the way the query came. Is that the route? */
#pragma once
#include "frame.h"

#define FAMILY_IPV4 2
#define FAMILY_IPV6 10

STAGE int hp_is_routed_back(ctx_t *ctx)
{
	struct work *w = work_of(ctx);
	struct bpf_fib_lookup route = { .l4_protocol = PROTOCOL_UDP };
	const u8 *frame = bytes_at(packet_start(ctx), 0, ETHERNET_HEADER, packet_end(ctx));
	u32 device;

	if (!w || !frame)
		return 0;
	/* Routes name the bridge, bond or VLAN above the interface, and it is that which must forward. */
	route.ifindex = device = device_behind(settings_of(ctx), AT64(frame) << 16, w->place);
	note_addresses(ctx, w);
	route.sport = swap16(w->server_port);
	route.dport = swap16(w->client_port);
	route.family = w->is_ipv6 ? FAMILY_IPV6 : FAMILY_IPV4;
	if (w->is_ipv6) {
		__builtin_memcpy(route.ipv6_src, w->server, 16);
		__builtin_memcpy(route.ipv6_dst, w->client, 16);
	} else {
		route.ipv4_src = w->server[1] >> 32;
		route.ipv4_dst = w->client[1] >> 32;
	}
	if (bpf_fib_lookup(ctx, &route, sizeof(route), 0) != BPF_FIB_LKUP_RET_SUCCESS || route.ifindex != device)
		return 0;
	return AT16(frame + 6) == AT16(route.dmac) && AT16(frame + 8) == AT16(route.dmac + 2) &&
	       AT16(frame + 10) == AT16(route.dmac + 4);
}
