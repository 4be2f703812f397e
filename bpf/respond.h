/* Writing the reply over the query, which has its final length by now. The question stays. */
#pragma once
#include "decide.h"

INLINE int copy_block(u8 *to, const u8 *from, u64 at, u64 size, const u8 *end)
{
	if (unlikely(!(to = bytes_at(to, at, size, end))))
		return 0;
	from += at;
	UNROLLED
	for (u64 i = 0; i < size; i += 8)
		AT64(to + i) = AT64(from + i);
	return 1;
}

/* Whole blocks, the last overlapping the one before. `length` is 0, or from 8 to `most`. */
INLINE int copy(u8 *to, const u8 *from, u64 length, u64 most, const u8 *end)
{
	if (length <= 16)
		return length < 8 || (copy_block(to, from, 0, 8, end) &&
				      copy_block(to, from, masked(length - 8, 15), 8, end));
	if (length <= 32)
		return copy_block(to, from, 0, 16, end) &&
		       copy_block(to, from, masked(length - 16, 31), 16, end);
	if (length <= 64)
		return copy_block(to, from, 0, 32, end) &&
		       copy_block(to, from, masked(length - 32, 63), 32, end);
	length -= 64;
	if (unlikely(length >= most || !copy_block(to, from, masked(length, most - 1), 64, end)))
		return 0;
	length = loop_limit(length);
	for (u64 at = 0; at < most && at < length; at += 64)
		if (unlikely(!copy_block(to, from, at, 64, end)))
			return 0;
	return 1;
}

/* How far the reply has been written, and the sum so far. */
struct cursor {
	u8 *message;
	const u8 *end;
	u64 position, sum;
};

INLINE u8 *write_position(const struct cursor *cursor)
{
	return cursor->message + masked(cursor->position, 0x3fff);
}

/* Appends bytes whose sum is known. */
INLINE int append(struct cursor *cursor, const u8 *from, u64 length, u64 most, u64 sum)
{
	u8 *to = write_position(cursor);

	cursor->sum += sum_at(sum, cursor->position);
	cursor->position += length;
	return copy(to, from, length, most, cursor->end);
}

/* A 32-bit shift takes the low five bits of its count (RFC 9669 section 4.1), which C cannot say. */
INLINE u32 shifted_down(u32 value, u32 count)
{
#ifdef __bpf__
	__asm__("%0 >>= %1" : "+w"(value) : "w"(count));
	return value;
#else
	return value >> count % 32;
#endif
}

/* One addition for each pointer. `bases` has the fragment's offset above that of the question's end. */
INLINE int relocate(u8 *to, const u8 *end, const struct hp_relocation *table, s64 count, u32 bases)
{
	u8 *after = pinned(to + 2);

	end = pinned(end);
	for (; (count = pinned(count)) > 0; count--, table = pinned(table + 1)) {
		u64 at = table->at;
		u32 pointer = shifted_down(bases, at) + table->pointer;
		u8 *pointer_end = pinned(after + (at >> HP_RELOCATION_SHIFT));

		if (unlikely(pointer_end > end))
			return 0;
		AT16(pointer_end - 2) = swap16(pointer);
	}
	return 1;
}

INLINE int place(struct work *w, struct cursor *cursor, const struct hp_fragment *fragment, u64 number)
{
	const struct hp_extent *extent = &fragment->extent;
	u64 start = cursor->position, question_end = fresh(w->question_end);

	if (unlikely(fresh(w->cut_piece) == number + 1))
		extent = (const void *)fragment + masked(w->cut, 2047) + masked(w->cut_more, 1023);
	return append(cursor, (const u8 *)(fragment + 1), extent->length, 2048,
		      extent->sum + question_end * extent->weights[0] + start * extent->weights[1]) &&
	       relocate(cursor->message + masked(start, 0x3fff), cursor->end, relocations_of(fragment),
			masked(extent->relocations, HP_MAX_RELOCATIONS), start << HP_MOVES_WITH_FRAGMENT | question_end);
}

INLINE int append_made(const struct work *w, struct cursor *cursor)
{
	return append(cursor, w->made, w->made_length, 512, w->made_sum);
}

INLINE int place_pieces(ctx_t *ctx, struct work *w, struct cursor *cursor)
{
	for (u64 i = 0; i < HP_MAX_PIECES && i < fresh(w->piece_count); i++) {
		const struct hp_fragment *fragment;
		u64 ref = w->pieces[i];

		w->position = cursor->position; /* through memory, so that the verifier's paths merge */
		cursor->position = fresh(w->position);
		if (unlikely(ref <= PIECE_MADE)) {
			if (ref && !append_made(w, cursor))
				return 0;
			continue;
		}
		if (unlikely(!(fragment = object_at(ctx, ref)) || !place(w, cursor, fragment, i)))
			return 0;
	}
	return 1;
}

INLINE int write_body(ctx_t *ctx, struct work *w, struct cursor *cursor)
{
	const u8 *body;
	u32 kind = fresh(w->piece_count);

	if (kind != BODY_WHOLE)
		return unlikely(kind == BODY_MADE) ? append_made(w, cursor) : !kind || place_pieces(ctx, w, cursor);
	body = object_at(ctx, w->body);
	return likely(body) && append(cursor, body, w->body_length, 256, w->body_sum);
}

INLINE int write_opt(struct work *w, const struct hp_settings *settings, struct cursor *cursor)
{
	u8 *opt = write_position(cursor);
	u64 size, flags;

	if (fresh(w->opt_length) != OPT_FIXED)
		return append(cursor, w->opt, w->opt_length, 256, w->opt_sum);
	if (!has_bytes(opt, OPT_FIXED, cursor->end))
		return 0;
	/* The root's zero and the type; the size; the extended rcode, version and DO; no options. */
	AT32(opt) = 41 << 16;
	AT16(opt + 3) = size = pinned((u64)swap16(settings->udp_size));
	AT32(opt + 5) = flags = w->extended_rcode | w->dnssec << 23;
	AT16(opt + 9) = 0;
	cursor->sum += sum_at(swap16(41) + size + flags, ~cursor->position);
	return 1;
}

INLINE int write_header(struct work *w, const struct cursor *cursor)
{
	u8 *header = cursor->message;
	u64 counts = swap64(w->counts + w->has_edns) | swap16(1), first;

	if (!has_bytes(header, DNS_HEADER, cursor->end))
		return 0;
	first = (AT32(header) & ((FLAG_RD | FLAG_CD) << 16 | 0xffff)) | (FLAG_QR | w->flags) << 16;
	AT32(header) = first;
	AT64(header + 4) = counts;
	w->sum = cursor->sum + first + sum_word(counts);
	return 1;
}

/* Leaves the message's sum in w->sum. It can fail only if the store is unsound. */
INLINE int write_reply(ctx_t *ctx, struct work *w, const struct hp_settings *settings)
{
	struct cursor cursor;

	if (fresh(w->now))
		rate_charge(ctx, w);
	cursor = (struct cursor){ message_of(ctx, w), packet_end(ctx), w->question_end, w->sum };
	if (unlikely(!write_body(ctx, w, &cursor)))
		return 0;
	cursor.position = fresh(w->reply_length) - fresh(w->opt_length);
	return (!fresh(w->has_edns) || write_opt(w, settings, &cursor)) && write_header(w, &cursor);
}
