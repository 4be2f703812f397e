/*
 * The whole packet path under sanitizers: fuzz_path STORE SHARED SEEDS COUNT SEED.
 *
 * Every frame lives in a heap block of exactly its length, so one byte too far is caught. Each is
 * run twice, with different rubbish in the scratch space and in any room that the frame gains:
 * a stale byte in a reply makes the two differ.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "path_api.h"

typedef struct hp_call ctx_t;
#define TIER 2
#include "platform.h"

static u8 rubbish;
static int frames_may_grow;

static int reach(ctx_t *ctx, u64 length)
{
	return length <= ctx->length;
}

static int resize(ctx_t *ctx, u32 length)
{
	if (length > ctx->length && !frames_may_grow)
		return 0;
	ctx->message = realloc(ctx->message, length);
	if (length > ctx->length)
		memset(ctx->message + ctx->length, rubbish, length - ctx->length);
	ctx->length = length;
	return 1;
}

#define arrival_index(ctx) 1
#define stripped_tags(ctx) 0
#define is_routed_back(ctx) 1
#define emit_sample(w) (void)0
#include "pipeline.h"

static u64 state;

static u32 below(u32 bound)
{
	state = state * 6364136223846793005ULL + 1442695040888963407ULL;
	return (state >> 32) * bound >> 32;
}

static u8 *slurp(const char *path, u64 *size)
{
	FILE *file = fopen(path, "rb");
	u8 *data;

	if (!file || fseek(file, 0, SEEK_END))
		abort();
	data = malloc(*size = ftell(file));
	rewind(file);
	if (fread(data, 1, *size, file) != *size)
		abort();
	fclose(file);
	return data;
}

static u32 get16(const u8 *at)
{
	return at[0] << 8 | at[1];
}

static void mend_checksum(u8 *field, const u8 *from, u32 length, u32 sum)
{
	AT16(field) = 0;
	for (u32 i = 0; i < length; i++)
		sum += from[i] << (i & 1 ? 0 : 8);
	AT16(field) = swap16(0xffff - sum % 0xffff);
}

/* `dns` is where the seed's message starts. Lengths and sums are usually mended, to get past the frame. */
static u32 mutate(u8 *frame, u32 length, u32 dns, int is_ipv6)
{
	static const u8 telling[] = { 0, 1, 2, 3, 8, 10, 41, 63, 64, 0x80, 0xc0, 0xff, '*', 'A', 'a' };

	for (u32 edits = below(4); edits; edits--) {
		u32 from = below(8) && length > dns ? dns : 0, at = from + below(length - from);
		u32 run = 1 + below(below(4) ? 4 : 70);

		switch (below(7)) {
		case 0: frame[at] ^= 1 << below(8); break;
		case 1: frame[at] = below(256); break;
		case 2: frame[at] = telling[below(sizeof(telling))]; break;
		case 3: length = at + 1; break;
		case 4:
			if (at + run < length)
				memmove(frame + at, frame + at + run, (length -= run) - at);
			break;
		case 5: at = length > dns + DNS_HEADER ? dns + DNS_HEADER : at; /* a new first label */
			/* fall through */
		default:
			memmove(frame + at + run, frame + at, length - at);
			length += run;
			for (u32 i = 0; i < run; i++)
				frame[at + i] = i ? below(256) : run - 1;
		}
	}
	if (length >= dns && below(16)) {
		AT16(frame + dns - 4) = swap16(length - dns + 8);
		if (is_ipv6)
			AT16(frame + dns - 44) = swap16(length - dns + 8);
		else
			AT16(frame + dns - 26) = swap16(length - dns + 28);
		if (!is_ipv6)
			mend_checksum(frame + dns - 18, frame + dns - 28, IPV4_HEADER, 0);
		mend_checksum(frame + dns - 2, frame + dns - (is_ipv6 ? 40 : 16), length - dns + (is_ipv6 ? 40 : 16),
			      PROTOCOL_UDP + length - dns + UDP_HEADER);
	}
	return length;
}

/* Returns the offset after the name, or 0 unless every pointer leads back to a proper name. */
static u32 skip_name(const u8 *message, u32 length, u32 at)
{
	u32 after = 0, limit = at, spelt = 0;

	while (at < length && message[at]) {
		if (message[at] < 64) {
			spelt += message[at] + 1;
			at += message[at] + 1;
			continue;
		}
		if (message[at] < 0xc0 || at + 2 > length || (get16(message + at) & 0x3fff) >= limit)
			return 0;
		after = after ? after : at + 2;
		limit = at = get16(message + at) & 0x3fff;
	}
	return at >= length || spelt >= MAX_NAME ? 0 : after ? after : at + 1;
}

