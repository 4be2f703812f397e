#define _GNU_SOURCE
#include "datagrams.h"

#include <string.h>

_Static_assert(sizeof((struct hp_return){0}.peer) == sizeof(struct sockaddr_in6), "peer's size");

static bool is_ipv4(const struct hp_return *to)
{
    return ((const struct sockaddr *)to->peer)->sa_family == AF_INET;
}

void client_key(const struct hp_return *to, u8 key[HP_KEY_SIZE])
{
    memset(key, 0, HP_KEY_SIZE);
    key[0] = is_ipv4(to) ? 4 : 6;
    if (is_ipv4(to))
        memcpy(key + 1, &((const struct sockaddr_in *)to->peer)->sin_addr, 4);
    else
        memcpy(key + 1, &((const struct sockaddr_in6 *)to->peer)->sin6_addr, 16);
}

int inbox_fill(struct inbox *inbox, int socket)
{
    for (int i = 0; i < BATCH; i++) {
        inbox->parts[i] = (struct iovec){inbox->wires[i], 65535};
        inbox->headers[i].msg_hdr = (struct msghdr){
            .msg_name = inbox->from[i].peer, .msg_namelen = sizeof inbox->from[i].peer,
            .msg_iov = &inbox->parts[i], .msg_iovlen = 1,
            .msg_control = &inbox->controls[i], .msg_controllen = sizeof inbox->controls[i],
        };
    }
    int count = recvmmsg(socket, inbox->headers, BATCH, MSG_DONTWAIT, NULL);
    for (int i = 0; i < count; i++) {
        struct hp_return *from = &inbox->from[i];
        struct cmsghdr *info = CMSG_FIRSTHDR(&inbox->headers[i].msg_hdr);

        from->listener = socket;
        memset(from->asked, 0, sizeof from->asked);
        if (info && info->cmsg_level == IPPROTO_IP)
            from->asked[0] = ((struct in_pktinfo *)CMSG_DATA(info))->ipi_spec_dst.s_addr;
        else if (info)
            memcpy(from->asked, &((struct in6_pktinfo *)CMSG_DATA(info))->ipi6_addr, 16);
    }
    return count;
}

/* A reply leaves from the address that was asked. The interface is left to the routing table. */
static struct msghdr addressed(const struct hp_return *to, struct iovec *part, union control *room)
{
    bool ipv4 = is_ipv4(to);
    size_t size = ipv4 ? sizeof(struct in_pktinfo) : sizeof(struct in6_pktinfo);
    struct cmsghdr *info = memset(room, 0, sizeof *room);

    info->cmsg_len = CMSG_LEN(size);
    info->cmsg_level = ipv4 ? IPPROTO_IP : IPPROTO_IPV6;
    info->cmsg_type = ipv4 ? IP_PKTINFO : IPV6_PKTINFO;
    if (ipv4)
        ((struct in_pktinfo *)CMSG_DATA(info))->ipi_spec_dst.s_addr = to->asked[0];
    else
        memcpy(&((struct in6_pktinfo *)CMSG_DATA(info))->ipi6_addr, to->asked, 16);
    return (struct msghdr){
        .msg_name = (void *)to->peer, .msg_namelen = sizeof to->peer,
        .msg_iov = part, .msg_iovlen = 1,
        .msg_control = room, .msg_controllen = CMSG_SPACE(size),
    };
}

void outbox_add(struct outbox *outbox, const struct hp_return *to, const u8 *wire, u32 length)
{
    int i = outbox->count++;

    outbox->to[i] = *to;
    outbox->parts[i] = (struct iovec){(void *)wire, length};
    outbox->headers[i].msg_hdr = addressed(&outbox->to[i], &outbox->parts[i], &outbox->controls[i]);
}

/* A reply that cannot be sent is skipped: as with any lost datagram, the client asks again. */
void outbox_flush(struct outbox *outbox)
{
    for (int at = 0, sent; at < outbox->count; at += sent > 0 ? sent : 1)
        sent = sendmmsg(outbox->to->listener, outbox->headers + at, outbox->count - at,
                        MSG_DONTWAIT);
    outbox->count = 0;
}

void hp_relay_send(const struct hp_return *to, const u8 *reply, u32 length)
{
    union control room;
    struct iovec part = {(void *)reply, length};
    struct msghdr message = addressed(to, &part, &room);

    sendmsg(to->listener, &message, MSG_DONTWAIT);
}
