/* Ordinary lines of a zone file, straight into the spool. */
#include <string.h>

#include "zone.h"

#define MAX_WORDS 256
#define MAX_KEY 512
#define MAX_TTL 0x7fffffff
#define ROOM (sizeof(struct record) + MAX_KEY + MAX_FAST_RDATA)

struct scan {
	u8 *spool;
	u64 used, capacity;
	s64 first_soa;		   /* its offset, or -1 */
	s64 default_ttl, last_ttl; /* -1 when not stated yet */
	u32 records, max_records, max_entry;
	u32 source, line, line_step;
	s32 owner_length; /* -1 when there is no owner to inherit */
	u8 owner[MAX_KEY];
	struct origin origin;
};

struct entry {
	struct word words[MAX_WORDS];
	u32 count, lines;
	bool indented;
};

INLINE bool is_printable(u8 c)
{
	return c >= ' ' && c < 127;
}

INLINE bool is_plain(u8 c)
{
	return is_printable(c) && c != ' ' && c != ';' && c != '(' && c != ')' && c != '"' &&
	       c != '\\';
}

/* Returns the position past the word, or null. */
static const u8 *read_word(const u8 *at, const u8 *end, struct word *word)
{
	word->quoted = *at == '"';
	word->text = at += word->quoted;
	if (word->quoted) {
		for (; at < end && *at != '"'; at++) {
			at += *at == '\\';
			if (at == end || !is_printable(*at))
				return 0;
		}
	} else {
		while (at < end && is_plain(*at))
			at++;
	}
	word->length = at - word->text;
	if (end - at <= word->quoted)
		return 0;
	at += word->quoted;
	return memchr(" \t\n;()", *at, 6) ? at : 0;
}

/* Returns the start of the next entry, or null. */
static const u8 *read_entry(const u8 *at, const u8 *end, struct entry *entry)
{
	bool open = false;
	entry->count = entry->lines = 0;
	entry->indented = *at == ' ' || *at == '\t';
	while (at && at < end) {
		if (*at == ' ' || *at == '\t') {
			at++;
		} else if (*at == '\n') {
			at++;
			entry->lines++;
			if (!open)
				return at;
		} else if (*at == ';') {
			at = memchr(at, '\n', end - at);
		} else if (*at == '(' || *at == ')') {
			if (open != (*at++ == ')'))
				return 0;
			open = !open;
		} else if (entry->count < MAX_WORDS) {
			at = read_word(at, end, &entry->words[entry->count++]);
		} else {
			return 0;
		}
	}
	return 0;
}

/* As name.sort_key does. Returns the key's length. */
static s32 write_key(const u8 *wire, u8 *key)
{
	const u8 *labels[MAX_NAME / 2];
	u32 count = 0;
	u8 *out = key;
	for (; *wire; wire += *wire + 1)
		labels[count++] = wire;
	while (count--) {
		for (u32 at = 1; at <= labels[count][0]; at++) {
			u8 c = lower(labels[count][at]);
			if (c < 2)
				*out++ = 1;
			*out++ = c + (c < 2);
		}
		*out++ = 0;
	}
	return out - key;
}

static s32 write_owner(const struct scan *scan, const struct entry *entry, u8 *key)
{
	u8 wire[MAX_NAME];
	if (entry->indented) {
		if (scan->owner_length > 0)
			memcpy(key, scan->owner, scan->owner_length);
		return scan->owner_length;
	}
	/* A directive, or what may be another language's comment. */
	if (memchr("$#/", entry->words->text[0], 3))
		return -1;
	return hp_zone_name(entry->words, &scan->origin, wire) < 0 ? -1 : write_key(wire, key);
}

static bool add_record(struct scan *scan, const struct entry *entry)
{
	struct record *record = (struct record *)(scan->spool + scan->used);
	s32 key_length = write_owner(scan, entry, record->key);
	if (key_length < 0)
		return false;

	const struct word *word = entry->words + !entry->indented, *end = entry->words + entry->count;
	s64 stated = -1;
	for (bool has_class = false; word < end; word++) {
		if (stated < 0 && is_digit(word->text[0])) {
			stated = hp_zone_ttl(word);
			if (stated < 0 || stated > MAX_TTL)
				return false;
		} else if (!has_class && spells(word, "in")) {
			has_class = true;
		} else {
			break;
		}
	}
	s64 ttl = stated >= 0 ? stated : scan->default_ttl >= 0 ? scan->default_ttl : scan->last_ttl;
	s32 type = word < end ? hp_zone_type(word++) : -1;
	u8 *rdata = record->key + key_length;
	struct fields fields = { word, end, &scan->origin, rdata, rdata + MAX_FAST_RDATA };
	if (ttl < 0 || type < 0 || !hp_zone_rdata(type, &fields))
		return false;

	*record = (struct record){ ttl, scan->line, scan->source, type, key_length, fields.out - rdata };
	if (stated >= 0)
		scan->last_ttl = stated;
	if (type == SOA && scan->first_soa < 0)
		scan->first_soa = scan->used;
	memcpy(scan->owner, record->key, key_length);
	scan->owner_length = key_length;
	scan->used += size_of(record);
	scan->records++;
	return true;
}

/* $TTL, or $ORIGIN with an absolute name. */
static bool follow_directive(struct scan *scan, const struct entry *entry)
{
	if (entry->indented || entry->count != 2)
		return false;
	if (spells(entry->words, "$ttl")) {
		s64 ttl = hp_zone_ttl(entry->words + 1);
		if (ttl < 0 || ttl > MAX_TTL)
			return false;
		scan->default_ttl = ttl;
		return true;
	}
	struct origin none = { 0 }, origin = { 0 };
	s32 length = hp_zone_name(entry->words + 1, &none, origin.wire);
	if (length < 0 || !spells(entry->words, "$origin"))
		return false;
	origin.length = length;
	scan->origin = origin;
	return true;
}

/* Reads from `start` until an entry is left to Python or the spool is full. Returns how far. */
u64 hp_zone_scan(struct scan *scan, const u8 *text, u64 start, u64 length)
{
	struct entry entry;
	while (start < length && scan->capacity - scan->used >= ROOM &&
	       scan->records < scan->max_records) {
		u64 end = length - start > scan->max_entry ? start + scan->max_entry : length;
		const u8 *next = read_entry(text + start, text + end, &entry);
		if (!next || (entry.count && !add_record(scan, &entry) && !follow_directive(scan, &entry)))
			break;
		scan->line += entry.lines * scan->line_step;
		start = next - text;
	}
	return start;
}
