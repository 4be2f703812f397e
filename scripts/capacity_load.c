/* Poisson load for capacity_measure.py: capacity_load PORT RATE SECONDS
 *
 * Sends queries for www.example.org to loopback without waiting for replies. For one query in
 * SAMPLE it prints the nanoseconds from the moment that the query was due to the kernel's stamp on
 * its answer, so a late sender cannot hide a queue. The last line is the count of sampled queries.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <linux/filter.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#define BATCH 32
#define SAMPLE 16
#define DRAIN_NS 100000000

static const char QUERY[] = "\0\0\0\0\0\1\0\0\0\0\0\0\3www\7example\3org\0\0\1\0\1";
static int64_t due_by_id[1 << 16];

static int64_t nanoseconds(struct timespec time)
{
	return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static int64_t now(void)
{
	struct timespec time;
	clock_gettime(CLOCK_REALTIME, &time); /* the clock of SO_TIMESTAMPNS */
	return nanoseconds(time);
}

static int open_socket(int port)
{
	/* Reading every answer would cost this core as much as answering costs the server's. */
	struct sock_filter sample[] = {
		BPF_STMT(BPF_LD | BPF_H | BPF_ABS, 8), /* the DNS ID, after the UDP header */
		BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, SAMPLE - 1, 1, 0),
		BPF_STMT(BPF_RET | BPF_K, 0xffff),
		BPF_STMT(BPF_RET | BPF_K, 0),
	};
	struct sock_fprog filter = {sizeof(sample) / sizeof(*sample), sample};
	struct sockaddr_in server = {
		.sin_family = AF_INET,
		.sin_port = htons(port),
		.sin_addr = {htonl(INADDR_LOOPBACK)},
	};
	int on = 1, fd = socket(AF_INET, SOCK_DGRAM, 0);
	if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof(filter)) ||
	    setsockopt(fd, SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof(on)) ||
	    connect(fd, (struct sockaddr *)&server, sizeof(server)))
		err(1, "socket");
	return fd;
}

/* The latency of the next sampled answer, or -1 if none is waiting. */
static int64_t receive(int fd)
{
	uint8_t reply[512];
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(struct timespec))];
	struct iovec data = {reply, sizeof(reply)};
	struct msghdr message = {
		.msg_iov = &data,
		.msg_iovlen = 1,
		.msg_control = control,
		.msg_controllen = sizeof(control),
	};
	if (recvmsg(fd, &message, MSG_DONTWAIT) < 12)
		return -1;
	if (reply[3] & 15 || reply[7] != 1)
		errx(1, "the server gave a wrong answer");
	struct timespec stamp;
	memcpy(&stamp, CMSG_DATA((struct cmsghdr *)control), sizeof(stamp));
	return nanoseconds(stamp) - due_by_id[reply[0] << 8 | reply[1]];
}

int main(int argc, char **argv)
{
	if (argc != 4)
		errx(2, "usage: capacity_load PORT RATE SECONDS");
	double rate = atof(argv[2]), seconds = atof(argv[3]);
	int fd = open_socket(atoi(argv[1]));

	char queries[BATCH][sizeof(QUERY) - 1];
	struct iovec data[BATCH];
	struct mmsghdr messages[BATCH];
	for (int i = 0; i < BATCH; i++) {
		memcpy(queries[i], QUERY, sizeof(queries[i]));
		data[i] = (struct iovec){queries[i], sizeof(queries[i])};
		messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &data[i], .msg_iovlen = 1}};
	}

	size_t room = rate * seconds / SAMPLE * 2 + 1000, answers = 0;
	int64_t *latencies = malloc(room * sizeof(*latencies));
	if (!latencies)
		err(1, "malloc");
	memset(latencies, 1, room * sizeof(*latencies)); /* no page faults once the clock runs */

	uint64_t sent = 0;
	srand48(now());
	int64_t due = now(), end = due + (int64_t)(seconds * 1e9);
	for (int64_t time; (time = now()) < end + DRAIN_NS;) {
		if (time >= end && answers * SAMPLE >= sent)
			break;
		int count = 0;
		for (; count < BATCH && due <= time && time < end; count++) {
			uint16_t id = sent++;
			queries[count][0] = id >> 8;
			queries[count][1] = id;
			due_by_id[id] = due;
			due += llround(-log1p(-drand48()) / rate * 1e9);
		}
		if (count && sendmmsg(fd, messages, count, 0) != count)
			err(1, "sendmmsg");
		if (count && count < BATCH && sent % SAMPLE)
			continue;
		for (int64_t latency; answers < room && (latency = receive(fd)) != -1;)
			latencies[answers++] = latency;
	}
	for (size_t i = 0; i < answers; i++)
		printf("%lld\n", (long long)latencies[i]);
	printf("%llu\n", (unsigned long long)(sent + SAMPLE - 1) / SAMPLE);
}
