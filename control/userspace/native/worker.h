/* What the UDP and TCP loops share. */
#pragma once
#define _GNU_SOURCE
#include <errno.h>
#include <netinet/in.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "abi.h"
#include "layout_api.h"
#include "loops_api.h"

#define MAX_MESSAGE 65535
/* The packet path moves whole words, so it may touch a little more than a message. Not being a
 * power of two, this also keeps a batch's buffers out of each other's cache sets. */
#define MESSAGE_ROOM (65536 + 1216)

struct hp_worker {
	pthread_mutex_t reading; /* held while the store is being read */
	struct hp_setup setup;
	struct hp_call call;
	struct hp_trace_event event;
};

union address {
	struct sockaddr any;
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
};

void worker_init(struct hp_worker *worker, const struct hp_setup *setup);
int worker_answer(struct hp_worker *worker, struct hp_handover *query, u8 *message, u32 *length);

INLINE int is_answered(int outcome)
{
	return outcome < HP_OUTCOME_DROP_RATE_LIMITED;
}

INLINE int is_passed(int outcome)
{
	return outcome >= HP_OUTCOME_PASS_OTHER_TRAFFIC;
}

INLINE void map_ipv4(u64 mapped[2], struct in_addr address)
{
	mapped[0] = 0;
	mapped[1] = (u64)address.s_addr << 32 | 0xffff0000;
}

/* Returns the port. */
INLINE u16 unpack_address(u64 mapped[2], const union address *address)
{
	if (address->any.sa_family == AF_INET) {
		map_ipv4(mapped, address->v4.sin_addr);
		return ntohs(address->v4.sin_port);
	}
	memcpy(mapped, &address->v6.sin6_addr, 16);
	return ntohs(address->v6.sin6_port);
}

INLINE int watch(int epoll, int operation, int fd, u32 events, u64 tag)
{
	struct epoll_event event = {.events = events, .data.u64 = tag};
	return epoll_ctl(epoll, operation, fd, &event);
}
