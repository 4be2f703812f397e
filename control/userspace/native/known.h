/* Telling clients apart, so that one cannot use up what the others need. */
#pragma once
#include "loops_api.h"

#define CLIENTS 16384 /* by hash; two that collide are one client */

INLINE u64 scramble(u64 word)
{
	word = (word ^ word >> 32) * 0x9e3779b97f4a7c15;
	return (word ^ word >> 29) * 0xbf58476d1ce4e5b9;
}

/* The result's upper bits are the good ones. */
INLINE u64 hash_address(u64 seed, u64 high, u64 low)
{
	return scramble(scramble(seed ^ high) ^ low);
}

/* An IPv4 address, or the IPv6 /56 that one site is given. */
INLINE u16 client_of(const struct hp_known *known, const u64 address[2])
{
	return (hash_address(known->seed, address[0] << 8, address[0] ? 0 : address[1]) >> 32) % CLIENTS;
}

INLINE bool is_known(const struct hp_known *known, const u64 address[2])
{
	u32 bit = hp_known_bit(known, address);

	return known->bits[bit / 8] >> bit % 8 & 1;
}
