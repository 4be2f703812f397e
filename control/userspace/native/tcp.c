/* The TCP loop (RFC 7766).
 *
 * Queries are answered in buffers that all connections share; a connection owns memory only for
 * a partial query or a reply that its peer has not taken. Nothing is read from a peer that owes
 * us a read. For a query that the packet path passes, the connection is lent to Python, which
 * gives it back with bytes to send. A transfer is lent again each time those have drained, so
 * no thread ever waits for a peer.
 *
 * A client has only a few connections lent at once, and its others wait, so it cannot put a long
 * queue in front of anyone else. Python owns the bytes of a lent connection, but not its socket.
 */
#include "worker.h"

#include <fcntl.h>
#include <time.h>

#include "known.h"

/* More than may be open, since Python may still hold some that have been evicted. Two bytes each
 * must fit the pipes to and from Python. */
#define MAX_CONNECTIONS 12000
#define LENT_EACH 16
#define SHARES 32 /* a client with more of the limit than one of these is evicted first */
#define READ_SIZE 16384
#define WRITE_SIZE 65536
#define ACCEPT_BATCH 16

enum source { CONNECTION, LISTENER, RETURNS, STOP };
enum state { FREE, ACTIVE, WAITING, LENT };

struct bytes {
	u8 *data;
	u32 length;
};

struct connection {
	struct connection *older, *newer; /* if open, by last progress. FREE: `newer` links them */
	struct connection *ahead, *behind; /* WAITING: in its client's ring */
	struct hp_handover query;
	struct bytes unread, unsent;
	u64 progress_at;
	int fd;
	u32 watching;
	u16 client;
	u8 state, sequel;
	u8 passed; /* the first query in `unread` awaits Python */
};

struct tcp {
	struct hp_worker worker;
	int epoll, returns[2];
	u32 open, used, limit;
	u64 now; /* milliseconds */
	struct connection active, *free;
	u16 held[CLIENTS], lent[CLIENTS];
	struct connection *waiting[CLIENTS]; /* the first of each ring */
	u8 input[2 + MAX_MESSAGE + READ_SIZE];
	u8 output[WRITE_SIZE + 2 + MESSAGE_ROOM];
	struct connection connections[MAX_CONNECTIONS];
};

static u64 tag(enum source source, u32 number)
{
	return (u64)source << 32 | number;
}

/* Replaces the contents; `data` may point into them. Returns 0 when out of memory. */
static int keep(struct bytes *bytes, const u8 *data, u32 length)
{
	u8 *copy = length ? malloc(length) : NULL;
	if (copy)
		memcpy(copy, data, length);
	free(bytes->data);
	*bytes = (struct bytes){copy, copy ? length : 0};
	return copy || !length;
}

/* The size of the first message with its prefix, or 0 if it has not all arrived. */
static u32 whole_message(const u8 *data, u32 length)
{
	u32 size = length < 2 ? 2 : 2 + (data[0] << 8 | data[1]);
	return size <= length ? size : 0;
}

static void unlist(struct connection *connection)
{
	connection->older->newer = connection->newer;
	connection->newer->older = connection->older;
	connection->older = connection->newer = connection;
}

static void note_progress(struct tcp *tcp, struct connection *connection)
{
	unlist(connection);
	connection->progress_at = tcp->now;
	connection->older = tcp->active.older;
	connection->newer = &tcp->active;
	connection->older->newer = tcp->active.older = connection;
}

static int wait_for(struct tcp *tcp, struct connection *connection, u32 events)
{
	u32 before = connection->watching;
	if (events == before)
		return 1;
	connection->watching = events;
	int operation = !events ? EPOLL_CTL_DEL : before ? EPOLL_CTL_MOD : EPOLL_CTL_ADD;
	return !watch(tcp->epoll, operation, connection->fd, events,
		      tag(CONNECTION, connection - tcp->connections));
}

static void lend(struct tcp *tcp, struct connection *connection)
{
	u16 slot = connection - tcp->connections;
	connection->state = LENT;
	tcp->lent[connection->client]++;
	(void)!write(tcp->worker.setup.handover[0], &slot, sizeof(slot));
}

