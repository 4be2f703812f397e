/* The closed loop: count a reply, rewrite its frame into the next query, and send it back. */
#include "frame.h"

#define SAMPLES 256
#define SAMPLE_BYTES 1534
#define PACKET_BYTES 126

HELPER(long, xdp_load_bytes, struct xdp_md *ctx, u32 offset, void *to, u32 length);

/* Mirrored by `_Word` in generator.py. One NAPI thread runs this program, so nothing is atomic. */
struct state {
	u64 start_at, stop_at; /* counts of replies */
	u64 started, stopped; /* nanoseconds */
	u64 started_replies, stopped_replies;
	u64 replies, sent, bytes, truncated;
	u64 cursor, entries;
	u64 rcodes[16];
};

struct query {
	u8 packet[PACKET_BYTES]; /* from the IP header on, with its checksums */
	u16 length;
};

struct sample {
	u16 length;
	u8 frame[SAMPLE_BYTES];
};

#define ARRAY(name, kind, count) \
	struct { \
		MAP_NUMBER(type, BPF_MAP_TYPE_ARRAY); \
		MAP_NUMBER(map_flags, BPF_F_MMAPABLE); \
		MAP_NUMBER(max_entries, count); \
		MAP_TYPE(key, u32); \
		MAP_TYPE(value, kind); \
	} name SEC(".maps")

ARRAY(loop_state, struct state, 1);
ARRAY(loop_queries, struct query, 1); /* resized before loading */
ARRAY(loop_samples, struct sample, SAMPLES);

/* A few queries have small IDs, so every server's sample holds replies to the same ones. */
INLINE void keep_sample(struct xdp_md *ctx, u32 id, u64 length)
{
	struct sample *sample = bpf_map_lookup_elem(&loop_samples, &id);

	asm volatile("" : "+r"(length)); /* or the bounds are tested on a copy */
	if (sample && length >= 1 && length <= SAMPLE_BYTES &&
	    !bpf_xdp_load_bytes(ctx, 0, sample->frame, length))
		sample->length = length;
}

INLINE int write_query(struct xdp_md *ctx, const struct query *query, u32 old_length)
{
	u64 length = query->length;

	if (length < 8 || length > PACKET_BYTES)
		return 0;
	if (ETHERNET + length != old_length && bpf_xdp_adjust_tail(ctx, ETHERNET + length - old_length))
		return 0;

	u8 *frame = (u8 *)(long)ctx->data, *end = (u8 *)(long)ctx->data_end;
	u8 *last = frame + ETHERNET - 8 + length;

	if (frame + ETHERNET > end || last + 8 > end)
		return 0;
	swap_macs(frame);
	AT64(last) = AT64(query->packet + length - 8);
#pragma unroll
	for (int at = 0; at + 8 <= PACKET_BYTES; at += 8) {
		if (frame + ETHERNET + at + 8 > end)
			break;
		AT64(frame + ETHERNET + at) = AT64(query->packet + at);
	}
	return 1;
}

SEC("xdp")
int closed_loop(struct xdp_md *ctx)
{
	u8 *frame = (u8 *)(long)ctx->data, *end = (u8 *)(long)ctx->data_end;
	u8 *udp = find_udp(frame, end);
	u32 key = 0, length = end - frame;
	struct state *state = bpf_map_lookup_elem(&loop_state, &key);

	if (!state || !udp || AT16(udp + 2) != swap16(LOOP_PORT))
		return XDP_PASS;

	u8 *dns = udp + 8;
	u64 replies = ++state->replies;
	u32 id = swap16(AT16(dns));

	state->bytes += swap16(AT16(udp + 4)) - 8;
	state->truncated += dns[2] >> 1 & 1;
	state->rcodes[dns[3] & 15]++;
	if (unlikely(id < SAMPLES))
		keep_sample(ctx, id, length);

	if (unlikely(!state->started) && replies >= state->start_at) {
		state->started_replies = replies;
		state->started = bpf_ktime_get_ns();
	}
	if (unlikely(replies >= state->stop_at)) {
		if (!state->stopped) {
			state->stopped_replies = replies;
			state->stopped = bpf_ktime_get_ns();
		}
		return XDP_DROP;
	}

	key = state->cursor;
	state->cursor = key + 1 < state->entries ? key + 1 : 0;

	const struct query *query = bpf_map_lookup_elem(&loop_queries, &key);

	if (!query || !write_query(ctx, query, length))
		return XDP_DROP;
	state->sent++;
	return XDP_TX;
}
