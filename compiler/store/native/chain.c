/* Finding the link of a zone's NSEC or NSEC3 chain that matches or covers a name. */
#include "job.h"

#define SHA1_SIZE 20
#define SHA1_BLOCK 64

INLINE u32 rotate(u32 word, int bits)
{
	return word << bits | word >> (32 - bits);
}

static void sha1_block(u32 digest[5], const u8 *block)
{
	u32 w[16], a = digest[0], b = digest[1], c = digest[2], d = digest[3], e = digest[4];

#pragma GCC unroll 80
	for (int t = 0; t < 80; t++) {
		u32 mixed = t < 20 ? (d ^ (b & (c ^ d))) + 0x5a827999 :
			    t < 40 ? (b ^ c ^ d) + 0x6ed9eba1 :
			    t < 60 ? ((b & c) | (d & (b | c))) + 0x8f1bbcdc : (b ^ c ^ d) + 0xca62c1d6;

		w[t & 15] = t < 16 ? swap32(AT32(block + 4 * t)) :
				     rotate(w[(t - 3) & 15] ^ w[(t - 8) & 15] ^ w[(t - 14) & 15] ^ w[t & 15], 1);
		mixed += rotate(a, 5) + e + w[t & 15];
		e = d, d = c, c = rotate(b, 30), b = a, a = mixed;
	}
	digest[0] += a, digest[1] += b, digest[2] += c, digest[3] += d, digest[4] += e;
}

/* RFC 3174. The digest replaces the text, which has room to be padded. */
static void sha1(u8 *text, u32 length)
{
	u32 digest[5] = { 0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0 };
	u32 padded = round_up(length + 9, SHA1_BLOCK);

	memset(text + length, 0, padded - length);
	text[length] = 0x80;
	AT64(text + padded - 8) = swap64(length * 8);
	for (u32 at = 0; at < padded; at += SHA1_BLOCK)
		sha1_block(digest, text + at);
	for (int i = 0; i < 5; i++)
		AT32(text + 4 * i) = swap32(digest[i]);
}

/* From the top of `bits`. */
void put_base32(u8 *out, u64 bits, u32 characters)
{
	for (; characters--; bits <<= 5)
		*out++ = "0123456789abcdefghijklmnopqrstuv"[bits >> 59];
}

/* RFC 5155 section 5. */
static void hash_name(const u8 *hashing, struct name name, u8 *label)
{
	u8 text[MAX_NAME + HP_MAX_SALT + 2 * SHA1_BLOCK];
	u32 length = name.length, salt_length = hashing[2];

	memcpy(text, name.wire, length);
	for (u32 left = swap16(AT16(hashing)) + 1; left; left--, length = SHA1_SIZE) {
		memcpy(text + length, hashing + 3, salt_length);
		sha1(text, length + salt_length);
	}
	for (int i = 0; i < 4; i++)
		put_base32(label + 8 * i, swap64(AT64(text + 5 * i)), 8);
}

/* The key of the name's NSEC3. Returns its length. */
u32 hashed_key(struct hp_job *job, struct name name, u8 *key)
{
	const struct view *view = job->view;
	u32 slot = (hash_bytes(name.wire, name.length, HASH_A) >> 32) % CACHED_HASHES;
	struct cached_hash *cached = &job->hashes[slot];

	if (job->hash_views[slot] != view->number ||
	    !same_name(name, (struct name){ cached->wire, cached->length })) {
		check_cancelled(job);
		hash_name(view->hashing, name, cached->label);
		memcpy(cached->wire, name.wire, cached->length = name.length);
		/* Until the chain is found, the parameters are only being tried. */
		job->hash_views[slot] = view->chain == NSEC3_CHAIN ? view->number : 0;
	}
	memcpy(key, view->top, view->top_length);
	memcpy(key + view->top_length, cached->label, HASHED_LABEL);
	key[view->top_length + HASHED_LABEL] = 0;
	return view->top_length + HASHED_LABEL + 1;
}

const struct hp_table *chain_table(const struct view *view)
{
	return view->chain == NSEC3_CHAIN ? &view->hashed : &view->names;
}

bool is_link(struct hp_job *job, const struct row *row)
{
	const struct view *view = job->view;
	const struct set *set = find_set(job, node_of_row(row), view->chain == NSEC3_CHAIN ? NSEC3 : NSEC, 0);
	const u8 *record;

	if (!set || view->chain != NSEC3_CHAIN)
		return set;
	if (row->key_length != view->top_length + HASHED_LABEL + 1 ||
	    memchr(row->key + view->top_length, 0, HASHED_LABEL))
		return false;
	/* While a zone changes its salt, it holds two chains. */
	record = set->records;
	for (u32 left = set->count; left; left--, record += 2 + AT16(record))
		if (record[2] == 1 && record[6] == view->hashing[2] &&
		    !memcmp(record + 4, view->hashing, 3 + view->hashing[2]))
			return true;
	return false;
}

static void list_links(struct hp_job *job)
{
	struct cursor cursor;
	struct row row;

	job->links.count = 0;
	table_seek(&cursor, chain_table(job->view), job->view->top, 0);
	while (table_next(&cursor, &row))
		if (is_link(job, &row))
			*append(job, job->links, 1) = row;
	job->links_view = job->view->number;
}

static struct row listed_link_before(const struct hp_job *job, const u8 *key, u32 length)
{
	const struct row *links = job->links.items;
	u64 low = 0, high = job->links.count;

	if (!high)
		return (struct row){ 0 };
	while (low < high) {
		u64 middle = (low + high) / 2;

		if (compare_keys(links[middle].key, links[middle].key_length, key, length) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return links[(low ? low : job->links.count) - 1];
}

/*
 * The chain is a ring. The key is null if it is empty. In a zone that is still being signed the
 * gaps are vast, so once searches have passed over as many rows as there are, the links are listed.
 */
struct row link_before(struct hp_job *job, const u8 *key, u32 length)
{
	const struct hp_table *table = chain_table(job->view);
	u64 rows = 0;
	struct cursor cursor;
	struct row row;

	for (u32 i = 0; i < table->count; i++)
		rows += table->runs[i].rows;
	if (job->links_view != job->view->number) {
		table_seek(&cursor, table, key, length);
		while (job->rows_passed <= rows) {
			if (!table_previous(&cursor, &row))
				for (u32 i = 0; i < table->count; i++)
					cursor.at[i] = table->runs[i].rows;
			else if (is_link(job, &row))
				return row;
			job->rows_passed++;
		}
		list_links(job);
	}
	return listed_link_before(job, key, length);
}

struct row link_at_or_before(struct hp_job *job, const u8 *key, u32 length)
{
	u8 after[KEY_ROOM];

	memcpy(after, key, length);
	after[length] = 0;
	return link_before(job, after, length + 1);
}

struct item proof_item(struct hp_job *job, const struct row *link)
{
	u16 type = job->view->chain == NSEC3_CHAIN ? NSEC3 : NSEC;
	struct node node = node_of_row(link);

	return (struct item){ .owner = { link->key, link->key_length }, .set = find_set(job, node, type, 0),
			      .signatures = find_set(job, node, RRSIG, type), .role = PROOF,
			      .section = HP_SECTION_AUTHORITY };
}