static void lend_in_turn(struct tcp *tcp, struct connection *connection, enum hp_errand errand)
{
	struct connection **first = &tcp->waiting[connection->client];
	wait_for(tcp, connection, 0);
	connection->query.errand = errand;
	if (tcp->lent[connection->client] < LENT_EACH)
		return lend(tcp, connection);
	if (!*first)
		*first = connection->ahead = connection;
	connection->state = WAITING;
	connection->ahead = (*first)->ahead;
	connection->behind = *first;
	connection->ahead->behind = (*first)->ahead = connection;
}

static struct connection *stop_waiting(struct tcp *tcp, struct connection *connection)
{
	struct connection **first = &tcp->waiting[connection->client];
	connection->ahead->behind = connection->behind;
	connection->behind->ahead = connection->ahead;
	if (*first == connection)
		*first = connection->behind == connection ? NULL : connection->behind;
	return connection;
}

static void hang_up(struct tcp *tcp, struct connection *connection)
{
	if (connection->fd >= 0) {
		close(connection->fd);
		tcp->open--;
		tcp->held[connection->client]--;
		tcp->worker.setup.tally->closed++;
	}
	__atomic_store_n(&connection->fd, -1, __ATOMIC_RELAXED);
	unlist(connection);
	if (connection->state == LENT)
		return; /* the rest waits until it is given back */
	if (connection->state == WAITING)
		stop_waiting(tcp, connection);
	tcp->worker.setup.tally->overloaded += connection->passed;
	connection->watching = connection->passed = 0;
	keep(&connection->unread, NULL, 0);
	keep(&connection->unsent, NULL, 0);
	if (connection->sequel == HP_SEQUEL_MORE) {
		connection->query.errand = HP_ERRAND_GONE;
		return lend(tcp, connection);
	}
	connection->state = FREE;
	connection->newer = tcp->free;
	tcp->free = connection;
}

static int transmit(struct tcp *tcp, struct connection *connection, const u8 *data, u32 length)
{
	ssize_t sent = length ? send(connection->fd, data, length, MSG_NOSIGNAL) : 0;
	if (sent < 0 && errno != EAGAIN && errno != EINTR)
		return 0;
	if (sent > 0)
		note_progress(tcp, connection);
	else
		sent = 0;
	return keep(&connection->unsent, data + sent, length - sent);
}

/* Answers whole queries from `input` into `output`. Returns the bytes of input used. */
static u32 answer_queries(struct tcp *tcp, struct connection *connection, u32 length, u32 *written)
{
	u32 used = 0, size;
	pthread_mutex_lock(&tcp->worker.reading);
	while (*written < WRITE_SIZE && (size = whole_message(tcp->input + used, length - used))) {
		u8 *reply = tcp->output + *written;
		u32 reply_length;
		connection->query.length = size - 2;
		memcpy(reply + 2, tcp->input + used + 2, size - 2);
		int outcome = worker_answer(&tcp->worker, &connection->query, reply + 2, &reply_length);
		if (is_passed(outcome)) {
			connection->passed = 1;
			break;
		}
		used += size;
		if (is_answered(outcome)) {
			AT16(reply) = htons(reply_length);
			*written += 2 + reply_length;
		}
	}
	pthread_mutex_unlock(&tcp->worker.reading);
	return used;
}

/* Part of a query is not progress (RFC 7766 section 6.2.3), so dribbling keeps nothing open. */
static int read_and_answer(struct tcp *tcp, struct connection *connection)
{
	u32 length = connection->unread.length, written = 0;
	if (length)
		memcpy(tcp->input, connection->unread.data, length);
	if (!whole_message(tcp->input, length)) {
		ssize_t received = recv(connection->fd, tcp->input + length, READ_SIZE, 0);
		if (received <= 0)
			return received && (errno == EAGAIN || errno == EINTR);
		length += received;
	}
	u32 used = answer_queries(tcp, connection, length, &written);
	return keep(&connection->unread, tcp->input + used, length - used) &&
	       transmit(tcp, connection, tcp->output, written);
}

/* Does one bounded piece of work, so that a busy connection cannot starve the others. */
static void serve(struct tcp *tcp, struct connection *connection)
{
	struct bytes *unsent = &connection->unsent, *unread = &connection->unread;
	int alive = transmit(tcp, connection, unsent->data, unsent->length);
	if (alive && !unsent->length && !connection->passed && connection->sequel == HP_SEQUEL_NEXT_QUERY)
		alive = read_and_answer(tcp, connection);
	if (!alive || (!unsent->length && connection->sequel == HP_SEQUEL_HANG_UP))
		return hang_up(tcp, connection);
	if (!unsent->length && connection->sequel == HP_SEQUEL_MORE)
		return lend_in_turn(tcp, connection, HP_ERRAND_MORE);
	if (!unsent->length && connection->passed)
		return lend_in_turn(tcp, connection, HP_ERRAND_QUERY);
	int has_output = unsent->length || whole_message(unread->data, unread->length);
	if (!wait_for(tcp, connection, has_output ? EPOLLOUT : EPOLLIN))
		hang_up(tcp, connection);
}

