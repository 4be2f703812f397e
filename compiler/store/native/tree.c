/*
 * The search trees that find the proof for a missing name: see hp_link. A patch makes new nodes for
 * the ranges that a change falls in, and links to the old ones for the rest.
 */
#include "job.h"

#define FAN (1 << HP_FAN_BITS)
#define KIND (HP_LINK_DEEPER - 1)
#define LONG_LABEL (HP_KEY_BYTES + 1)
#define LAST_KEY ((1ULL << HP_KEY_BITS) - FAN + LONG_LABEL + 1) /* above all that a label can have */
#define NO_KEY (1ULL << 61)
#define NEARBY 8

/* The labels, or the hashes, that begin with some prefix. */
struct level {
	struct hp_job *job;
	const key_list *changed;
	u32 length; /* of the prefix, in `key` */
	u8 key[KEY_ROOM + 2 * 64];
};

/* Between two rows of the chain's table, with the link that covers the gap. */
struct position {
	struct cursor cursor;
	struct row link;
};

struct entry {
	u64 key;
	struct position before, after; /* of the labels that have the key */
};

INLINE bool is_hashed(const struct level *level)
{
	return level->job->view->chain == NSEC3_CHAIN;
}

/* Appends so many of a search key's bytes to the prefix, as a sort key has them. */
static u32 put_key_bytes(struct level *level, u64 key, u32 count)
{
	u8 *out = level->key + level->length;

	for (key <<= 64 - HP_KEY_BITS; count--; key <<= 8) {
		if (key >> 56 < 2)
			*out++ = 1;
		*out++ = (key >> 56) + (key >> 56 < 2);
	}
	return out - level->key;
}

/* Makes level->key the least sort key whose label has `key` or a greater one. Returns its length. */
static u32 bound_of(struct level *level, u64 key)
{
	u32 count = key % FAN, length = level->length;
	u64 bytes = key / FAN;

	if (is_hashed(level)) {
		if (!((bytes += count > HP_KEY_BYTES) >> 8 * HP_KEY_BYTES)) {
			put_base32(level->key + length, bytes << 8, 12);
			return length + 12;
		}
	} else {
		u32 used = bytes ? HP_KEY_BYTES - __builtin_ctzll(bytes) / 8 : 1;

		length = put_key_bytes(level, key / FAN * FAN,
				       count > LONG_LABEL ? HP_KEY_BYTES : count > used ? count : used);
		if (count <= LONG_LABEL)
			return length;
	}
	memset(level->key + length, 0xff, PAST_THE_END);
	return length + PAST_THE_END;
}

/* NO_KEY for a row that no search can end beside. */
static u64 key_of_row(const struct level *level, const struct row *row)
{
	const u8 *at = row->key + level->length;
	u64 key = 0;
	u32 count = 0;

	if (is_hashed(level)) {
		if (!is_link(level->job, row))
			return NO_KEY;
		for (; count < 12; count++, at++) {
			if ((u8)(*at - '0') > 9 && (u8)(*at - 'a') > 'v' - 'a')
				return NO_KEY;
			key = key << 5 | (*at <= '9' ? *at - '0' : *at - 'a' + 10);
		}
		return key / FAN * FAN | HP_KEY_BYTES;
	}
	for (; *at && count < HP_KEY_BYTES; count++, at++)
		key |= (u64)(*at == 1 ? *++at - 1 : *at) << 8 * (HP_KEY_BYTES - 1 - count);
	return key * FAN | (*at ? LONG_LABEL : count);
}

static void jump(struct level *level, struct position *at, u32 length)
{
	table_seek(&at->cursor, chain_table(level->job->view), level->key, length);
	at->link = link_before(level->job, level->key, length);
}

static void advance(struct level *level, struct position *at, u64 key)
{
	u32 length = bound_of(level, key);

	for (u32 i = 0; i < NEARBY; i++) {
		struct cursor ahead = at->cursor;
		struct row row;

		if (!table_next(&ahead, &row) || compare_keys(row.key, row.key_length, level->key, length) >= 0)
			return;
		at->cursor = ahead;
		if (is_link(level->job, &row))
			at->link = row;
	}
	jump(level, at, length);
}

