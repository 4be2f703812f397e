/* Forwards UDP queries and their answers, on a thread that never waits for Python.
 *
 * The queries that one read finds go upstream together, as a flight with a socket of its own. So
 * each has a random ID and a fresh port (RFC 5452), and a busy server shares the socket's cost.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

#include "datagrams.h"

/* Allowances grow in steps, so that a busy relay wakes Python only this often. */
#define STEP_MS 50

struct query {
    struct hp_return from;
    struct hp_question question;
    u32 length;
    u8 client_id[2];
    bool redirectable, noted;
    u8 wire[]; /* with our ID */
};

struct flight {
    struct flight *earlier, *later; /* by `due` */
    u64 due;
    int socket, count;
    bool repeated;
    struct query *queries[BATCH];
};

struct hp_relay {
    struct hp_relay_setup setup;
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } upstream;
    struct flight flights; /* the head of their ring */
    int poll, ids_left;
    u32 in_flight;
    u64 now, refilled;
    u64 notes, forecasts; /* what may still be handed over, in thousandths */
    bool failing;
    u8 ids[128][2];
    struct outbox outbox;
    struct inbox inbox;
};

static bool within(const struct hp_range *ranges, u32 count, const u8 *key)
{
    u32 low = 0, high = count;

    while (low < high) {
        u32 middle = (low + high) / 2;
        if (memcmp(ranges[middle].last, key, HP_KEY_SIZE) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low < count && memcmp(ranges[low].first, key, HP_KEY_SIZE) <= 0;
}

static void refill(u64 *allowance, u64 per_second, u64 elapsed_ms)
{
    *allowance += per_second * elapsed_ms;
    if (*allowance > per_second * 1000)
        *allowance = per_second * 1000;
}

static bool spend(u64 *allowance)
{
    if (*allowance < 1000)
        return false;
    *allowance -= 1000;
    return true;
}

static void read_clock(struct hp_relay *r)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    r->now = (u64)time.tv_sec * 1000 + (u64)time.tv_nsec / 1000000;
    if (r->now - r->refilled >= STEP_MS) {
        refill(&r->notes, r->setup.notes_per_second, r->now - r->refilled);
        refill(&r->forecasts, r->setup.forecasts_per_second, r->now - r->refilled);
        r->refilled = r->now;
    }
}

/* A note that finds the pipe full is lost. */
static bool post(struct hp_relay *r, struct hp_note note, const struct query *about)
{
    if (about) {
        client_key(&about->from, note.client);
        note.length = (u8)hp_host_name(about->wire, note.name);
    }
    return write(r->setup.notes, &note, sizeof note) > 0;
}

static void report_upstream(struct hp_relay *r, int error)
{
    if (r->failing != (error != 0) &&
        post(r, (struct hp_note){.news = HP_NEWS_UPSTREAM, .error = error}, NULL))
        r->failing = error;
}

/* Fails if Python is too far behind, and the client then gets its NXDOMAIN as it is. */
static bool hold(struct hp_relay *r, struct query *query, u8 *reply, u32 length, u32 ttl)
{
    struct hp_held held = {query->from, query->question, query->length, ttl, {0}};
    struct iovec parts[] = {{&held, sizeof held}, {query->wire, query->length}, {reply, length}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 3};

    client_key(&query->from, held.client);
    memcpy(query->wire, query->client_id, 2);
    return sendmsg(r->setup.held, &message, MSG_DONTWAIT | MSG_NOSIGNAL) > 0;
}

static void schedule(struct hp_relay *r, struct flight *flight)
{
    flight->due = r->now + r->setup.timeout_ms / 2;
    flight->later = &r->flights;
    flight->earlier = r->flights.earlier;
    flight->earlier->later = r->flights.earlier = flight;
}

static void unschedule(struct flight *flight)
{
    flight->earlier->later = flight->later;
    flight->later->earlier = flight->earlier;
}

static void end_flight(struct hp_relay *r, struct flight *flight)
{
    unschedule(flight);
    if (flight->socket >= 0) {
        /* Closing alone would leave it in the set while a forked child held a copy. */
        epoll_ctl(r->poll, EPOLL_CTL_DEL, flight->socket, NULL);
        close(flight->socket);
    }
    r->in_flight -= flight->count;
    while (flight->count)
        free(flight->queries[--flight->count]);
    free(flight);
}

static void fail(struct hp_relay *r, struct flight *flight, int error)
{
    report_upstream(r, error);
    for (int i = 0; i < flight->count; i++) {
        struct query *query = flight->queries[i];
        memcpy(query->wire, query->client_id, 2);
        u32 length = hp_servfail(query->wire, &query->question, query->wire);
        outbox_add(&r->outbox, &query->from, query->wire, length);
    }
    outbox_flush(&r->outbox);
    end_flight(r, flight);
}

static void send_flight(struct hp_relay *r, struct flight *flight)
{
    struct mmsghdr headers[BATCH];
    struct iovec parts[BATCH];

    for (int i = 0; i < flight->count; i++) {
        parts[i] = (struct iovec){flight->queries[i]->wire, flight->queries[i]->length};
        headers[i].msg_hdr = (struct msghdr){.msg_iov = &parts[i], .msg_iovlen = 1};
    }
    for (int at = 0, sent; at < flight->count; at += sent > 0 ? sent : 1) {
        sent = sendmmsg(flight->socket, headers + at, flight->count - at, MSG_DONTWAIT);
        /* These three lose only the one datagram. */
        if (sent < 0 && errno != EAGAIN && errno != ENOBUFS && errno != EMSGSIZE) {
            fail(r, flight, errno);
            return;
        }
    }
}

static void launch(struct hp_relay *r, struct flight *flight)
{
    struct epoll_event event = {EPOLLIN, {.ptr = flight}};

    schedule(r, flight);
    flight->socket = socket(r->upstream.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (flight->socket < 0 || connect(flight->socket, &r->upstream.any, sizeof r->upstream) ||
        epoll_ctl(r->poll, EPOLL_CTL_ADD, flight->socket, &event))
        fail(r, flight, errno);
    else
        send_flight(r, flight);
}

static struct query **with_id(struct flight *flight, const u8 *id)
{
    for (int i = 0; i < flight->count; i++)
        if (!memcmp(flight->queries[i]->wire, id, 2))
            return &flight->queries[i];
    return NULL;
}

static const u8 *fresh_id(struct hp_relay *r, struct flight *flight)
{
    do {
        if (!r->ids_left && getrandom(r->ids, sizeof r->ids, 0) != sizeof r->ids)
            return NULL;
        r->ids_left = (r->ids_left ? r->ids_left : (int)sizeof r->ids / 2) - 1;
    } while (with_id(flight, r->ids[r->ids_left]));
    return r->ids[r->ids_left];
}

/* Copies the inbox's query `i` to the flight, if there is room for it. */
static bool board(struct hp_relay *r, struct flight *flight, int i,
                  const struct hp_question *question, const u8 *client)
{
    const u8 *wire = r->inbox.wires[i], *id;
    u32 length = r->inbox.headers[i].msg_len;
    struct query *query;

    if (!flight || r->in_flight >= r->setup.max_in_flight || !(id = fresh_id(r, flight)) ||
        !(query = malloc(sizeof *query + length)))
        return false;
    *query = (struct query){r->inbox.from[i], *question, length, {wire[0], wire[1]}, false, false};
    memcpy(query->wire, wire, length);
    memcpy(query->wire, id, 2);
    flight->queries[flight->count++] = query;
    r->in_flight++;
    if (question->for_host) {
        query->noted = spend(&r->notes);
        query->redirectable =
            !question->checks && within(r->setup.opted_in, r->setup.opted_in_count, client);
        if (query->redirectable && query->noted && spend(&r->forecasts))
            post(r, (struct hp_note){.news = HP_NEWS_ASKED}, query);
    }
    return true;
}

static void take_queries(struct hp_relay *r, int listener)
{
    struct flight *flight = calloc(1, sizeof *flight);
    int count = inbox_fill(&r->inbox, listener);

    for (int i = 0; i < count; i++) {
        u8 *wire = r->inbox.wires[i], client[HP_KEY_SIZE];
        struct hp_return *from = &r->inbox.from[i];
        struct hp_question question;
        enum hp_intake intake = hp_read_query(wire, r->inbox.headers[i].msg_len, &question);

        if (intake == HP_INTAKE_IGNORE)
            continue;
        client_key(from, client);
        if (intake == HP_INTAKE_FORWARD && !within(r->setup.clients, r->setup.client_count, client))
            intake = HP_INTAKE_REFUSED;
        if (intake != HP_INTAKE_FORWARD)
            outbox_add(&r->outbox, from, wire, hp_turn_away(wire, &question, intake, wire));
        else if (!board(r, flight, i, &question, client))
            outbox_add(&r->outbox, from, wire, hp_servfail(wire, &question, wire));
    }
    outbox_flush(&r->outbox);
    if (flight && flight->count)
        launch(r, flight);
    else
        free(flight);
}

static void deliver(struct hp_relay *r, struct query *query, u8 *reply, u32 length)
{
    struct hp_reading reading = {HP_FINDING_NOTHING, 0};

    memcpy(reply, query->client_id, 2);
    if (query->redirectable || query->noted)
        hp_read_reply(reply, length, &query->question, &reading);
    if (query->redirectable && reading.finding == HP_FINDING_MISSING &&
        hold(r, query, reply, length, reading.ttl))
        return;
    if (query->noted && reading.finding != HP_FINDING_NOTHING)
        post(r, (struct hp_note){.news = HP_NEWS_ANSWERED, .reading = reading}, query);
    outbox_add(&r->outbox, &query->from, reply, length);
}

static void take_replies(struct hp_relay *r, struct flight *flight)
{
    int count = inbox_fill(&r->inbox, flight->socket);

    if (count < 0 && errno != EAGAIN && errno != EINTR && errno != EMSGSIZE) {
        fail(r, flight, errno);
        return;
    }
    for (int i = 0; i < count; i++) {
        u8 *reply = r->inbox.wires[i];
        u32 length = r->inbox.headers[i].msg_len;
        struct query **place = with_id(flight, reply);

        if (!place || !hp_is_reply(reply, length, (*place)->wire, &(*place)->question))
            continue;
        report_upstream(r, 0);
        deliver(r, *place, reply, length);
        free(*place);
        *place = flight->queries[--flight->count];
        r->in_flight--;
    }
    outbox_flush(&r->outbox);
    if (!flight->count)
        end_flight(r, flight);
}

/* Repeats a flight halfway to its timeout, and then fails it. Returns the time until the next. */
static int expire(struct hp_relay *r)
{
    for (struct flight *flight; (flight = r->flights.later) != &r->flights;) {
        if (flight->due > r->now)
            return (int)(flight->due - r->now);
        if (flight->repeated) {
            fail(r, flight, ETIMEDOUT);
        } else {
            flight->repeated = true;
            unschedule(flight);
            schedule(r, flight);
            send_flight(r, flight);
        }
    }
    return -1;
}

/* An event holds a flight's address, which is even, or twice a descriptor plus one. */
static bool watch(struct hp_relay *r, int fd)
{
    struct epoll_event event = {EPOLLIN, {.u64 = (u64)fd * 2 + 1}};

    return !epoll_ctl(r->poll, EPOLL_CTL_ADD, fd, &event);
}

void hp_relay_run(struct hp_relay *r)
{
    struct epoll_event events[64];

    for (;;) {
        int count = epoll_wait(r->poll, events, sizeof events / sizeof *events, expire(r));

        read_clock(r);
        for (int i = 0; i < count; i++) {
            u64 tag = events[i].data.u64;
            if (tag % 2 == 0)
                take_replies(r, events[i].data.ptr);
            else if ((int)(tag / 2) == r->setup.held)
                return;
            else
                take_queries(r, (int)(tag / 2));
        }
    }
}

struct hp_relay *hp_relay_new(const struct hp_relay_setup *setup)
{
    struct hp_relay *r = calloc(1, sizeof *r);

    if (!r)
        return NULL;
    r->setup = *setup;
    r->flights.earlier = r->flights.later = &r->flights;
    r->notes = setup->notes_per_second * 1000ull;
    r->forecasts = setup->forecasts_per_second * 1000ull;
    if (setup->upstream[0] == 4) {
        r->upstream.v4.sin_family = AF_INET;
        r->upstream.v4.sin_port = htons(setup->upstream_port);
        memcpy(&r->upstream.v4.sin_addr, setup->upstream + 1, 4);
    } else {
        r->upstream.v6.sin6_family = AF_INET6;
        r->upstream.v6.sin6_port = htons(setup->upstream_port);
        r->upstream.v6.sin6_scope_id = setup->upstream_scope;
        memcpy(&r->upstream.v6.sin6_addr, setup->upstream + 1, 16);
    }
    r->poll = epoll_create1(EPOLL_CLOEXEC);
    bool ready = r->poll >= 0 && watch(r, setup->held);
    for (u32 i = 0; ready && i < setup->listener_count; i++)
        ready = watch(r, setup->listeners[i]);
    if (ready)
        return r;
    int error = errno;
    hp_relay_free(r);
    errno = error;
    return NULL;
}

void hp_relay_free(struct hp_relay *r)
{
    while (r->flights.later != &r->flights)
        end_flight(r, r->flights.later);
    if (r->poll >= 0)
        close(r->poll);
    free(r);
}