/* The idlest connection of the client that is furthest over its share, or else of all. */
static int evict(struct tcp *tcp)
{
	struct connection *victim = tcp->active.newer;
	u16 most = 0;
	if (victim == &tcp->active)
		return 0;
	for (u32 client = 0; client < CLIENTS; client++)
		most = tcp->held[client] > most ? tcp->held[client] : most;
	while (most > tcp->limit / SHARES && tcp->held[victim->client] < most)
		victim = victim->newer;
	tcp->worker.setup.tally->evicted++;
	hang_up(tcp, victim);
	return 1;
}

/* At the limit another connection makes way, or a few clients could lock everyone out. */
static struct connection *find_room(struct tcp *tcp)
{
	while (tcp->open >= tcp->limit)
		if (!evict(tcp))
			return NULL;
	struct connection *connection = tcp->free;
	if (connection)
		tcp->free = connection->newer;
	else if (tcp->used < MAX_CONNECTIONS)
		connection = &tcp->connections[tcp->used++];
	return connection;
}

static void admit(struct tcp *tcp, int fd, const union address *client)
{
	struct hp_tally *tally = tcp->worker.setup.tally;
	union address server;
	socklen_t size = sizeof(server);
	struct connection *connection = getsockname(fd, &server.any, &size) ? NULL : find_room(tcp);
	tally->accepted++;
	if (!connection) {
		close(fd);
		tally->evicted++;
		tally->closed++;
		return;
	}
	tcp->open++;
	*connection = (struct connection){
		.older = connection, .newer = connection, .fd = fd, .state = ACTIVE};
	connection->query.client_port = unpack_address(connection->query.client, client);
	connection->query.server_port = unpack_address(connection->query.server, &server);
	connection->client = client_of(tcp->worker.setup.known, connection->query.client);
	tcp->held[connection->client]++;
	note_progress(tcp, connection);
	serve(tcp, connection);
}

static void accept_some(struct tcp *tcp, int listener)
{
	for (int count = 0; count < ACCEPT_BATCH; count++) {
		union address client;
		socklen_t size = sizeof(client);
		int fd = accept4(listener, &client.any, &size, SOCK_NONBLOCK | SOCK_CLOEXEC);
		if (fd < 0) {
			/* Out of descriptors, the listener stays readable: make room, or pause. */
			if (!count && (errno == EMFILE || errno == ENFILE) && !evict(tcp))
				usleep(10000);
			return;
		}
		admit(tcp, fd, &client);
	}
}

static void take_back(struct tcp *tcp)
{
	u16 slots[64];
	ssize_t size = read(tcp->returns[0], slots, sizeof(slots));
	for (int index = 0; index < size / 2; index++) {
		struct connection *connection = &tcp->connections[slots[index]];
		struct connection *next = tcp->waiting[connection->client];
		connection->state = ACTIVE;
		if (--tcp->lent[connection->client] < LENT_EACH && next)
			lend(tcp, stop_waiting(tcp, next));
		if (connection->fd < 0) {
			hang_up(tcp, connection);
			continue;
		}
		note_progress(tcp, connection);
		serve(tcp, connection);
	}
}

/* Returns the milliseconds until the next connection is due, or -1. */
static int expire(struct tcp *tcp, u32 idle_timeout)
{
	struct connection *idlest;
	while ((idlest = tcp->active.newer) != &tcp->active) {
		if (idlest->progress_at + idle_timeout > tcp->now)
			return idlest->progress_at + idle_timeout - tcp->now;
		if (idlest->state != ACTIVE) { /* the delay is ours */
			note_progress(tcp, idlest);
			continue;
		}
		tcp->worker.setup.tally->timed_out++;
		hang_up(tcp, idlest);
	}
	return -1;
}

