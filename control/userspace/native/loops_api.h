/* The UDP and TCP loops, as Python drives them. */
#pragma once
#include "path_api.h"

/* What happened on the sockets, as opposed to what happened to a query. */
struct hp_tally {
	u64 overloaded, unsent, accepted, closed, evicted, timed_out;
};

struct hp_setup {
	int (*answer)(struct hp_call *);
	struct hp_shared *shared;
	void *work;
	struct hp_tally *tally;
	int stop; /* readable when the loops should return */
	int handover; /* to Python */
	int trace;
};

/* Why a TCP connection is lent to Python. */
enum hp_errand { HP_ERRAND_QUERY, HP_ERRAND_MORE, HP_ERRAND_GONE };

/* Describes a message that Python has to answer. */
struct hp_handover {
	u64 client[2], server[2];
	u32 socket, scope, length;
	u16 client_port, server_port, udp_limit; /* in host order */
	u8 traced, errand;
};

struct hp_socket {
	u64 address[2];
	int fd;
	u32 id;
	u16 port, udp_limit;
	u8 wildcard;
};

/* The size limit at one of the addresses that a wildcard socket stands for. */
struct hp_limit {
	u64 address[2];
	u16 udp_limit;
};

/* What follows the bytes that Python gives back. */
enum hp_sequel { HP_SEQUEL_NEXT_QUERY, HP_SEQUEL_MORE, HP_SEQUEL_HANG_UP };

/* One thread's loop. A worker goes only to the functions of the kind that made it. */
struct hp_worker;

void hp_worker_use(struct hp_worker *worker, u8 *store, u64 size);
void hp_worker_wait_idle(struct hp_worker *worker);

struct hp_worker *hp_udp_new(const struct hp_setup *setup);
int hp_udp_run(struct hp_worker *worker, const struct hp_socket *sockets, u32 count,
	       const struct hp_limit *limits, u32 limit_count);
void hp_udp_free(struct hp_worker *worker);

struct hp_worker *hp_tcp_new(const struct hp_setup *setup);
int hp_tcp_run(struct hp_worker *worker, const int *listeners, u32 count, u32 limit,
	       u32 idle_timeout);
void hp_tcp_borrow(struct hp_worker *worker, u16 slot, struct hp_handover *query, u8 *message);
void hp_tcp_give_back(struct hp_worker *worker, u16 slot, const u8 *data, u32 length,
		      enum hp_sequel sequel);
void hp_tcp_free(struct hp_worker *worker);
