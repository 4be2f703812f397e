/* What the generator and the reflectors need to know of a frame: plain UDP, with no options. */
#pragma once
#include "kernel.h"

#define ETHERNET 14
#define UDP_OVER_IPV4 (ETHERNET + 20)
#define UDP_OVER_IPV6 (ETHERNET + 40)
#define HEADERS (8 + 12) /* UDP, then DNS */
#define LOOP_PORT 30053 /* the client's port in the loop; frames.py has the same number */

/* The UDP header, if a DNS header's worth of bytes follows it. */
INLINE u8 *find_udp(u8 *frame, u8 *end)
{
	if (frame + UDP_OVER_IPV4 + HEADERS > end)
		return 0;
	if (AT16(frame + 12) == swap16(0x0800))
		return frame[ETHERNET + 9] == 17 ? frame + UDP_OVER_IPV4 : 0;
	if (frame + UDP_OVER_IPV6 + HEADERS > end || AT16(frame + 12) != swap16(0x86dd))
		return 0;
	return frame[ETHERNET + 6] == 17 ? frame + UDP_OVER_IPV6 : 0;
}

INLINE void swap_macs(u8 *frame)
{
	exchange(AT32, frame, frame + 6);
	exchange(AT16, frame + 4, frame + 10);
}
