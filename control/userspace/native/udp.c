/* The UDP loop: receive a batch, answer each query where it lies, send the batch. */
#include "worker.h"

#include <sys/mman.h>
#include <time.h>

#include "known.h"

#define BATCH 64
#define QUIET_EACH_SECOND 30 /* datagrams for Python, from one client */
#define STOP_TAG (~0ULL)

struct slot {
	union address client;
	struct iovec data;
	_Alignas(struct cmsghdr) u8 control[CMSG_SPACE(sizeof(struct in6_pktinfo))];
};

struct passes {
	u8 second, count;
};

struct udp {
	struct hp_worker worker;
	const struct hp_limit *limits;
	u32 limit_count;
	struct mmsghdr queries[BATCH], replies[BATCH];
	struct slot slots[BATCH];
	struct passes passes[CLIENTS];
	_Alignas(64) u8 buffers[BATCH][MESSAGE_ROOM];
};

static void arm(struct udp *udp, int index)
{
	struct slot *slot = &udp->slots[index];
	slot->data = (struct iovec){udp->buffers[index], MAX_MESSAGE};
	udp->queries[index].msg_hdr = (struct msghdr){
		.msg_name = &slot->client,
		.msg_namelen = sizeof(slot->client),
		.msg_iov = &slot->data,
		.msg_iovlen = 1,
		.msg_control = slot->control,
		.msg_controllen = sizeof(slot->control),
	};
}

/* Reads the address that was asked, and leaves the control message naming it as the source of
 * the reply. The routing table, not the way the query came in, chooses the way out. */
static void turn_round(struct msghdr *header, u64 server[2])
{
	struct cmsghdr *control = CMSG_FIRSTHDR(header);
	if (!control)
		return;
	if (control->cmsg_level == IPPROTO_IP) {
		struct in_pktinfo *info = (void *)CMSG_DATA(control);
		map_ipv4(server, info->ipi_addr);
		info->ipi_spec_dst = info->ipi_addr;
		info->ipi_ifindex = 0;
	} else {
		struct in6_pktinfo *info = (void *)CMSG_DATA(control);
		memcpy(server, &info->ipi6_addr, 16);
		if (!IN6_IS_ADDR_LINKLOCAL(&info->ipi6_addr))
			info->ipi6_ifindex = 0;
	}
}

static int compare_addresses(const void *left, const void *right)
{
	return memcmp(left, right, 16);
}

static void describe(struct udp *udp, const struct hp_socket *socket, int index,
		     struct hp_handover *query)
{
	const union address *client = &udp->slots[index].client;
	*query = (struct hp_handover){
		.server = {socket->address[0], socket->address[1]},
		.socket = socket->id,
		.scope = client->any.sa_family == AF_INET6 ? client->v6.sin6_scope_id : 0,
		.length = udp->queries[index].msg_len,
		.server_port = socket->port,
		.udp_limit = socket->udp_limit,
	};
	query->client_port = unpack_address(query->client, client);
	if (!socket->wildcard)
		return;
	turn_round(&udp->queries[index].msg_hdr, query->server);
	const struct hp_limit *limit = bsearch(query->server, udp->limits, udp->limit_count,
					       sizeof(*limit), compare_addresses);
	if (limit)
		query->udp_limit = limit->udp_limit;
}

static enum hp_kind kind_of(const u8 *message, u32 length, int outcome)
{
	u32 opcode = length < 12 ? 0 : message[2] >> 3;

	if (opcode == 4 || opcode == 5)
		return opcode == 4 ? HP_KIND_NOTIFY : HP_KIND_UPDATE;
	if (outcome == HP_OUTCOME_PASS_NO_TEMPLATE || outcome == HP_OUTCOME_PASS_NSEC3_ITERATIONS)
		return HP_KIND_COSTLY;
	return HP_KIND_OTHER;
}

/* This counts the datagram. */
static enum hp_standing standing_of(struct udp *udp, const u64 address[2])
{
	const struct hp_known *known = udp->worker.setup.known;
	struct passes *passes = &udp->passes[client_of(known, address)];
	struct timespec now;

	if (is_known(known, address))
		return HP_STANDING_KNOWN;
	clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
	if (passes->second != (u8)now.tv_sec)
		*passes = (struct passes){ now.tv_sec, 0 };
	if (passes->count == QUIET_EACH_SECOND)
		return HP_STANDING_BUSY;
	passes->count++;
	return HP_STANDING_QUIET;
}

