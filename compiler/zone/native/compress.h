/* Name compression (RFC 1035 section 4.1.4), for replies and transfers alike. */
#pragma once
#include <stdbool.h>
#include <string.h>

#include "types.h"

#define MESSAGE_HEADER 12
#define POINTER_MARK 0xc000
#define POINTER_REACH 0x4000
#define MAX_HOPS 10 /* parsers refuse long chains of pointers: dnspython's limit is 16 */
#define MAX_TARGETS 3072
#define TARGET_SLOTS 4096

/* A label that is spelt out in the message, and so the name that starts there. */
struct target {
	u16 offset;
	u16 parent; /* the offset of the name that follows the label, or 0 for the root */
	u16 slot;
	u16 hops; /* the pointers that reading the name follows */
};

/* Zero it once, set `message` and `folds`, and `compress_start` each message. */
struct compressor {
	u8 *message; /* the header and the question are left to the caller */
	u32 used;
	bool folds; /* a transfer must keep each name's case (RFC 5936 section 3.4) */
	const u8 *question; /* its name, which must outlast the message */
	u32 question_length;
	u16 *pointers; /* if set, it gets the offset of each pointer written */
	u32 pointer_count;
	u32 target_count;
	struct target targets[MAX_TARGETS];
	u16 slots[TARGET_SLOTS]; /* 1 + a place in `targets` */
};

INLINE u8 fold_byte(u8 c)
{
	return c + ((u8)(c - 'A') < 26) * 32;
}

INLINE u32 name_length(const u8 *name)
{
	u32 at = 0;

	while (name[at])
		at += name[at] + 1;
	return at + 1;
}

INLINE bool same_bytes(const u8 *a, const u8 *b, u32 length, bool folds)
{
	for (u32 at = 0; at < length; at++)
		if (a[at] != b[at] && (!folds || fold_byte(a[at]) != fold_byte(b[at])))
			return false;
	return true;
}

/* Later names will point at none but the first `count` targets. */
INLINE void compress_forget(struct compressor *c, u32 count)
{
	while (c->target_count > count)
		c->slots[c->targets[--c->target_count].slot] = 0;
}

INLINE void compress_start(struct compressor *c, const u8 *question, u32 length)
{
	compress_forget(c, 0);
	c->question = question;
	c->question_length = length;
	c->used = MESSAGE_HEADER + length + 4;
	c->pointer_count = 0;
}

INLINE void put_pointer(struct compressor *c, u32 offset)
{
	if (c->pointers)
		c->pointers[c->pointer_count++] = c->used;
	AT16(c->message + c->used) = swap16(POINTER_MARK | offset);
	c->used += 2;
}

/* The slot that holds the label under `parent`, or the empty one where it would go. */
INLINE u32 target_slot(const struct compressor *c, const u8 *label, u32 parent)
{
	u32 hash = parent;

	for (u32 at = 0; at <= *label; at++)
		hash = hash * 33 + (label[at] | 0x20);
	for (u32 slot = hash * 0x9e3779b1 / (0x100000000 / TARGET_SLOTS);; slot = (slot + 1) % TARGET_SLOTS) {
		const struct target *target;

		if (!c->slots[slot])
			return slot;
		target = &c->targets[c->slots[slot] - 1];
		if (target->parent == parent &&
		    same_bytes(c->message + target->offset, label, *label + 1, c->folds))
			return slot;
	}
}

/* `name` is sound and uncompressed, and `length` bytes long. */
static inline void compress_name(struct compressor *c, const u8 *name, u32 length)
{
	u32 count = 0, spelt = 0, known = 0, hops = 0, start = c->used;
	u8 labels[128];

	for (u32 asked = 0; name[spelt]; spelt += name[spelt] + 1) {
		while (c->question_length - asked > length - spelt)
			asked += c->question[asked] + 1;
		if (c->question_length - asked == length - spelt &&
		    (c->question + asked == name + spelt ||
		     same_bytes(c->question + asked, name + spelt, length - spelt, c->folds))) {
			known = MESSAGE_HEADER + asked;
			hops = 1;
			break;
		}
		labels[count++] = spelt;
	}
	for (u32 found; count && c->target_count &&
			(found = c->slots[target_slot(c, name + labels[count - 1], known)]);) {
		known = c->targets[found - 1].offset;
		hops = c->targets[found - 1].hops + 1;
		spelt = labels[--count];
	}
	memcpy(c->message + start, name, spelt);
	c->used += spelt;
	if (known)
		put_pointer(c, known);
	else
		c->message[c->used++] = 0;
	if (hops >= MAX_HOPS || start + spelt > POINTER_REACH)
		return;
	while (count-- && c->target_count < MAX_TARGETS) {
		u32 slot = target_slot(c, name + labels[count], known);

		c->targets[c->target_count] = (struct target){ start + labels[count], known, slot, hops };
		c->slots[slot] = ++c->target_count;
		known = start + labels[count];
	}
}

/* RFC 3597 section 4: only the types of RFC 1035 have their names compressed. Returns how many. */
INLINE u32 compressible_names(u16 type, u32 *before)
{
	*before = type == 15 ? 2 : 0; /* MX */
	if (type == 6 || type == 14) /* SOA, MINFO */
		return 2;
	/* NS, MD, MF, CNAME, MB, MG, MR, PTR, MX */
	return type < 16 && (1 << type & (0xf << 2 | 7 << 7 | 1 << 12 | 1 << 15));
}

/* All of a record of class IN but its owner, which has just been written. The data is sound. */
static inline void compress_data(struct compressor *c, u16 type, u32 ttl, const u8 *data, u32 length)
{
	u8 *fixed = c->message + c->used;
	u32 at, names = compressible_names(type, &at), start = c->used += 10;

	AT32(fixed) = swap32((u32)type << 16 | 1);
	AT32(fixed + 4) = swap32(ttl);
	if (at)
		AT16(c->message + start) = AT16(data);
	c->used += at;
	for (u32 size; names; names--, at += size)
		compress_name(c, data + at, size = name_length(data + at));
	memcpy(c->message + c->used, data + at, length - at);
	c->used += length - at;
	AT16(fixed + 8) = swap16(c->used - start);
}