static const char *reply_fault(const u8 *query, const u8 *frame, u32 size, const struct work *w)
{
	const u8 *message = frame + w->dns_at;
	u32 length = size - w->dns_at, at = skip_name(message, length, DNS_HEADER) + 4;
	u32 sum = PROTOCOL_UDP + length + UDP_HEADER;

	query += w->dns_at;
	if (query[2] & 0x80)
		return "a reply to a reply";
	if (length > 1400 || (!w->has_edns && length > 512))
		return "too long";
	if (memcmp(message, query, 2) || memcmp(message + DNS_HEADER, query + DNS_HEADER, at - DNS_HEADER))
		return "the question is not echoed";
	for (u32 left = get16(message + 6) + get16(message + 8) + get16(message + 10); left; left--) {
		if (!(at = skip_name(message, length, at)) || at + 10 > length)
			return "a broken record";
		if ((get16(message + at) == 2 || get16(message + at) == 5) && !skip_name(message, length, at + 10))
			return "a broken name in a record";
		at += 10 + get16(message + at + 8);
	}
	if (at != length)
		return "the records do not fill the message";
	for (u32 i = w->dns_at - UDP_HEADER - (w->is_ipv6 ? 32 : 8); i < size; i++)
		sum += frame[i] << (i & 1 ? 0 : 8);
	return sum % 0xffff ? "a wrong checksum" : 0;
}

static int run(ctx_t *ctx, const u8 *frame, u32 length, u8 filler)
{
	struct work *w = ctx->work;

	/* All but the counters and the two words that are meant to outlast a query. */
	memset((u8 *)w + sizeof(w->counters), rubbish = filler, sizeof(*w) - sizeof(w->counters));
	w->is_stream = w->is_sampled = 0;
	memset(&w->made, 0, sizeof(w->made));
	ctx->message = memcpy(malloc(length), frame, ctx->length = length);
	return process_frame(ctx, w);
}

int main(int count, char **arguments)
{
	static struct work work;
	static const u8 *seeds[65536];
	ctx_t ctx = { .work = &work };
	u64 size, seed_count = 0, packets = count == 6 ? atoll(arguments[4]) : 0;
	u8 *pile;

	if (!packets)
		return 2;
	state = atoll(arguments[5]);
	ctx.store = slurp(arguments[1], &ctx.store_size);
	ctx.shared = (void *)slurp(arguments[2], &size);
	/* Each seed is: u16 length, u8 offset of the message, u8 whether IPv6, the frame. */
	pile = slurp(arguments[3], &size);
	for (u64 at = 0; at < size && seed_count < 65536; at += 4 + get16(pile + at))
		seeds[seed_count++] = pile + at;

	for (u64 packet = 0; packet < packets; packet++) {
		const u8 *seed = seeds[below(seed_count)];
		u8 frame[2048], *first;
		u32 length = mutate(memcpy(frame, seed + 4, get16(seed)), get16(seed), seed[2], seed[3]);
		const char *fault = 0;
		int outcome;

		frames_may_grow = below(32);
		/* Holds the cookies' clock still, in the middle of a second. */
		ctx.shared->clock_offset = 1700000000500000000ULL - read_clock(CLOCK_MONOTONIC_COARSE);
		outcome = run(&ctx, frame, length, 0);
		first = ctx.message, size = ctx.length;
		ctx.shared->clock_offset = 1700000000500000000ULL - read_clock(CLOCK_MONOTONIC_COARSE);
		if (run(&ctx, frame, length, 0xff) != outcome || size != ctx.length || memcmp(first, ctx.message, size))
			fault = "stale bytes changed the result";
		else if (is_answered(outcome))
			fault = reply_fault(frame, first, size, &work);
		else if (!is_passed(outcome) || size != length || memcmp(first, frame, length))
			fault = "a frame was neither answered nor passed on unchanged";
		if (fault) {
			printf("packet %llu: %s: ", packet, fault);
			for (u32 i = 0; i < length; i++)
				printf("%02x", frame[i]);
			return 1;
		}
		free(first);
		free(ctx.message);
	}
	for (int outcome = 0; outcome < HP_OUTCOME_SLOTS; outcome++)
		printf("%llu ", work.counters.outcomes[outcome] / 2);
	free(ctx.store);
	free(ctx.shared);
	free(pile);
	return 0;
}
