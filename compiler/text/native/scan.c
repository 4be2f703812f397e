/* Entries of a zone file, straight into the spool. */
#define _GNU_SOURCE
#include "fields.h"
#include "rdata.h"
#include "table.h"

void hp_scan_start(struct hp_scan *scan, const u8 *origin, u32 origin_length)
{
	scan->default_ttl = scan->last_ttl = scan->owner.length = scan->apex.length = -1;
	scan->max_records = scan->max_data = -1;
	scan->line = scan->line_step = 1;
	scan->origin.length = origin_length;
	if (origin_length)
		memcpy(scan->origin.wire, origin, origin_length);
}

void hp_scan_free(struct hp_scan *scan)
{
	hp_spool_free(&scan->spool);
	hp_buffer_free(&scan->includes);
}

static u32 inherited_ttl(struct hp_scan *scan, u16 type, const u8 *rdata, u32 length)
{
	if (scan->default_ttl < 0 && scan->last_ttl < 0) {
		/* The first is BIND's rule. It refuses the other case, which NSD and Knot read. */
		u32 ttl = type == SOA ? big32(rdata + length - 4) : HP_PEERS_TTL;

		scan->default_ttl = ttl > HP_MAX_TTL ? 0 : ttl;
		scan->doubts |= type == SOA ? DOUBT(MINIMUM_TTL) : DOUBT(PEERS_TTL);
	}
	return scan->default_ttl >= 0 ? scan->default_ttl : scan->last_ttl;
}

static void take_notes(struct hp_scan *scan, const struct hp_spooled *record)
{
	if (scan->met_age)
		scan->doubts &= ~DOUBT(AGE);
	scan->met_age |= scan->doubts & DOUBT(AGE);
	for (; scan->doubts; scan->doubts &= scan->doubts - 1, scan->note_count++)
		if (scan->note_count < HP_KEPT_NOTES)
			scan->notes[scan->note_count] = (struct hp_note){
				record->line,
				record->ttl,
				record->source,
				record->type,
				__builtin_ctz(scan->doubts),
			};
}

static bool add(struct hp_scan *scan, s64 stated, u16 type, const u8 *rdata, u32 length)
{
	u32 ttl =
		stated >= 0 ? (scan->last_ttl = stated) : inherited_ttl(scan, type, rdata, length);
	struct hp_spooled record = { ttl, scan->line, scan->source, type, length };
	struct hp_spool *spool = &scan->spool;

	if (spool->count == scan->max_records)
		scan->stop = HP_STOP_RECORDS;
	else if (spool->records.used > scan->max_data)
		scan->stop = HP_STOP_DATA;
	else if (!hp_spool_add(spool, scan->owner.bytes, scan->owner.length, &record, rdata))
		scan->stop = HP_STOP_MEMORY;
	if (type == SOA && scan->apex.length < 0) {
		scan->apex = scan->owner;
		scan->apex_source = scan->source;
		scan->apex_line = scan->line;
	}
	if (unlikely(scan->doubts &= ~DOUBT(NONE)))
		take_notes(scan, &record);
	return !scan->stop;
}

bool hp_scan_add(struct hp_scan *scan, s64 ttl, u16 type, const u8 *rdata, u32 length)
{
	scan->doubts |= 1 << hp_rdata_doubt(type, rdata, length);
	return add(scan, ttl, type, rdata, length);
}

s32 hp_scan_rdata(struct hp_scan *scan, u16 type, const u8 *text, u32 length, u8 *out)
{
	struct words words = { .at = text, .end = text + length, .vetted = true };
	struct fields fields = { &words, &scan->origin, out, out, type };

	next_word(&words);
	if (!put_rdata(&fields, type_numbered(type)))
		return -1;
	scan->doubts |= words.doubts;
	return fields.out - out;
}

/* Whether it is where hosts' exports misplace the SOA: the root, or the origin twice over. */
static bool is_odd_apex(const struct hp_key *key)
{
	u32 half = key->length / 2;

	return key->length % 2 == 0 && !memcmp(key->bytes, key->bytes + half, half);
}

static bool is_age(const struct word *word)
{
	return starts_with(word, "[age:") && word->text[word->length - 1] == ']' &&
	       decimal(word->text + 5, word->length - 6) >= 0;
}