/* Whether a change falls between the link that covers `at` and the end of the range. */
static bool has_changed(struct level *level, const struct position *at, u64 start, u64 end)
{
	const struct sorted_key *keys = level->changed->items;
	u64 low = 0, high = level->changed->count;

	if (!at->link.key ||
	    compare_keys(at->link.key, at->link.key_length, level->key, bound_of(level, start)) >= 0)
		return high; /* it is the last link, round the ring */
	while (low < high) {
		u64 middle = (low + high) / 2;

		if (compare_keys(keys[middle].bytes, keys[middle].length, at->link.key, at->link.key_length) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low < level->changed->count &&
	       compare_keys(keys[low].bytes, keys[low].length, level->key, bound_of(level, end)) < 0;
}

static u32 proof_at(struct level *level, const struct position *at)
{
	struct item proof;

	if (!at->link.key)
		return 0;
	proof = proof_item(level->job, &at->link);
	return proof_ref(level->job, &proof);
}

/* Lists the keys from `at` up to `end`. Returns how many, or -1 if a page cannot hold them. */
static int list_entries(struct level *level, struct position at, u64 end, struct entry *entries)
{
	u8 limit[sizeof(level->key)];
	u32 limit_length = bound_of(level, end), count = 0, slots = 1;
	struct cursor ahead = at.cursor;
	struct row row;

	memcpy(limit, level->key, limit_length);
	while (table_next(&ahead, &row) && compare_keys(row.key, row.key_length, limit, limit_length) < 0) {
		u64 key = key_of_row(level, &row);

		if (key == NO_KEY) {
			at.cursor = ahead;
			continue;
		}
		if ((slots += key % FAN == LONG_LABEL ? 2 : 1) > HP_PAGE_KEYS)
			return -1;
		entries[count].key = key;
		entries[count].before = at;
		advance(level, &at, key + 1);
		entries[count++].after = at;
		ahead = at.cursor;
	}
	return count;
}

static const void *node_at(const struct level *level, u32 link)
{
	return level->job->store->memory + (link & -HP_ALIGN);
}

/* The old page's subtree for labels that go on past `key`, or 0. */
static u32 old_subtree(const struct level *level, u32 old, u64 key)
{
	u32 size = (old & KIND) == HP_LINK_PAGE ? HP_PAGE_KEYS :
		(old & KIND) == HP_LINK_SMALL_PAGE ? HP_SMALL_PAGE_KEYS : 0;
	const u64 *keys = node_at(level, old);

	for (u32 i = 0; i < size; i++)
		if (keys[i] == key)
			return ((const u32 *)(keys + size))[i] & ~HP_LINK_DEEPER;
	return 0;
}

static u32 write_range(struct level *level, struct position at, u64 start, u32 bits, u32 old, bool is_own);

static u32 write_deeper(struct level *level, const struct entry *entry, u32 old)
{
	struct position at = entry->before;
	u32 length = level->length, link;

	level->length = put_key_bytes(level, entry->key, HP_KEY_BYTES);
	link = write_range(level, at, 0, HP_KEY_BITS, old, true);
	level->length = length;
	return link | HP_LINK_DEEPER;
}

static u32 write_page(struct level *level, const struct position *at, const struct entry *entries,
		      u32 count, u32 old)
{
	u64 page[HP_PAGE_KEYS + HP_PAGE_KEYS / 2] = { 0 };
	u32 links[HP_PAGE_KEYS] = { proof_at(level, at) }, used = 1, size;

	for (const struct entry *entry = entries; entry < entries + count; entry++) {
		page[used] = entry->key;
		if (entry->key % FAN == LONG_LABEL) {
			links[used] = write_deeper(level, entry, old_subtree(level, old, entry->key));
			page[++used] = entry->key + 1;
		}
		links[used++] = proof_at(level, &entry->after);
	}
	size = used <= HP_SMALL_PAGE_KEYS ? HP_SMALL_PAGE_KEYS : HP_PAGE_KEYS;
	while (used < size)
		page[used++] = NO_KEY;
	memcpy(page + size, links, size * sizeof(*links));
	return share(level->job, page, size * (sizeof(*page) + sizeof(*links)), AMONG_SHAPES) |
	       (size == HP_PAGE_KEYS ? HP_LINK_PAGE : HP_LINK_SMALL_PAGE);
}

/*
 * The keys from `start`, where `at` is, that differ from it in their last `bits` only. `old` is
 * the range's own old link, or else that of a page which is being split, whose subtrees may stay.
 */
static u32 write_range(struct level *level, struct position at, u64 start, u32 bits, u32 old, bool is_own)
{
	u64 end = start + (1ULL << bits) < LAST_KEY ? start + (1ULL << bits) : LAST_KEY;
	bool was_fan = (old & KIND) == HP_LINK_FAN;
	u32 links[FAN];

	if (old && is_own && !has_changed(level, &at, start, end))
		return old;
	check_cancelled(level->job);
	if (!was_fan) {
		struct entry entries[HP_PAGE_KEYS];
		int count = list_entries(level, at, end, entries);

		if (count >= 0)
			return count ? write_page(level, &at, entries, count, old) : proof_at(level, &at);
	}
	bits -= HP_FAN_BITS;
	for (u64 i = 0; i < FAN; i++) {
		advance(level, &at, start + (i << bits));
		links[i] = write_range(level, at, start + (i << bits), bits,
				       was_fan ? ((const u32 *)node_at(level, old))[i] : old, was_fan);
	}
	return share(level->job, links, sizeof(links), AMONG_SHAPES) | HP_LINK_FAN;
}

static u32 write_tree(struct level *level, u32 old)
{
	struct position at;

	jump(level, &at, bound_of(level, 0));
	if (at.link.key)
		depend(level->job, FACT_LINK, at.link.key, at.link.key_length);
	return write_range(level, at, 0, HP_KEY_BITS, old, true);
}

u32 children_tree(struct hp_job *job, struct name encloser, u32 old)
{
	struct level level = { .job = job, .changed = &job->changed[0] };

	level.length = key_of_name(encloser.wire, level.key);
	return write_tree(&level, old);
}

u32 hashes_tree(struct hp_job *job, u32 old)
{
	struct level level = { .job = job, .changed = &job->changed[1], .length = job->view->top_length };

	memcpy(level.key, job->view->top, level.length);
	return write_tree(&level, old);
}
