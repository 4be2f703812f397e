/* One thread's use of the packet path. */
#include "worker.h"

#include "known.h"

u32 hp_known_bit(const struct hp_known *known, const u64 *address)
{
	return (hash_address(known->seed, address[0], address[1]) >> 32) % (8 * HP_KNOWN_BYTES);
}

void worker_init(struct hp_worker *worker, const struct hp_setup *setup)
{
	pthread_mutex_init(&worker->reading, NULL);
	worker->setup = *setup;
	worker->call.shared = setup->shared;
	worker->call.work = setup->work;
	worker->call.event = &worker->event;
}

/* The caller holds `reading`. A reply replaces the message, and its length goes to *length. */
int worker_answer(struct hp_worker *worker, struct hp_handover *query, u8 *message, u32 *length)
{
	struct hp_call *call = &worker->call;
	memcpy(call->client, query->client, 16);
	memcpy(call->server, query->server, 16);
	call->client_port = query->client_port;
	call->server_port = query->server_port;
	call->udp_limit = query->udp_limit;
	call->stream = !query->udp_limit;
	call->message = message;
	call->length = query->length;
	call->capacity = MAX_MESSAGE;
	call->traced = 0;
	int outcome = worker->setup.answer(call);
	*length = call->length;
	query->traced = call->traced;
	/* Python reports a passed query once it knows the end. A full pipe loses the sample. */
	if (unlikely(call->traced) && !is_passed(outcome))
		(void)!write(worker->setup.trace, &worker->event, sizeof(worker->event));
	return outcome;
}

void hp_worker_use(struct hp_worker *worker, u8 *store, u64 size)
{
	pthread_mutex_lock(&worker->reading);
	worker->call.store = store;
	worker->call.store_size = size;
	pthread_mutex_unlock(&worker->reading);
}

void hp_worker_wait_idle(struct hp_worker *worker)
{
	pthread_mutex_lock(&worker->reading);
	pthread_mutex_unlock(&worker->reading);
}
