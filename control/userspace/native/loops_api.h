/* The UDP and TCP loops, as Python drives them. */
#pragma once
#include <stdbool.h>

#include "path_api.h"

#define HP_KNOWN_BYTES 32768

/* Datagrams wait for Python in lanes that are served in turn, so a flood fills only its own.
 * There is one for each kind from each standing of client.
 */
enum hp_kind { HP_KIND_COSTLY, HP_KIND_NOTIFY, HP_KIND_UPDATE, HP_KIND_OTHER, HP_KIND_COUNT };
enum hp_standing { HP_STANDING_KNOWN, HP_STANDING_QUIET, HP_STANDING_BUSY, HP_STANDING_COUNT };
#define HP_LANES (HP_KIND_COUNT * HP_STANDING_COUNT)

/* A bit for each hash of an address, set for primaries and for those who have shown a key. */
struct hp_known {
	u64 seed;
	u8 bits[HP_KNOWN_BYTES];
};

QUICK u32 hp_known_bit(const struct hp_known *known, const u64 *address);

/* What happened on the sockets, as opposed to what happened to a query. */
struct hp_tally {
	u64 overloaded, unsent, accepted, closed, evicted, timed_out;
};

struct hp_setup {
	int (*answer)(struct hp_call *);
	struct hp_shared *shared;
	void *work;
	struct hp_tally *tally;
	const struct hp_known *known;
	int stop; /* readable when the loops should return */
	int handover[HP_LANES]; /* to Python; TCP uses the first */
	int trace;
};

/* Why a TCP connection is lent to Python. */
enum hp_errand { HP_ERRAND_QUERY, HP_ERRAND_MORE, HP_ERRAND_GONE, HP_ERRAND_EVICTED };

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
QUICK void hp_tcp_borrow(struct hp_worker *worker, u16 slot, struct hp_handover *query, u8 *message);
void hp_tcp_give_back(struct hp_worker *worker, u16 slot, const u8 *data, u32 length,
		      enum hp_sequel sequel);
void hp_tcp_free(struct hp_worker *worker);