/* Steps over the TTL and the class. `*stated` stays as it is if there is no TTL. */
static bool read_head(struct words *words, s64 *stated)
{
	const struct word *word = &words->word;

	if (words->more && !word->quoted && is_age(word)) {
		words->doubts |= DOUBT(AGE);
		next_word(words);
	}
	for (bool has_class = false; words->more && !word->quoted; next_word(words)) {
		if (*stated < 0 && is_digit(*word->text)) {
			*stated = hp_ttl_seconds(word->text, word->length);
			if (*stated < 0 || *stated > HP_MAX_TTL)
				return false;
		} else if (!has_class && (spells(word, "in") || spells(word, "class1"))) {
			has_class = true;
		} else {
			return true;
		}
	}
	return false;
}

/* `named` is the word that gave the scan its owner, if the origin has not changed since. */
static bool read_record(struct hp_scan *scan, struct words *words, const u8 *start,
			struct word *named)
{
	u8 wire[MAX_NAME], rdata[HP_MAX_RDATA];
	struct word owner = words->word;
	struct hp_key key;
	s64 stated = -1;
	bool is_new = *start != ' ' && *start != '\t';

	if (is_new) {
		next_word(words);
		/* The first two may be another language's comment. */
		if (*owner.text == '#' || starts_with(&owner, "//") ||
		    (words->more && words->word.joined))
			return false;
		words->doubts |= owner.quoted ? DOUBT(QUOTED_NAME) : 0;
		is_new = !named->text || owner.length != named->length ||
			 memcmp(owner.text, named->text, owner.length);
	}
	if (is_new ? read_name(&owner, &scan->origin, wire) < 0 : scan->owner.length < 0)
		return false;
	if (is_new)
		key.length = key_of_name(wire, key.bytes);
	if (!read_head(words, &stated))
		return false;

	const struct type *type = type_named(words->word.text, words->word.length);
	s32 number = type ? type->number : hp_type_number(words->word.text, words->word.length);
	struct fields fields = { words, &scan->origin, rdata, rdata, number };

	if (number < 0 || is_meta_type(number) ||
	    (number == SOA && is_odd_apex(is_new ? &key : &scan->owner)))
		return false;
	next_word(words);
	if ((words->more && words->word.joined) ||
	    !put_rdata(&fields, type ?: type_numbered(number)) ||
	    words->at - start > HP_ENTRY_BYTES)
		return false;
	if (is_new) {
		memcpy(scan->owner.bytes, key.bytes, scan->owner.length = key.length);
		*named = owner;
	}
	scan->doubts = words->doubts | 1 << doubt_of_meaning(number, rdata, fields.out - rdata);
	return add(scan, stated, number, rdata, fields.out - rdata);
}

/* $TTL or $ORIGIN. */
static bool follow_directive(struct hp_scan *scan, struct words *words)
{
	struct word name = words->word, value;
	struct hp_origin origin;

	next_word(words);
	if (!words->more || (value = words->word).quoted)
		return false;
	next_word(words);
	if (words->more || words->broken)
		return false;
	if (spells(&name, "$ttl")) {
		s64 ttl = hp_ttl_seconds(value.text, value.length);

		if (ttl < 0 || ttl > HP_MAX_TTL)
			return false;
		scan->default_ttl = ttl;
		return true;
	}
	s32 length = spells(&name, "$origin") ? read_name(&value, &scan->origin, origin.wire) : -1;

	/* At this length it may be the origin once more, for want of a final dot. */
	if (length < 0 ||
	    (value.text[value.length - 1] != '.' && length + 1u == 2 * scan->origin.length))
		return false;
	origin.length = length;
	scan->origin = origin;
	return true;
}

u64 hp_scan_text(struct hp_scan *scan, const u8 *text, u64 start, u64 length)
{
	const u8 *at = text + start, *last = memrchr(at, '\n', length - start);
	struct word named = { 0 };

	while (last && at <= last) {
		struct words words = { .at = at, .end = last + 1 };

		next_word(&words);
		if (words.more && *at != ' ' && *at != '\t' && *words.word.text == '$') {
			named.text = 0;
			if (words.word.quoted || !follow_directive(scan, &words))
				break;
		} else if (words.more ? !read_record(scan, &words, at, &named) : words.broken) {
			break;
		}
		scan->line += words.lines * scan->line_step;
		at = words.at;
	}
	return at - text;
}
