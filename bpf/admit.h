/* Whether this host's own stack would take a datagram: the way it came in, its source, its sums. */
#pragma once
#include "checksum.h"
#include "platform.h"

_Static_assert(sizeof(struct hp_listener) == 64 && sizeof(struct hp_settings) % 64 == 0 &&
		       __builtin_offsetof(struct hp_shared, settings) % 64 == 0,
	       "a listener must fill one cache line");

/* Echo, systat, daytime, qotd, chargen and time answer any datagram, our replies included. */
INLINE int answers_anything(u64 port)
{
	return port < 64 && (1ULL << 7 | 1ULL << 11 | 1ULL << 13 | 1ULL << 17 | 1ULL << 19 | 1ULL << 37) >> port & 1;
}

/* Adds a tag inside those seen so far. VLAN 0 only carries a priority (IEEE 802.1Q table 9-2). */
INLINE u64 with_tag(u64 tags, u64 is_service_tag, u64 control)
{
	u64 vlan = control & 0xfff;

	return vlan ? tags << 16 | is_service_tag * HP_SERVICE_TAG | vlan : tags;
}

INLINE u64 entrance_slot(u64 mac, u64 place, u64 seed)
{
	return ((mac * seed ^ place) * seed) >> (64 - HP_ENTRANCE_SLOT_BITS);
}

/* The device whose IP layer gets such a frame, or 0 if none does. */
INLINE u64 device_behind(const struct hp_settings *settings, u64 mac, u64 place)
{
	u64 slot = entrance_slot(mac, place, settings->listener_seed);

	for (u64 i = 0; i < HP_ENTRANCE_PROBES; i++) {
		const struct hp_entrance *entrance =
			&settings->entrances[masked(slot + i, (1 << HP_ENTRANCE_SLOT_BITS) - 1)];

		if (likely(entrance->place == place && entrance->mac == mac))
			return entrance->device;
		if (!entrance->place)
			break;
	}
	return 0;
}

INLINE int came_in_properly(const struct hp_settings *settings, const struct hp_listener *listener,
			    u64 mac, u64 place)
{
	u64 device;

	if (likely(pinned(listener->mac) == mac && pinned(listener->place) == place))
		return 1;
	device = device_behind(settings, mac, place);
	return device && (!listener->scope || listener->scope == device);
}

/* `key` is an IPv4 address, or an IPv6 address's halves XORed. The top bits pick a filter's bit. */
INLINE u64 source_hash(u64 key, u64 seed)
{
	return key * seed;
}

/* Two filters spare nearly every query the list of the host's own addresses. */
INLINE int may_be_own(const struct hp_settings *settings, const struct hp_listener *listener, u64 key)
{
	u64 hash = source_hash(key, settings->listener_seed);

	if (likely(!(listener->own_filter >> (hash >> 58) & 1)))
		return 0;
	hash >>= 64 - HP_OWN_FILTER_BITS;
	return settings->own_filter[masked(hash >> 3, sizeof(settings->own_filter) - 1)] >> (hash & 7) & 1;
}

STAGE int hp_is_own(ctx_t *ctx, u64 first_half, u64 second_half)
{
	const struct hp_settings *settings = settings_of(pinned(ctx));

	for (u64 i = 0; i < HP_MAX_OWN && i < settings->own_count; i++) {
		const struct hp_prefix *prefix = &settings->own[i];

		if (!(((first_half & prefix->mask[0]) ^ prefix->address[0]) |
		      ((second_half & prefix->mask[1]) ^ prefix->address[1])))
			return 1;
	}
	return 0;
}

#ifdef WITHOUT_FRAMES
#define verify_checksum(ctx, w, message, end, sum) ((void)(ctx), (void)(sum), GO_ON)
#else
#define MAX_SUMMED_OPTIONS 512

/*
 * Zero means "no checksum", in IPv4 alone (RFC 8200 section 8.1). A datagram that never left this
 * machine, on a veth or virtio, holds just its pseudo-header's sum, and XDP sees no flag for that.
 */
INLINE int needs_no_checksum(ctx_t *ctx, const struct work *w)
{
	const u8 *udp = bytes_at(packet_start(ctx), masked(fresh(w->dns_at) - 8, 127), 8, packet_end(ctx));

	if (!udp)
		return 0;
	return AT16(udp + 6) ? AT16(udp + 6) == sum_fold(w->frame_sum - sum_stored(udp)) : !w->is_ipv6;
}

/* `sum` is that of the message, less its EDNS options. */
INLINE int verify_checksum(ctx_t *ctx, struct work *w, u8 *message, const u8 *end, u64 sum)
{
	u64 length = fresh(w->options_length);

	if (length) {
		u64 start = fresh(w->question_end), options;
		u8 *first = message + masked(start, 511) + OPT_FIXED, *word;

		if (unlikely(length > MAX_SUMMED_OPTIONS))
			return end_as(PASS_EXTRA_RECORDS);
		/* The packet may end inside the last word, so read the eight bytes that end with it. */
		if (unlikely(!(word = bytes_at(first - 8, masked(length, 1023), 8, end))))
			return end_as(PASS_MALFORMED);
		options = sum_word(AT64(word) >> (-length & 7) * 8);
		length = loop_limit(length);
		for (u64 at = 8; at < MAX_SUMMED_OPTIONS && at < length; at += 8) {
			if (unlikely(!(word = bytes_at(first, at - 8, 8, end))))
				return end_as(PASS_MALFORMED);
			options += sum_stored(word);
		}
		sum += sum_at(options, start + OPT_FIXED);
	}
	if (likely(sum_fold(sum + w->frame_sum) == 0xffff) || needs_no_checksum(ctx, w))
		return GO_ON;
	return end_as(PASS_CHECKSUM);
}
#endif
