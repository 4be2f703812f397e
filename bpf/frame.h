/* Ethernet, IP and UDP: recognising a datagram for us, and turning it round. */
#pragma once
#include "admit.h"
#include "hash.h"

#define ETHERNET_HEADER 14
#define VLAN_TAG 4
#define IPV4_HEADER 20
#define IPV6_HEADER 40
#define UDP_HEADER 8
#define MAX_TAGS 2
#define ETHER_IPV4 0x0800
#define ETHER_IPV6 0x86dd
#define ETHER_8021Q 0x8100
#define ETHER_8021AD 0x88a8
#define PROTOCOL_UDP 17
#define HOP_LIMIT 64
#define DONT_FRAGMENT 0x4000
#define IPV4_MAPPED 0xffff0000ULL

/* settings.py picks the seed so that no two listeners share a slot. */
INLINE u64 listener_slot(const u64 *address, u16 port, u64 seed)
{
	return (((address[0] ^ port) * seed ^ swap64(address[1])) * seed) >> (64 - HP_LISTENER_SLOT_BITS);
}

/* What the IP layer learns for those above and below it. */
struct arrival {
	const struct hp_settings *settings;
	const struct hp_listener *listener;
	u64 length; /* of the IP header and all after it */
};

/* `address` is the one that was asked, and `sum` that of both addresses. */
INLINE int parse_udp(struct work *w, struct arrival *arrival, const u8 *udp, u64 room,
		     const u64 *address, u64 sum)
{
	const struct hp_settings *settings = arrival->settings;
	u64 port = AT16(udp + 2), length = AT16(udp + 4);
	u64 number = settings->listener_slots[listener_slot(address, port, settings->listener_seed)];
	const struct hp_listener *listener = &settings->listeners[masked(number, HP_MAX_LISTENERS - 1)];

	if (pinned(listener->port) != port || pinned(listener->address[1]) != address[1] ||
	    pinned(listener->address[0]) != address[0] || !port)
		return end_as(PASS_OTHER_TRAFFIC);
	w->frame_sum = sum + swap16(PROTOCOL_UDP) + length + sum_stored(udp);
	length = swap16(length);
	if (unlikely(length < UDP_HEADER || length > room))
		return end_as(PASS_BAD_FRAME);
	if (unlikely(!pinned(udp[0]))) {
		if (!udp[1])
			return end_as(PASS_BAD_FRAME);
		if (answers_anything(udp[1]))
			return end_as(PASS_SOURCE);
	}
	w->limit = listener->udp_limit;
	w->length = length - UDP_HEADER;
	arrival->listener = listener;
	return GO_ON;
}

INLINE int parse_ipv4(ctx_t *ctx, struct work *w, struct arrival *arrival, const u8 *ip, const u8 *end)
{
	u64 first, client, server;
	int outcome;

	if (!has_bytes(ip, IPV4_HEADER + UDP_HEADER, end) || ip[9] != PROTOCOL_UDP)
		return end_as(PASS_OTHER_TRAFFIC);
	if (unlikely(ip[0] != 0x45 || (AT16(ip + 6) & swap16(DONT_FRAGMENT - 1))))
		return end_as(PASS_IP_EXTRAS);
	w->is_ipv6 = 0;
	arrival->length = swap16(AT16(ip + 2));
	client = AT32(ip + 12);
	server = AT32(ip + 16);
	outcome = parse_udp(w, arrival, ip + IPV4_HEADER, arrival->length - IPV4_HEADER,
			    (u64[]){ 0, IPV4_MAPPED | server << 32 }, client + server);
	if (outcome != GO_ON)
		return outcome;
	if (unlikely(sum_fold(sum_stored(ip) + AT32(ip + 8) + client + server) != 0xffff))
		return end_as(PASS_CHECKSUM);
	/* The stack would not reply to these sources either (RFC 1122 section 3.2.1.3). */
	first = ip[12];
	if (unlikely(arrival->length < IPV4_HEADER || !first || first == 127 || first >= 224))
		return end_as(PASS_BAD_FRAME);
	if (unlikely(may_be_own(arrival->settings, arrival->listener, client)) &&
	    hp_is_own(ctx, 0, IPV4_MAPPED | client << 32))
		return end_as(PASS_SOURCE);
	return GO_ON;
}

