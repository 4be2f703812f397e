/* All that is known about the query in hand. There is one of these for each CPU or thread. */
#pragma once
#include "abi.h"
#include "layout_api.h"

/* Header flags, as the second word lies in memory. */
#define FLAG_RD 0x0001
#define FLAG_TC 0x0002
#define FLAG_AA 0x0004
#define FLAG_OPCODE 0x0078
#define FLAG_QR 0x0080
#define FLAG_RCODE 0x0f00
#define FLAG_CD 0x1000

#define DNS_HEADER 12
#define OPT_FIXED 11
#define MAX_NAME 255
#define MAX_LABELS 127

/* A stage returns this, or the Outcome that ends the query. */
#define GO_ON (-1)

/*
 * Unpinned, the Outcome would be set ahead of its test, by the queries that go on as well. They jump
 * over it instead; moving such blocks away halves the jumps, gains no time, and doubles the verifier's.
 */
#define end_as(name)                                        \
	({                                                  \
		int outcome_ = pinned(HP_OUTCOME_##name);   \
		if (outcome_ == GO_ON)                      \
			__builtin_unreachable();            \
		outcome_;                                   \
	})

#define is_answered(outcome) ((outcome) < HP_OUTCOME_DROP_RATE_LIMITED)
#define is_passed(outcome) ((outcome) >= HP_OUTCOME_PASS_OTHER_TRAFFIC)

#define BODY_WHOLE 255
#define BODY_MADE 254 /* only the record in `made` */

#define PIECE_MADE 1

/* What one record in the answer section adds to `work.counts`. */
#define ONE_ANSWER (1ULL << HP_SECTION_ANSWER)

struct work {
	struct hp_counters counters;

	/* The datagram. */
	u32 ip_at, dns_at, length, is_ipv6;
	u32 limit; /* on the reply's length */
	u32 is_stream;
	u64 place; /* as in an hp_entrance */
	u64 frame_sum; /* of the pseudo-header and the UDP header */
	u64 client[2], server[2]; /* these and the ports are set by `note_addresses` */
	u16 client_port, server_port;

	/* The query. */
	u32 name_length, question_end;
	u32 type, dnssec;
	u32 class; /* in network order */
	u32 has_edns, edns_version, options_length;
	u32 wants_nsid, wants_cookie;
	u64 cookie[3];

	/* The lookup. */
	u32 index; /* the ref of the one version that this query sees */
	u32 record;
	u32 sources[2]; /* the refs of its zone's row and of its arguments */
	u32 encloser, next_closer; /* where in `name` the record's name starts, and the label before */
	u32 labels; /* from `encloser` on */
	u32 link, key_at, key_left; /* the search for a proof */
	u64 key, hash;

	/* The reply. */
	u32 outcome, flags;
	u32 extended_rcode, has_valid_cookie;
	u64 counts; /* the header's last three, as one number */
	u32 body, body_length, body_sum; /* of a whole */
	u32 piece_count; /* or one of the BODY_ kinds */
	u32 reply_length, opt_length, opt_sum, position;
	u32 pieces[HP_MAX_PIECES]; /* a fragment's ref, PIECE_MADE, or 0 to leave it out */
	u64 sum, pseudo_sum;
	u32 cut_piece; /* 1 + the number of the piece of which only a cut is sent, or 0 */
	u32 cut, cut_more; /* in two halves that the verifier can bound, its offset in the fragment */

	u32 rate_bucket, slips, since_sample, is_sampled;
	u64 now, tick, clock;

	/* Buffers have room for the largest index that a mask allows, which the verifier assumes. */
	_Alignas(8) u8 name[2 * (MAX_NAME + 1) + 16]; /* folded, with zeros after */
	u8 opt[256 + 8 + HP_MAX_NSID];
	u64 schedule[40];
	u32 digest[6];
	u8 hashed[1024 + 128];
	struct hp_trace_event event;
	u32 made_length, made_sum;
	u8 made[1024]; /* a record that no template holds */
};
