/* Finding the one proof that depends on the name asked: see hp_link. */
#pragma once
#include "sha1.h"
#include "store.h"

#define MAX_KEYS 9 /* in a label of 63 bytes */
#define MAX_FANS (HP_KEY_BITS / HP_FAN_BITS - 1)
#define LINK_MASK (HP_ALIGN - 1)

/* A binary search. Keys are random, so a branch would be mispredicted half the time. */
INLINE const u8 *narrow(const u8 *at, u64 key, u64 size)
{
	UNROLLED
	for (u64 step = size / 2; step; step /= 2) {
		s64 difference = pinned(AT64(at + 8 * step) - key - 1); /* keys are under 2^62 */

		at = pinned(at + (pinned(difference >> 63) & 8 * step));
	}
	return at;
}

/* The link of the last key that is not above `key`, or 0 if a proof's own key equals it. */
INLINE u32 search_page(const u8 *keys, u64 key, u64 size)
{
	const u8 *at = narrow(keys, key, size);
	u32 link = AT32(keys + size * 8 + masked(at - keys, 8 * size - 1) / 2);

	return unlikely(AT64(at) == key) && !(link & HP_LINK_DEEPER) ? 0 : link;
}

INLINE u64 label_key(const struct work *w, u64 at, u64 left)
{
	u64 word = swap64(AT64(w->name + masked(at, 511))) >> 8;

	if (left > HP_KEY_BYTES)
		return word << 4 | (HP_KEY_BYTES + 1);
	return (word & ~0ULL << (HP_KEY_BYTES - left) * 8) << 4 | left;
}

INLINE u64 next_closer_at(const struct work *w)
{
	return masked(fresh(w->next_closer), 255);
}

/* Follows w->link as far as w->key leads. Returns whether it then is a fragment's ref, or 0. */
INLINE int descend(ctx_t *ctx, struct work *w)
{
	u64 link = fresh(w->link), rest = fresh(w->key) << (64 - HP_KEY_BITS);
	const u8 *node;

	for (u32 i = 0; i < MAX_FANS && (link & LINK_MASK) == HP_LINK_FAN; i++, rest <<= HP_FAN_BITS) {
		node = object_at(ctx, link - HP_LINK_FAN + 4 * (rest >> (64 - HP_FAN_BITS)));
		link = likely(node) ? AT32(node) : 0;
	}
	w->link = link;
	if (!((link = fresh(w->link)) & LINK_MASK))
		return 1;
	if (unlikely(!(node = object_at(ctx, link & ~LINK_MASK))))
		w->link = 0;
	else if ((link & LINK_MASK) == HP_LINK_PAGE)
		w->link = search_page(node, w->key, HP_PAGE_KEYS);
	else
		w->link = search_page(node, w->key, HP_SMALL_PAGE_KEYS);
	if (likely(!(fresh(w->link) & HP_LINK_DEEPER)))
		return 1;
	w->link -= HP_LINK_DEEPER;
	w->key_at += HP_KEY_BYTES;
	w->key_left -= HP_KEY_BYTES;
	w->key = label_key(w, w->key_at, w->key_left & 63);
	return 0;
}

STAGE int hp_descend(ctx_t *ctx)
{
	struct work *w = work_of(ctx);

	return !w || descend(ctx, w);
}

INLINE void search_tree(ctx_t *ctx, struct work *w)
{
	if (likely(descend(ctx, w)))
		return;
	for (u32 i = 1; i < MAX_KEYS; i++)
		if (hp_descend(ctx))
			return;
	w->link = 0;
}

INLINE void append_salt(struct work *w, const struct hp_hashing *hashing, u64 at)
{
	u8 *to = w->hashed + masked(at, 255);
	u64 length = loop_limit(hashing->salt_length);

	for (u64 i = 0; i < HP_MAX_SALT && i < length; i += 8)
		AT64(to + i) = AT64(hashing->salt + i);
}

/* RFC 5155 section 5. Leaves the start of the next closer name's hash in w->key, for w->link. */
INLINE int hash_next_closer(ctx_t *ctx, struct work *w, u32 hashing_ref)
{
	const struct hp_hashing *hashing = object_at(ctx, hashing_ref);
	const u8 *name = w->name + next_closer_at(w);
	u64 length = loop_limit(w->name_length - next_closer_at(w));
	u32 round = 0;

	if (unlikely(!hashing))
		return 0;
	w->link = hashing->tree;
	for (u64 i = 0; i < MAX_NAME && i < length; i += 8)
		AT64(w->hashed + i) = AT64(name + i);
	w->key_left = length;
	/* The test stays at the end: before Linux 6.7, only a jump may close a loop. */
	do {
		append_salt(w, hashing, fresh(w->key_left));
		sha1(ctx, w, fresh(w->key_left) + fresh(hashing->salt_length));
		for (int i = 0; i < 5; i++)
			AT32(w->hashed + 4 * i) = swap32(w->digest[i]);
		w->key_left = 20;
	} while (round < HP_MAX_ITERATIONS && round++ < hashing->iterations);
	w->key = ((u64)w->digest[0] << 24 | w->digest[1] >> 8) << 4 | HP_KEY_BYTES;
	return 1;
}

INLINE void take_label_key(struct work *w)
{
	u64 at = next_closer_at(w), length = w->name[at];

	w->key_at = at + 1;
	w->key_left = length;
	w->key = label_key(w, at + 1, length & 63);
}
