/* The packet path for one DNS message, as the userspace tier calls it. */
#pragma once
#include "abi.h"
#include "layout_api.h"

/* Ports are in host order. */
struct hp_call {
	u8 *store;
	u64 store_size;
	struct hp_shared *shared;
	void *work; /* hp_work_size() zeroed bytes, for one thread */
	u8 *message;
	u32 length, capacity;
	u64 client[2], server[2];
	u16 client_port, server_port, udp_limit;
	u8 stream;
	u8 traced; /* out: a sample was copied to `event` */
	struct hp_trace_event *event;
};

/* Returns the Outcome. A reply replaces the message; a message that is passed is unchanged. */
int hp_answer(struct hp_call *call);
QUICK u32 hp_work_size(void);

/* For replies that Python builds: turns the client's cookie, zero-padded to 24 bytes, into ours. */
QUICK void hp_renew_cookie(u8 *cookie, const u8 *client, const u8 *secrets, u32 count, u32 now);
QUICK u32 hp_listener_slot(const struct hp_listener *listener, u64 seed);
QUICK u32 hp_entrance_slot(u64 mac, u64 place, u64 seed);
QUICK u64 hp_source_hash(u64 key, u64 seed);

/* Makes the spare settings live. On arm64 a plain store could be seen before they are. */
QUICK void hp_flip_settings(struct hp_shared *shared);
