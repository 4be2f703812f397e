/* What the packet path shares with the control plane, the store aside.
 *
 * Addresses are 16 bytes, with IPv4 as ::ffff:a.b.c.d.
 */
#pragma once
#include "types.h"

#define HP_MAX_LISTENERS 128
#define HP_LISTENER_SLOT_BITS 12
#define HP_ENTRANCE_SLOT_BITS 11
#define HP_ENTRANCE_PROBES 8
#define HP_SERVICE_TAG 0x1000 /* beside a VLAN's number, for 802.1ad */
#define HP_MAX_OWN 256
#define HP_OWN_FILTER_BITS 13
#define HP_OWN_FILTER_BYTES 1024
#define HP_MAX_EXEMPT 256
#define HP_MAX_NSID 128
#define HP_MAX_IDENTITY 128
#define HP_RATE_BUCKET_BITS 18
#define HP_OUTCOME_SLOTS 32
#define HP_RCODE_SLOTS 32
#define HP_TYPE_SLOTS 260 /* the last one counts every higher type */
#define HP_TRACE_BYTES 512

/* Stand-ins that the loader overwrites in the programs' code. */
#define HP_MARK_SHARED 0x48504D4B7A310001 /* the address of the Shared */
#define HP_MARK_STORE 0x48504D4B7A310002 /* the address of the store */
#define HP_MARK_LAST_REF 0x48504D4B7A310003 /* the store's size less HP_REACH */
#define HP_MARK_PREEMPTIBLE 0x48504D4B7A3100F0 /* 1 if a program's run can be preempted by another */

/* A kind of frame that reaches this host's IP layer. */
struct hp_entrance {
	u64 mac; /* the destination, in the upper six bytes */
	u64 place; /* the tags, 16 bits each with the innermost lowest, above the interface's index */
	u64 device; /* the index of the interface that ends up with it: a bond, say, or a VLAN's */
};

/* One cache line, which holds all that an ordinary frame is checked against. */
struct hp_listener {
	u64 address[2];
	u16 port; /* in network order */
	u16 udp_limit;
	u32 scope; /* the only device that a link-local address is served on; otherwise 0 */
	u64 mac, place; /* its likeliest entrance */
	u64 own_filter; /* a bit for each of the host's addresses in this family */
	u64 spare[2];
};

struct hp_prefix {
	u64 address[2];
	u64 mask[2];
};

struct hp_settings {
	struct hp_listener listeners[HP_MAX_LISTENERS];
	u64 listener_seed;
	u16 udp_size;
	u8 check_route;
	u8 secrets; /* 0 turns cookies off; the first signs, the second only verifies */
	u8 nsid_length;
	u8 identity_length;
	u8 rate_dry_run;
	u8 spare;
	u64 rate_interval; /* nanoseconds that one reply costs; 0 turns limiting off */
	u64 rate_burst; /* nanoseconds that a prefix may run ahead of the clock */
	u64 rate_seed;
	u32 rate_slip;
	u32 exempt_count;
	u64 own_count;
	u64 spare_word; /* both copies must start on a cache line */
	u64 rate_masks[4]; /* IPv4, then IPv6 */
	u64 secret[4];
	u8 nsid[HP_MAX_NSID];
	u8 identity[HP_MAX_IDENTITY];
	u8 listener_slots[1 << HP_LISTENER_SLOT_BITS];
	struct hp_prefix exempt[HP_MAX_EXEMPT];
	struct hp_entrance entrances[1 << HP_ENTRANCE_SLOT_BITS];
	u8 own_filter[HP_OWN_FILTER_BYTES];
	struct hp_prefix own[HP_MAX_OWN]; /* its addresses, and its subnets' broadcasts */
};

/* The only value of the `hp_shared` map, mapped into the userspace tier too. */
struct hp_shared {
	u32 live; /* which Settings */
	u32 trace_every; /* sample one query in this many; 0 turns tracing off */
	u64 clock_offset; /* Unix time less CLOCK_MONOTONIC, in nanoseconds */
	u64 spare[6];
	struct hp_settings settings[2];
	u64 buckets[1 << HP_RATE_BUCKET_BITS];
};

/* Opens each CPU's value in the `hp_work` map, whose key is 0 for XDP and 1 for tc. */
struct hp_counters {
	u64 running; /* 1 while a program is using the value */
	u64 outcomes[HP_OUTCOME_SLOTS];
	u64 rcodes[HP_RCODE_SLOTS]; /* of replies */
	u64 types[HP_TYPE_SLOTS]; /* of replies */
	u64 over_limit; /* counted in a dry run too */
};

/* One sampled query, in the `hp_trace` ring buffer. */
struct hp_trace_event {
	u64 time; /* Unix time in nanoseconds */
	u64 client[2];
	u64 server[2];
	u16 client_port;
	u16 server_port;
	u16 length; /* of the query; at most TRACE_BYTES of it are kept */
	u16 reply_length;
	u8 tier; /* 0 XDP, 1 tc, 2 userspace */
	u8 outcome;
	u8 rcode;
	u8 stream; /* 1 for TCP */
	u8 spare[4];
	u8 query[HP_TRACE_BYTES];
};