static int loop(struct tcp *tcp, u32 idle_timeout)
{
	for (int timeout = 0;; timeout = expire(tcp, idle_timeout)) {
		struct epoll_event events[64];
		struct timespec now;
		int ready = epoll_wait(tcp->epoll, events, 64, timeout);
		if (ready < 0 && errno != EINTR)
			return errno;
		clock_gettime(CLOCK_MONOTONIC, &now);
		tcp->now = now.tv_sec * 1000ULL + now.tv_nsec / 1000000;
		for (int index = 0; index < ready; index++) {
			u32 source = events[index].data.u64 >> 32, number = events[index].data.u64;
			if (source == STOP)
				return 0;
			if (source == LISTENER)
				accept_some(tcp, number);
			else if (source == RETURNS)
				take_back(tcp);
			else if (tcp->connections[number].state == ACTIVE) /* not just evicted */
				serve(tcp, &tcp->connections[number]);
		}
	}
}

/* Serves until told to stop, and returns 0 or an errno. Connections last from run to run. */
int hp_tcp_run(struct hp_worker *worker, const int *listeners, u32 count, u32 limit,
	       u32 idle_timeout)
{
	struct tcp *tcp = (struct tcp *)worker;
	int error = 0;
	tcp->limit = limit;
	for (const int *fd = listeners; fd < listeners + count; fd++)
		if (watch(tcp->epoll, EPOLL_CTL_ADD, *fd, EPOLLIN, tag(LISTENER, *fd)))
			error = errno;
	if (!error)
		error = loop(tcp, idle_timeout);
	for (const int *fd = listeners; fd < listeners + count; fd++)
		watch(tcp->epoll, EPOLL_CTL_DEL, *fd, 0, 0);
	return error;
}

/* For Python's threads, on a lent connection: what is wanted, and the query if there is one. */
void hp_tcp_borrow(struct hp_worker *worker, u16 slot, struct hp_handover *query, u8 *message)
{
	struct tcp *tcp = (struct tcp *)worker;
	struct connection *connection = &tcp->connections[slot];
	*query = connection->query;
	if (query->errand != HP_ERRAND_QUERY)
		return;
	memcpy(message, connection->unread.data + 2, query->length);
	if (__atomic_load_n(&connection->fd, __ATOMIC_RELAXED) < 0)
		query->errand = HP_ERRAND_EVICTED;
}

void hp_tcp_give_back(struct hp_worker *worker, u16 slot, const u8 *data, u32 length,
		      enum hp_sequel sequel)
{
	struct tcp *tcp = (struct tcp *)worker;
	struct connection *connection = &tcp->connections[slot];
	struct bytes *unread = &connection->unread;
	u32 used = connection->passed ? 2 + connection->query.length : 0;
	int kept = !used || keep(unread, unread->data + used, unread->length - used);
	connection->passed = 0;
	connection->sequel = kept && keep(&connection->unsent, data, length) ? sequel : HP_SEQUEL_HANG_UP;
	(void)!write(tcp->returns[1], &slot, sizeof(slot));
}

void hp_tcp_free(struct hp_worker *worker)
{
	struct tcp *tcp = (struct tcp *)worker;
	for (struct connection *each = tcp->connections; each < tcp->connections + tcp->used; each++) {
		if (each->fd >= 0)
			close(each->fd);
		free(each->unread.data);
		free(each->unsent.data);
	}
	close(tcp->epoll);
	close(tcp->returns[0]);
	close(tcp->returns[1]);
	free(tcp);
}

struct hp_worker *hp_tcp_new(const struct hp_setup *setup)
{
	struct tcp *tcp = calloc(1, sizeof(*tcp));
	if (!tcp)
		return NULL;
	worker_init(&tcp->worker, setup);
	tcp->active.older = tcp->active.newer = &tcp->active;
	tcp->returns[0] = tcp->returns[1] = -1;
	tcp->epoll = epoll_create1(EPOLL_CLOEXEC);
	if (tcp->epoll >= 0 && !pipe2(tcp->returns, O_CLOEXEC) &&
	    !watch(tcp->epoll, EPOLL_CTL_ADD, tcp->returns[0], EPOLLIN, tag(RETURNS, 0)) &&
	    !watch(tcp->epoll, EPOLL_CTL_ADD, setup->stop, EPOLLIN, tag(STOP, 0)))
		return &tcp->worker;
	int error = errno;
	hp_tcp_free(&tcp->worker);
	errno = error;
	return NULL;
}
