/* Runs the C in suggest/native on the pairs of query and reply that suggest_fuzz.py writes.
 *
 * Each message is read from an allocation of its exact size, and then goes through a real relay,
 * to which this program is both client and upstream, on loopback.
 */
#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "index_api.h"
#include "relay_api.h"

#define GROUP 48 /* more than one flight, and more than may be in flight */
#define INDEXED 200

struct message {
    u8 *wire;
    u32 length;
};

static struct message queries[GROUP], replies[GROUP];
static int client, upstream, notes[2], held[2];
static unsigned answered, handed_over;
static u8 buffer[1 << 18];

static bool read_message(struct message *message)
{
    if (fread(&message->length, sizeof message->length, 1, stdin) != 1)
        return false;
    free(message->wire);
    message->wire = malloc(message->length);
    return fread(message->wire, 1, message->length, stdin) == message->length;
}

static void search_and_store(struct hp_index *index, const u8 *name, int length)
{
    static struct hp_costs free_slips;
    static int lengths[INDEXED];
    static u32 turn;
    struct hp_hit hits[4];
    struct hp_search search = {&free_slips, NULL, name, length, turn % (HP_MAX_REACH + 1), 9, 4};
    u32 id = turn++ % INDEXED;

    hp_index_search(index, &search, hits);
    hp_index_remove(index, lengths[id], id);
    assert(hp_index_add(index, name, lengths[id] = length, id));
}

/* Returns whether the query is owed a reply. */
static bool read_pair(struct hp_index *index, struct message query, struct message reply)
{
    struct hp_question question;
    struct hp_reading reading;
    u8 refusal[HP_MAX_REFUSAL], name[HP_MAX_HOST];
    enum hp_intake intake = hp_read_query(query.wire, query.length, &question);

    if (intake == HP_INTAKE_IGNORE)
        return false;
    /* The relay writes these over the query. */
    if (intake != HP_INTAKE_FORWARD) {
        assert(hp_turn_away(query.wire, &question, intake, refusal) <= query.length);
        return true;
    }
    assert(hp_servfail(query.wire, &question, refusal) <= query.length);
    hp_is_reply(reply.wire, reply.length, query.wire, &question);
    hp_read_reply(reply.wire, reply.length, &question, &reading);
    if (question.for_host)
        search_and_store(index, name, (int)hp_host_name(query.wire, name));
    return true;
}

static void answer_upstream(int count)
{
    struct sockaddr_in from;
    socklen_t size = sizeof from;
    ssize_t length = recvfrom(upstream, buffer, sizeof buffer, 0, (void *)&from, &size);

    for (int i = 0; i < count; i++) {
        if (queries[i].length != length || memcmp(queries[i].wire + 2, buffer + 2, length - 2))
            continue;
        memcpy(replies[i].wire, buffer, replies[i].length < 2 ? 0 : 2);
        sendto(upstream, replies[i].wire, replies[i].length, 0, (void *)&from, size);
    }
}

static void relay_group(int count, int owed)
{
    for (int i = 0; i < count; i++)
        send(client, queries[i].wire, queries[i].length, 0);
    while (owed) {
        struct pollfd ready[] = {
            {upstream, POLLIN, 0}, {client, POLLIN, 0}, {held[0], POLLIN, 0}, {notes[0], POLLIN, 0},
        };
        assert(poll(ready, 4, 30000) > 0);
        if (ready[0].revents)
            answer_upstream(count);
        if (ready[1].revents && recv(client, buffer, sizeof buffer, 0) >= HP_HEADER)
            owed--, answered++;
        if (ready[2].revents) {
            struct hp_held head;
            ssize_t length = recv(held[0], buffer, sizeof buffer, 0);
            memcpy(&head, buffer, sizeof head);
            u32 skipped = sizeof head + head.query_length;
            hp_relay_send(&head.to, buffer + skipped, (u32)length - skipped);
            handed_over++;
        }
        if (ready[3].revents)
            assert(read(notes[0], buffer, sizeof buffer) > 0);
    }
}

static int bound(struct sockaddr_in *address)
{
    int fd = socket(AF_INET, SOCK_DGRAM, 0), on = 1;
    socklen_t size = sizeof *address;

    *address = (struct sockaddr_in){AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {0}};
    assert(!setsockopt(fd, IPPROTO_IP, IP_PKTINFO, &on, sizeof on));
    assert(!bind(fd, (void *)address, size) && !getsockname(fd, (void *)address, &size));
    return fd;
}

static void *run(void *relay)
{
    hp_relay_run(relay);
    return NULL;
}

int main(void)
{
    struct sockaddr_in front, back, ours;
    int listener = bound(&front);
    const struct hp_range loopback = {{4, 127}, {4, 127, 255, 255, 255}};
    struct hp_index *index = hp_index_new();
    pthread_t thread;

    upstream = bound(&back), client = bound(&ours);
    assert(!connect(client, (void *)&front, sizeof front));
    assert(!pipe2(notes, O_NONBLOCK) && !socketpair(AF_UNIX, SOCK_SEQPACKET, 0, held));
    struct hp_relay *relay = hp_relay_new(&(struct hp_relay_setup){
        .listeners = &listener, .clients = &loopback, .opted_in = &loopback,
        .listener_count = 1, .client_count = 1, .opted_in_count = 1,
        .upstream = {4, 127, 0, 0, 1}, .upstream_port = ntohs(back.sin_port),
        .timeout_ms = 20, .max_in_flight = 36,
        .notes_per_second = 1000, .forecasts_per_second = 100, .notes = notes[1], .held = held[1],
    });
    assert(relay && !pthread_create(&thread, NULL, run, relay));
    for (int count = GROUP; count == GROUP;) {
        int owed = 0;
        for (count = 0; count < GROUP; count++) {
            if (!read_message(&queries[count]) || !read_message(&replies[count]))
                break;
            owed += read_pair(index, queries[count], replies[count]);
        }
        relay_group(count, owed);
    }
    shutdown(held[0], SHUT_WR);
    pthread_join(thread, NULL);
    hp_relay_free(relay);
    hp_index_free(index);
    printf("%u %u\n", answered, handed_over);
}