INLINE int parse_ipv6(ctx_t *ctx, struct work *w, struct arrival *arrival, const u8 *ip, const u8 *end)
{
	u64 server[2], sum = 0;
	int outcome;

	if (!has_bytes(ip, IPV6_HEADER + UDP_HEADER, end))
		return end_as(PASS_OTHER_TRAFFIC);
	/* Hop-by-hop, routing, fragment and destination headers. */
	if (ip[6] != PROTOCOL_UDP)
		return !ip[6] || ip[6] == 43 || ip[6] == 44 || ip[6] == 60 ?
			       HP_OUTCOME_PASS_IP_EXTRAS : HP_OUTCOME_PASS_OTHER_TRAFFIC;
	w->is_ipv6 = 1;
	arrival->length = IPV6_HEADER + swap16(AT16(ip + 4));
	server[0] = AT64(ip + 24);
	server[1] = AT64(ip + 32);
	UNROLLED
	for (int at = 8; at < IPV6_HEADER; at += 8)
		sum += sum_stored(ip + at);
	outcome = parse_udp(w, arrival, ip + IPV6_HEADER, arrival->length - IPV6_HEADER, server, sum);
	if (outcome != GO_ON)
		return outcome;
	/* Multicast, unspecified, loopback and IPv4-mapped addresses. */
	if (unlikely(ip[0] >> 4 != 6 || ip[8] == 0xff || !AT64(ip + 8) || !server[0]))
		return end_as(PASS_BAD_FRAME);
	if (unlikely(may_be_own(arrival->settings, arrival->listener, AT64(ip + 8) ^ AT64(ip + 16))) &&
	    hp_is_own(ctx, AT64(ip + 8), AT64(ip + 16)))
		return end_as(PASS_SOURCE);
	return GO_ON;
}

#ifndef WITHOUT_FRAMES
/*
 * Leaves in `*length` the frame's length by its headers. The includer supplies arrival_index(ctx),
 * the interface's, and stripped_tags(ctx), in the form that `with_tag` gives.
 */
INLINE int parse_frame(ctx_t *ctx, struct work *w, const struct hp_settings *settings, u64 *length)
{
	const u8 *frame = packet_start(ctx), *end = packet_end(ctx);
	u64 at = ETHERNET_HEADER, type, tags = stripped_tags(ctx);
	struct arrival arrival = { .settings = settings };
	int outcome;

	/* A group address at either end cannot be swapped. */
	if (!has_bytes(frame, ETHERNET_HEADER + MAX_TAGS * VLAN_TAG, end) ||
	    unlikely((frame[0] | frame[6]) & 1))
		return end_as(PASS_OTHER_TRAFFIC);
	type = AT16(frame + at - 2);
	for (int i = 0; i < MAX_TAGS; i++) {
		if (likely(type != swap16(ETHER_8021Q) && type != swap16(ETHER_8021AD)))
			break;
		if (tags >> 16)
			return end_as(PASS_OTHER_TRAFFIC);
		tags = with_tag(tags, type == swap16(ETHER_8021AD), swap16(AT16(frame + at)));
		at += VLAN_TAG;
		type = AT16(frame + at - 2);
	}
	w->ip_at = at;
	w->place = tags << 32 | arrival_index(ctx);
	if (likely(type == swap16(ETHER_IPV4))) {
		w->dns_at = at + IPV4_HEADER + UDP_HEADER;
		outcome = parse_ipv4(ctx, w, &arrival, frame + at, end);
	} else if (type == swap16(ETHER_IPV6)) {
		w->dns_at = at + IPV6_HEADER + UDP_HEADER;
		outcome = parse_ipv6(ctx, w, &arrival, frame + at, end);
	} else {
		return end_as(PASS_OTHER_TRAFFIC);
	}
	if (outcome != GO_ON)
		return outcome;
	*length = fresh(w->ip_at) + arrival.length;
	frame = packet_start(ctx);
	if (!has_bytes(frame, ETHERNET_HEADER, packet_end(ctx)) ||
	    unlikely(!came_in_properly(arrival.settings, arrival.listener, AT64(frame) << 16, fresh(w->place))))
		return end_as(PASS_OTHER_HOST);
	return GO_ON;
}
#endif