/* The socket's buffer bounds the queue, so a flood of odd queries cannot delay ordinary ones. */
static void hand_over(struct hp_worker *worker, struct hp_handover *query, u8 *message, int outcome)
{
	struct iovec parts[] = {{query, sizeof(*query)}, {message, query->length}};
	struct msghdr header = {.msg_iov = parts, .msg_iovlen = 2};
	u32 lane = standing_of((struct udp *)worker, query->client) * HP_KIND_COUNT +
		   kind_of(message, query->length, outcome);
	if (sendmsg(worker->setup.handover[lane], &header, MSG_DONTWAIT | MSG_NOSIGNAL) < 0)
		worker->setup.tally->overloaded++;
}

static void send_replies(struct udp *udp, int fd, int count)
{
	for (int done = 0; done < count;) {
		int sent = sendmmsg(fd, udp->replies + done, count - done, MSG_DONTWAIT);
		if (sent <= 0) {
			/* One unreachable client must not cost the rest of the batch. */
			udp->worker.setup.tally->unsent++;
			sent = 1;
		}
		done += sent;
	}
}

static void serve_batch(struct udp *udp, const struct hp_socket *socket)
{
	int count = recvmmsg(socket->fd, udp->queries, BATCH, MSG_DONTWAIT, NULL), replies = 0;
	pthread_mutex_lock(&udp->worker.reading);
	for (int index = 0; index < count; index++) {
		struct hp_handover query;
		u32 length;
		describe(udp, socket, index, &query);
		int outcome = worker_answer(&udp->worker, &query, udp->buffers[index], &length);
		if (likely(is_answered(outcome))) {
			udp->slots[index].data.iov_len = length;
			udp->replies[replies++].msg_hdr = udp->queries[index].msg_hdr;
		} else if (is_passed(outcome)) {
			hand_over(&udp->worker, &query, udp->buffers[index], outcome);
		}
	}
	pthread_mutex_unlock(&udp->worker.reading);
	send_replies(udp, socket->fd, replies);
	for (int index = 0; index < count; index++)
		arm(udp, index);
}

struct hp_worker *hp_udp_new(const struct hp_setup *setup)
{
	/* Only the first page or two of each buffer is ever touched, unless pages are huge. */
	struct udp *udp = mmap(NULL, sizeof(*udp), PROT_READ | PROT_WRITE,
			       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (udp == MAP_FAILED)
		return NULL;
	madvise(udp, sizeof(*udp), MADV_NOHUGEPAGE);
	worker_init(&udp->worker, setup);
	for (int index = 0; index < BATCH; index++)
		arm(udp, index);
	return &udp->worker;
}

void hp_udp_free(struct hp_worker *worker)
{
	struct udp *udp = (struct udp *)worker;
	munmap(udp, sizeof(*udp));
}

static int serve(struct udp *udp, int epoll, const struct hp_socket *sockets, u32 count)
{
	if (watch(epoll, EPOLL_CTL_ADD, udp->worker.setup.stop, EPOLLIN, STOP_TAG))
		return errno;
	for (u32 index = 0; index < count; index++)
		if (watch(epoll, EPOLL_CTL_ADD, sockets[index].fd, EPOLLIN, index))
			return errno;
	for (;;) {
		struct epoll_event events[16];
		int ready = epoll_wait(epoll, events, 16, -1);
		if (ready < 0 && errno != EINTR)
			return errno;
		for (int index = 0; index < ready; index++) {
			if (events[index].data.u64 == STOP_TAG)
				return 0;
			serve_batch(udp, &sockets[events[index].data.u64]);
		}
	}
}

/* Serves until told to stop, and returns 0 or an errno. `limits` is sorted by address. */
int hp_udp_run(struct hp_worker *worker, const struct hp_socket *sockets, u32 count,
	       const struct hp_limit *limits, u32 limit_count)
{
	struct udp *udp = (struct udp *)worker;
	int epoll = epoll_create1(EPOLL_CLOEXEC);
	if (epoll < 0)
		return errno;
	udp->limits = limits;
	udp->limit_count = limit_count;
	int error = serve(udp, epoll, sockets, count);
	close(epoll);
	return error;
}
