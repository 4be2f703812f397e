/*
 * Compressing record sets ahead of time into fragments that can be moved. A fragment lists its
 * pointers, so placing it behind a question of any length costs a copy and an addition for each.
 */
#include "job.h"

/* An owner with no `wire` is the question's whole name. Returns false if it would end past `most`. */
bool put_set(struct compressor *c, struct name owner, const struct set *set, u32 ttl, u32 most)
{
	const u8 *record = set->records;

	if (c->used + set->count * 11 > most)
		return false;
	for (u32 left = set->count; left; left--, record += 2 + AT16(record)) {
		if (c->used > most || AT16(record) > HP_MAX_BODY)
			return false;
		if (owner.wire) {
			compress_name(c, owner.wire, owner.length);
		} else {
			AT16(c->message + c->used) = swap16(POINTER_MARK | MESSAGE_HEADER);
			c->used += 2;
		}
		compress_data(c, set->type, ttl, record + 2, AT16(record));
	}
	return c->used <= most;
}

/* The one's complement sum of little-endian words (RFC 1071): 2^16 is 1 modulo 65535. */
u16 sum_of(const u8 *bytes, u32 length)
{
	u64 sum = 0;
	u32 at = 0;

	for (; at + 4 <= length; at += 4)
		sum += AT32(bytes + at);
	for (; at < length; at++)
		sum += bytes[at] << at % 2 * 8;
	return sum % 0xffff;
}

/* Grows `extent` to a longer prefix. */
static void extend(struct hp_extent *extent, const u8 *data, const struct hp_relocation *relocations,
		   const struct span *span, struct mark end)
{
	u32 from = extent->length, length = end.used - span->start.used;

	extent->sum = (extent->sum + (sum_of(data + from, length - from) << from % 2 * 8)) % 0xffff;
	extent->length = length;
	for (; extent->relocations < end.pointers - span->start.pointers; extent->relocations++) {
		u32 at = relocations[extent->relocations].at;
		/* Pointers are big-endian, and the sum's words are not. */
		u32 gain = at >> HP_RELOCATION_SHIFT & 1 ? 1 : 256;

		extent->weights[!!(at & HP_MOVES_WITH_FRAGMENT)] += gain;
	}
	extent->dropped = span->end.records - end.records;
}

/* `out` has FRAGMENT_ROOM. Returns the size, which is a multiple of four. */
u32 write_fragment(const struct compressor *c, const struct span *span, u8 *out)
{
	u32 start = span->start.used, length = span->end.used - start;
	u32 count = span->end.pointers - span->start.pointers;
	u32 question_end = MESSAGE_HEADER + c->question_length + 4;
	u32 stride = span->cut_count > HP_MAX_CUTS ? (span->cut_count + HP_MAX_CUTS - 1) / HP_MAX_CUTS : 1;
	u32 cut_count = (span->cut_count + stride - 1) / stride;
	u8 *data = out + sizeof(struct hp_fragment);
	struct hp_relocation *relocations = (void *)(data + round_up(length, 4));
	struct hp_extent extent = { 0 }, *cuts = (void *)(relocations + count);

	AT32(data + length) = 0;
	memcpy(data, c->message + start, length);
	for (u32 i = 0; i < count; i++) {
		u32 at = c->pointers[span->start.pointers + i] - start, pointer = swap16(AT16(data + at));
		bool moves = pointer - POINTER_MARK >= start;

		pointer -= moves ? start : question_end;
		AT16(data + at) = swap16(pointer);
		relocations[i].at = at << HP_RELOCATION_SHIFT | moves * HP_MOVES_WITH_FRAGMENT;
		relocations[i].pointer = pointer;
	}
	for (u32 i = 0; i < cut_count; i++) {
		extend(&extent, data, relocations, span, span->cuts[i * stride]);
		cuts[cut_count - 1 - i] = extent;
	}
	extend(&extent, data, relocations, span, span->end);
	*(struct hp_fragment *)out =
		(struct hp_fragment){ extent, cut_count, span->end.records - span->start.records, 0 };
	return (u8 *)(cuts + cut_count) - out;
}

/* A fragment that suits any question in the zone, or 0 if it is too long. `ttl` is for a negative SOA. */
u32 lone_fragment(struct hp_job *job, const struct item *item, u32 ttl)
{
	struct compressor *c = &job->compressors[1];
	const struct set *sets[] = { item->set, item->signatures };
	_Alignas(8) u8 fragment[FRAGMENT_ROOM];
	struct span span = { 0 };
	u32 size;

	compress_start(c, job->view->origin.wire, job->view->origin.length);
	span.start.used = c->used;
	for (int i = 0; i < 2 && sets[i]; i++) {
		if (!put_set(c, item->owner, sets[i], item->role == NEGATIVE_SOA ? ttl : sets[i]->ttl,
			     span.start.used + HP_MAX_BODY))
			return 0;
		span.end.records += sets[i]->count;
	}
	span.end.used = c->used;
	if ((span.end.pointers = c->pointer_count) > HP_MAX_RELOCATIONS)
		return 0;
	size = write_fragment(c, &span, fragment);
	return item->role == PROOF ? share_for_good(job, fragment, size, ON_FEW_LINES) :
				     share(job, fragment, size, ON_FEW_LINES);
}

u32 proof_ref(struct hp_job *job, const struct item *proof)
{
	u32 slot = slot_of_set(proof->set);
	struct item item = *proof;
	u8 owner[MAX_NAME + 1];

	if (job->proofs[slot].set != proof->set) {
		item.owner = (struct name){ owner, name_of_key(proof->owner.wire, proof->owner.length, owner) };
		job->proofs[slot].ref = lone_fragment(job, &item, 0);
		job->proofs[slot].set = proof->set;
	}
	return job->proofs[slot].ref;
}