INLINE u8 *ip_header_of(ctx_t *ctx, const struct work *w)
{
	return packet_start(ctx) + masked(fresh(w->ip_at), 31);
}

#ifdef WITHOUT_FRAMES
#define note_addresses(ctx, w) ((void)(ctx))
#else
/* Few queries need these, so they are left in the frame until one does. */
INLINE void note_addresses(ctx_t *ctx, struct work *w)
{
	const u8 *ip = ip_header_of(ctx, w), *end = packet_end(ctx), *udp = ip + IPV4_HEADER;

	if (!has_bytes(ip, IPV4_HEADER + UDP_HEADER, end))
		return;
	if (likely(!fresh(w->is_ipv6))) {
		w->client[0] = w->server[0] = 0;
		w->client[1] = IPV4_MAPPED | (u64)AT32(ip + 12) << 32;
		w->server[1] = IPV4_MAPPED | (u64)AT32(ip + 16) << 32;
	} else if (has_bytes(ip, IPV6_HEADER + UDP_HEADER, end)) {
		for (int i = 0; i < 2; i++) {
			w->client[i] = AT64(ip + 8 + 8 * i);
			w->server[i] = AT64(ip + 24 + 8 * i);
		}
		udp = ip + IPV6_HEADER;
	}
	w->client_port = swap16(AT16(udp));
	w->server_port = swap16(AT16(udp + 2));
}
#endif

INLINE void turn_udp(struct work *w, u8 *udp, u64 addresses, u64 length)
{
	u64 source = AT16(udp), target = AT16(udp + 2), swapped = swap16(length);
	u64 sum = w->pseudo_sum = addresses + swap16(PROTOCOL_UDP) + swapped;

	AT16(udp) = target;
	AT16(udp + 2) = source;
	AT16(udp + 4) = swapped;
	/* Negated before it is folded, it is never zero, which means "no checksum" (RFC 768). */
	AT16(udp + 6) = sum_fold(SUM_MOST - (sum + source + target + swapped + w->sum));
}

/* Makes the headers those of the reply, whose sum is w->sum. Tags stay. */
INLINE int turn_frame(ctx_t *ctx, struct work *w)
{
	u8 *frame = packet_start(ctx), *ip = ip_header_of(ctx, w);
	const u8 *end = packet_end(ctx);
	u64 length = UDP_HEADER + fresh(w->reply_length), client, server, total;

	if (!has_bytes(frame, ETHERNET_HEADER, end) || !has_bytes(ip, IPV4_HEADER + UDP_HEADER, end))
		return 0;
	exchange(AT32, frame, frame + 6);
	exchange(AT16, frame + 4, frame + 10);
	if (unlikely(fresh(w->is_ipv6))) {
		u64 addresses = 0;

		if (!has_bytes(ip, IPV6_HEADER + UDP_HEADER, end))
			return 0;
		AT64(ip) = 0x60 | (u64)swap16(length) << 32 | (u64)PROTOCOL_UDP << 48 | (u64)HOP_LIMIT << 56;
		UNROLLED
		for (int at = 8; at < IPV6_HEADER; at += 8)
			addresses += sum_stored(ip + at);
		exchange(AT64, ip + 8, ip + 24);
		exchange(AT64, ip + 16, ip + 32);
		turn_udp(w, ip + IPV6_HEADER, addresses, length);
		return 1;
	}
	client = AT32(ip + 12);
	server = AT32(ip + 16);
	total = swap16(IPV4_HEADER + length);
	AT16(ip) = 0x45;
	AT16(ip + 2) = total;
	/* RFC 6864: the identification of a datagram that cannot be fragmented may be anything. */
	AT32(ip + 4) = swap32(DONT_FRAGMENT);
	AT16(ip + 8) = HOP_LIMIT | PROTOCOL_UDP << 8;
	AT16(ip + 10) = ~sum_fold(client + server + total + 0x45 + swap16(DONT_FRAGMENT) +
				  (HOP_LIMIT | PROTOCOL_UDP << 8));
	AT32(ip + 12) = server;
	AT32(ip + 16) = client;
	turn_udp(w, ip + IPV4_HEADER, client + server, length);
	return 1;
}
