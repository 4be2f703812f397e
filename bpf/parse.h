/* Reading the query. Anything unusual is passed on, for Python to judge. */
#pragma once
#include "admit.h"
#include "hash.h"

#define BYTES(byte) (0x0101010101010101ULL * (byte))

/* Folds A-Z in eight bytes at once. Length bytes stop at 63, below 'A'. */
INLINE u64 fold_case(u64 word)
{
	u64 low = word & BYTES(0x7f);
	u64 upper = ((low + BYTES(0x80 - 'A')) ^ (low + BYTES(0x7f - 'Z'))) & ~word & BYTES(0x80);

	return word | upper >> 2;
}

INLINE int parse_labels(struct work *w, const u8 *name, const u8 *end)
{
	const u8 *after = name; /* the last length byte read */

	UNROLLED
	for (u32 count = 0; count <= MAX_LABELS; count++) {
		u64 length;

		after = pinned(after + 1);
		if (unlikely(after > end))
			break;
		length = pinned((u64)after[-1]);
		if (!length) {
			w->labels = count;
			w->name_length = after - name;
			return GO_ON;
		}
		if (unlikely(length > 63))
			break;
		after += length;
	}
	return end_as(PASS_MALFORMED);
}

/* One pass folds the name, hashes it, and sums it for the reply's checksum. */
INLINE int parse_name(struct work *w, u8 *name, const u8 *end, u64 seed)
{
	u64 length = fresh(w->name_length), hash = 0, sum = 0, word;
	const u8 *last;
	u8 *to;

	if (unlikely(length > MAX_NAME))
		return end_as(PASS_MALFORMED);
	UNROLLED
	for (u64 at = 0; at < 248; at += 8) {
		if (length <= at + 8)
			break;
		if (!has_bytes(name, at + 8, end))
			return end_as(PASS_MALFORMED);
		sum += sum_stored(name + at);
		AT64(w->name + at) = word = fold_case(AT64(name + at));
		hash = pinned(hash_word(hash, word, seed));
		sum = pinned(sum);
	}
	/* The packet may end inside the last word, so read the eight bytes that end with the name. */
	length = masked(fresh(w->name_length), 255);
	if (unlikely(!(last = bytes_at(name - 8, length, 12, end))))
		return end_as(PASS_MALFORMED);
	word = AT64(last) >> (-length & 7) * 8;
	w->sum = sum + sum_word(word) + sum_at(AT32(last + 8), length);
	w->type = swap16(AT16(last + 8));
	w->class = AT16(last + 10);
	w->reply_length = w->question_end = DNS_HEADER + length + 4;
	to = w->name + masked(length - 1, 248);
	AT64(to) = word = fold_case(word);
	AT64(to + 8) = 0;
	w->hash = hash_finish(hash_word(hash, word, seed));
	return GO_ON;
}

/* The last step, so it also verifies the UDP checksum. */
INLINE int parse_opt(ctx_t *ctx, struct work *w, u8 *message, const u8 *end)
{
	u64 at = masked(fresh(w->question_end), 511), sum = w->sum + AT32(message) + swap16(1);
	const u8 *opt;
	u32 size = 512;

	if (likely(w->has_edns)) {
		if (unlikely(!(opt = bytes_at(message, at, OPT_FIXED, end))))
			return end_as(PASS_MALFORMED);
		if (unlikely((AT32(opt) & 0xffffff) != 41 << 16))
			return end_as(PASS_EXTRA_RECORDS);
		/* RFC 6891 section 6.2.3: smaller sizes count as 512. */
		if (swap16(AT16(opt + 3)) > size)
			size = swap16(AT16(opt + 3));
		w->edns_version = opt[6];
		w->dnssec = opt[7] >> 7;
		w->options_length = swap16(AT16(opt + 9));
		/* ARCOUNT, and the record from its type on. */
		sum += swap16(1) + sum_at(swap16(41) + (u64)AT32(opt + 3) + AT32(opt + 7), ~at);
		at += OPT_FIXED + w->options_length;
	} else {
		w->edns_version = w->dnssec = w->options_length = 0;
	}
	if (size < w->limit && !w->is_stream)
		w->limit = size;
	/* Against the UDP length, since the frame may be padded. */
	return likely(at == w->length) ? verify_checksum(ctx, w, message, end, sum) : end_as(PASS_MALFORMED);
}

INLINE int parse_query(ctx_t *ctx, struct work *w, u64 seed)
{
	const u8 *end = packet_end(ctx);
	u8 *message = bytes_at(message_of(ctx, w), 0, DNS_HEADER, end);
	u64 counts;
	int outcome;

	if (unlikely(!message || w->length < DNS_HEADER || (AT16(message + 2) & FLAG_QR)))
		return end_as(PASS_NOT_A_QUERY);
	if (unlikely(AT16(message + 2) & FLAG_OPCODE))
		return end_as(PASS_OPCODE);
	counts = AT64(message + 4);
	if (unlikely((counts & ~(1ULL << 56)) != swap16(1)))
		return (u16)counts == swap16(1) ? HP_OUTCOME_PASS_EXTRA_RECORDS :
						  HP_OUTCOME_PASS_MALFORMED;
	w->has_edns = counts >> 56;
	if ((outcome = parse_labels(w, message + DNS_HEADER, end)) != GO_ON ||
	    (outcome = parse_name(w, message + DNS_HEADER, end, seed)) != GO_ON)
		return outcome;
	return parse_opt(ctx, w, message, end);
}
