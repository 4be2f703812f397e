/* The loop that forwards UDP, as Python drives it. */
#pragma once
#include "message_api.h"

/* The IP version, then the address, padded with zeros. Keys compare as bytes. */
#define HP_KEY_SIZE 17

struct hp_range {
    u8 first[HP_KEY_SIZE], last[HP_KEY_SIZE];
};

/* What the pointers lead to must outlive the relay. Ranges are sorted, and do not overlap. */
struct hp_relay_setup {
    const int *listeners;
    const struct hp_range *clients, *opted_in;
    u32 listener_count, client_count, opted_in_count;
    u8 upstream[HP_KEY_SIZE];
    u16 upstream_port;
    u32 upstream_scope;
    u32 timeout_ms, max_in_flight;
    u32 notes_per_second, forecasts_per_second;
    int notes; /* a pipe that takes each hp_note, and never blocks */
    int held;  /* a packet socket that takes each hp_held. Shutting its other end stops the relay */
};

enum hp_news {
    HP_NEWS_ASKED,    /* a query that may be redirected has gone upstream */
    HP_NEWS_ANSWERED, /* `reading` says how */
    HP_NEWS_UPSTREAM, /* it has begun to fail with `error`, or to answer again if that is 0 */
};

struct hp_note {
    enum hp_news news;
    int error;
    struct hp_reading reading;
    u8 client[HP_KEY_SIZE];
    u8 length, name[HP_MAX_HOST];
};

/* The way back to a client. */
struct hp_return {
    u32 peer[7];    /* a sockaddr_in or sockaddr_in6 */
    u32 asked[4];   /* our address to which the query came */
    int listener;
};

/* An opted-in client's NXDOMAIN, for Python to answer. The query and the reply follow it. */
struct hp_held {
    struct hp_return to;
    struct hp_question question;
    u32 query_length, ttl;
    u8 client[HP_KEY_SIZE];
};

struct hp_relay;

/* Sets errno if it fails. */
struct hp_relay *hp_relay_new(const struct hp_relay_setup *setup);
void hp_relay_run(struct hp_relay *relay);
void hp_relay_free(struct hp_relay *relay);
/* Safe from any thread. */
QUICK void hp_relay_send(const struct hp_return *to, const u8 *reply, u32 length);
