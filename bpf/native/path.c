#include "path_api.h"

typedef struct hp_call ctx_t;
#define TIER 2
#define WITHOUT_FRAMES

#include "frame.h"
#include "observe.h"
#include "respond.h"

u32 hp_work_size(void)
{
	return sizeof(struct work);
}

static void take_call(struct work *w, const struct hp_call *call)
{
	for (int i = 0; i < 2; i++) {
		w->client[i] = call->client[i];
		w->server[i] = call->server[i];
	}
	w->client_port = call->client_port;
	w->server_port = call->server_port;
	w->is_ipv6 = call->client[0] || (u32)call->client[1] != 0xffff0000;
	w->length = call->length;
	w->is_stream = call->stream;
	w->limit = call->stream ? 65535 : call->udp_limit;
	if (w->limit > call->capacity)
		w->limit = call->capacity;
}

/* Python's replies come out of the same budget. Only a query that was read in full can slip. */
static int limit_passed(struct hp_call *call, struct work *w, int outcome)
{
	int limited = apply_rate_limit(call, w, settings_of(call));

	if (limited != GO_ON)
		return limited;
	if (w->outcome != HP_OUTCOME_SLIPPED) {
		if (w->now)
			rate_charge(call, w);
		return outcome;
	}
	if (outcome != HP_OUTCOME_PASS_NO_TEMPLATE && outcome != HP_OUTCOME_PASS_NSEC3_ITERATIONS)
		return HP_OUTCOME_DROP_RATE_LIMITED;
	w->flags = FLAG_TC;
	return GO_ON;
}

static int answer(struct hp_call *call, struct work *w)
{
	int outcome;

	if (!call->stream && answers_anything(call->client_port))
		return HP_OUTCOME_DROP_NOT_A_QUERY;
	w->outcome = HP_OUTCOME_ANSWER;
	outcome = decide(call, w, settings_of(call));
	/* A valid cookie exempts these too. */
	if (outcome == HP_OUTCOME_PASS_NO_TEMPLATE || outcome == HP_OUTCOME_PASS_NSEC3_ITERATIONS) {
		int options = choose_opt(call, w, settings_of(call));

		outcome = options == GO_ON ? outcome : options;
	}
	if (outcome != GO_ON && is_passed(outcome) && outcome != HP_OUTCOME_PASS_NOT_A_QUERY)
		outcome = limit_passed(call, w, outcome);
	if (outcome != GO_ON)
		return outcome;
	if (w->reply_length > call->capacity)
		return HP_OUTCOME_DROP_FAULT;
	call->length = w->reply_length;
	return write_reply(call, w, settings_of(call)) ? (int)w->outcome : HP_OUTCOME_DROP_FAULT;
}

int hp_answer(struct hp_call *call)
{
	struct work *w = call->work;
	int outcome;

	take_call(w, call);
	sample_if_due(call, w);
	outcome = answer(call, w);
	count(w, outcome);
	call->traced = finish_sample(w, outcome);
	if (call->traced && call->event)
		*call->event = w->event;
	return outcome;
}

void hp_renew_cookie(u8 *cookie, const u8 *client, const u8 *secrets, u32 count, u32 now)
{
	struct hp_settings settings = { .secrets = count };
	struct work w = { 0 };
	struct hp_call call = { 0 };

	__builtin_memcpy(call.client, client, sizeof(call.client));
	take_call(&w, &call);
	__builtin_memcpy(settings.secret, secrets, 16 * (count > 1 ? 2 : 1));
	__builtin_memcpy(w.cookie, cookie, sizeof(w.cookie));
	renew_cookie(&w, &settings, now);
	__builtin_memcpy(cookie, w.cookie, sizeof(w.cookie));
}

u32 hp_listener_slot(const struct hp_listener *listener, u64 seed)
{
	return listener_slot(listener->address, listener->port, seed);
}

u32 hp_entrance_slot(u64 mac, u64 place, u64 seed)
{
	return entrance_slot(mac, place, seed);
}

u64 hp_source_hash(u64 key, u64 seed)
{
	return source_hash(key, seed);
}

void hp_flip_settings(struct hp_shared *shared)
{
	__atomic_store_n(&shared->live, shared->live ^ 1, __ATOMIC_RELEASE);
}
