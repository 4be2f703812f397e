/* Datagrams in batches, with the way back to each sender. */
#pragma once
#include <netinet/in.h>
#include <sys/socket.h>

#include "relay_api.h"

/* So many full-sized answers fit the default receive buffer of the socket that awaits them. */
#define BATCH 32

union control {
    size_t aligned;
    char bytes[CMSG_SPACE(sizeof(struct in6_pktinfo))];
};

struct inbox {
    struct mmsghdr headers[BATCH];
    struct iovec parts[BATCH];
    struct hp_return from[BATCH];
    union control controls[BATCH];
    u8 wires[BATCH][65536 + 320]; /* the odd size spreads them over the cache */
};

/* Replies through one listener. Their bytes must stay until `outbox_flush`. */
struct outbox {
    struct mmsghdr headers[BATCH];
    struct iovec parts[BATCH];
    struct hp_return to[BATCH];
    union control controls[BATCH];
    int count;
};

/* Returns how many came, or -1 with errno set. */
int inbox_fill(struct inbox *inbox, int socket);
void outbox_add(struct outbox *outbox, const struct hp_return *to, const u8 *wire, u32 length);
void outbox_flush(struct outbox *outbox);
void client_key(const struct hp_return *to, u8 key[HP_KEY_SIZE]);
