/* Walking the records of a packed node, which are in order of type, covered type and data. */
#pragma once
#include "table.h"

struct member {
	const u8 *data;
	u32 kind; /* the type, then the covered type */
	u32 ttl, length;
};

struct members {
	const u8 *at, *end;
	u32 left; /* in this set */
	struct member member;
};

INLINE struct members members_of(const struct row *row)
{
	return (struct members){ .at = row->node, .end = row->end };
}

/* The result is good until the next call. */
INLINE const struct member *next_member(struct members *walk)
{
	if (walk->at == walk->end)
		return 0;
	if (!walk->left) {
		walk->member.kind = (u32)AT16(walk->at) << 16 | AT16(walk->at + 2);
		walk->member.ttl = AT32(walk->at + 4);
		walk->left = AT16(walk->at + 8);
		walk->at += SET_HEAD_SIZE;
	}
	walk->left--;
	walk->member.length = AT16(walk->at);
	walk->member.data = walk->at + 2;
	walk->at += 2 + walk->member.length;
	return &walk->member;
}

INLINE int compare_members(const struct member *a, const struct member *b)
{
	if (a->kind != b->kind)
		return a->kind < b->kind ? -1 : 1;
	return compare_keys(a->data, a->length, b->data, b->length);
}
