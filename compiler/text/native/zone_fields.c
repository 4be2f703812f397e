/* Fields of record data, from text to wire form. Accepts a subset of what dnspython does. */
#include <arpa/inet.h>
#include <string.h>
#include <time.h>

#include "zone.h"

#define MAX_U32 0xffffffffLL

static bool put(struct fields *f, const void *bytes, s64 length)
{
	if (length < 0 || length > f->out_end - f->out)
		return false;
	memcpy(f->out, bytes, length);
	f->out += length;
	return true;
}

static bool put_number(struct fields *f, s64 value, u32 size)
{
	u64 big_endian = swap64(value);
	return value >= 0 && !(value >> 8 * size) && put(f, (u8 *)&big_endian + 8 - size, size);
}

static s64 decimal(const u8 *text, u32 length)
{
	s64 value = 0;
	if (length > 10)
		return -1;
	for (u32 at = 0; at < length; at++) {
		if (!is_digit(text[at]))
			return -1;
		value = value * 10 + text[at] - '0';
	}
	return value;
}

s64 hp_zone_ttl(const struct word *word)
{
	static const char units[] = "smhdw";
	static const s64 seconds[] = { 1, 60, 3600, 86400, 604800 };
	if (word->quoted)
		return -1;
	if (is_digit(word->text[word->length - 1]))
		return decimal(word->text, word->length);
	s64 total = 0;
	for (u32 start = 0, at = 0; at < word->length; at++) {
		if (is_digit(word->text[at]))
			continue;
		const char *unit = strchr(units, lower(word->text[at]));
		s64 count = decimal(word->text + start, at - start);
		if (!unit || at == start || count < 0 || total > MAX_U32)
			return -1;
		total += count * seconds[unit - units];
		start = at + 1;
	}
	return total;
}

s32 hp_zone_name(const struct word *word, const struct origin *origin, u8 wire[MAX_NAME])
{
	const u8 *text = word->text;
	u32 length = word->length, label = 0;
	if (word->quoted || length >= MAX_NAME)
		return -1;
	bool absolute = text[length - 1] == '.';
	if (length > 1 || (text[0] != '.' && text[0] != '@')) {
		for (u32 at = 0; at <= length - absolute; at++) {
			if (at < length && text[at] != '.') {
				wire[at + 1] = text[at];
				continue;
			}
			if (at == label || at - label > 63)
				return -1;
			wire[label] = at - label;
			label = at + 1;
		}
	}
	if (absolute) {
		wire[label] = 0;
		return label + 1;
	}
	if (!origin->length || label + origin->length > MAX_NAME)
		return -1;
	memcpy(wire + label, origin->wire, origin->length);
	return label + origin->length;
}

static bool put_address(struct fields *f, const struct word *word, int family)
{
	char text[INET6_ADDRSTRLEN];
	u8 address[16];
	if (word->length >= sizeof(text))
		return false;
	memcpy(text, word->text, word->length);
	text[word->length] = 0;
	return inet_pton(family, text, address) == 1 && put(f, address, family == AF_INET ? 4 : 16);
}

/* RFC 4034 section 3.2: seconds, or YYYYMMDDHHmmSS. */
static s64 date(const u8 *text, u32 length)
{
	if (length != 14)
		return decimal(text, length);
	const struct tm given = {
		.tm_year = decimal(text, 4) - 1900, .tm_mon = decimal(text + 4, 2) - 1,
		.tm_mday = decimal(text + 6, 2),    .tm_hour = decimal(text + 8, 2),
		.tm_min = decimal(text + 10, 2),    .tm_sec = decimal(text + 12, 2),
	};
	struct tm real = given;
	s64 seconds = timegm(&real);
	/* timegm carries a field that is out of range into the next. */
	bool carried = real.tm_mon != given.tm_mon || real.tm_mday != given.tm_mday ||
		       real.tm_hour != given.tm_hour || real.tm_min != given.tm_min ||
		       real.tm_sec != given.tm_sec;
	return carried ? -1 : seconds;
}

/* Base 16, base 32 with the extended hex alphabet, or base 64. Anything else is too large. */
static u32 digit_value(u8 c, u32 bits)
{
	if (bits < 6)
		return is_digit(c) ? c - '0' : lower(c) >= 'a' ? lower(c) - 'a' + 10 : 64;
	if (is_digit(c))
		return c - '0' + 52;
	if (lower(c) >= 'a' && lower(c) <= 'z')
		return c >= 'a' ? c - 'a' + 26 : c - 'A';
	return c == '+' ? 62 : c == '/' ? 63 : 64;
}

/* Decodes the words up to `end`, at `bits` to a character. */
static bool put_digits(struct fields *f, const struct word *end, u32 bits)
{
	u32 pending = 0, held = 0, padding = 0;
	for (; f->word < end; f->word++) {
		if (f->word->quoted)
			return false;
		for (u32 at = 0; at < f->word->length; at++) {
			u8 c = f->word->text[at];
			if (bits == 6 && c == '=') {
				padding++;
				continue;
			}
			u32 value = digit_value(c, bits);
			if (padding || value >> bits || f->out == f->out_end)
				return false;
			pending = pending << bits | value;
			if ((held += bits) >= 8)
				*f->out++ = pending >> (held -= 8);
		}
	}
	return padding <= 2 && held == 2 * padding;
}

static bool put_text(struct fields *f)
{
	const u8 *at = f->word->text, *end = at + f->word->length;
	for (f->word++; at < end; at++) {
		s64 byte = *at;
		if (byte == '\\' && is_digit(byte = *++at)) {
			if (end - at < 3)
				return false;
			byte = decimal(at, 3);
			at += 2;
		}
		if (!put_number(f, byte, 1))
			return false;
	}
	return true;
}

/* One word behind a length byte: text, or digits of so many `bits`. */
static bool put_counted(struct fields *f, u32 bits)
{
	u8 *start = f->out;
	if (!put_number(f, 0, 1) || !(bits ? put_digits(f, f->word + 1, bits) : put_text(f)))
		return false;
	*start = f->out - start - 1;
	return f->out - start <= 256;
}

/* The kind of a digest, then the rest in hex. `sizes` has the length of kinds 1 to 4, or 0. */
static bool put_digest(struct fields *f, const u8 sizes[4])
{
	s64 kind = decimal(f->word->text, f->word->length);
	if (f->word++->quoted || kind < 1 || kind > 4 || !sizes[kind - 1] ||
	    !put_number(f, kind, 1))
		return false;
	const u8 *start = f->out;
	return put_digits(f, f->last_word, 4) && f->out - start == sizes[kind - 1];
}

/* RFC 4034 section 4.1.2. The types known here lie in the first two windows. */
static bool put_bitmap(struct fields *f)
{
	u8 windows[2][2 + 32] = { { 0 }, { 1 } };
	for (; f->word < f->last_word; f->word++) {
		s32 type = hp_zone_type(f->word);
		if (type < 0 || type >= 512)
			return false;
		u8 *window = windows[type >> 8], byte = (type & 255) / 8;
		window[2 + byte] |= 0x80 >> type % 8;
		if (window[1] <= byte)
			window[1] = byte + 1;
	}
	for (u32 number = 0; number < 2; number++)
		if (windows[number][1] && !put(f, windows[number], 2 + windows[number][1]))
			return false;
	return true;
}

static bool is_tag(const struct word *word)
{
	for (u32 at = 0; at < word->length; at++)
		if (digit_value(word->text[at], 6) >= 62)
			return false;
	return word->length;
}

static bool put_word(char kind, struct fields *f, const struct word *word)
{
	u8 wire[MAX_NAME];
	switch (kind) {
	case '1': /* an integer of so many bytes */
	case '2':
	case '4':
		return put_number(f, decimal(word->text, word->length), kind - '0');
	case 'a':
		return put_address(f, word, AF_INET);
	case 'A':
		return put_address(f, word, AF_INET6);
	case 'd':
		return put_number(f, date(word->text, word->length), 4);
	case 'n':
		return put(f, wire, hp_zone_name(word, f->origin, wire));
	case 't':
		return put_number(f, hp_zone_ttl(word), 4);
	case 'y':
		return put_number(f, hp_zone_type(word), 2);
	default: /* 's', where it is a dash: no salt */
		return put_number(f, 0, 1);
	}
}

bool hp_zone_field(char kind, struct fields *f)
{
	if (f->word == f->last_word)
		return kind == 'Y';
	switch (kind) {
	case 'B': /* the rest, in base 64 */
		return put_digits(f, f->last_word, 6);
	case 'C': /* a TLSA record's certificate digest */
		return put_digest(f, (const u8[4]){ 32, 64 });
	case 'D': /* a DS record's digest */
		return put_digest(f, (const u8[4]){ 20, 32, 32, 48 });
	case 'F': /* an SSHFP record's fingerprint */
		return put_digest(f, (const u8[4]){ 20, 32 });
	case 'Y': /* the rest, as types */
		return put_bitmap(f);
	case 'T': /* the rest, as strings */
		while (f->word < f->last_word)
			if (!put_counted(f, 0))
				return false;
		return true;
	case 'g': /* a CAA tag */
		return is_tag(f->word) && put_counted(f, 0);
	case 'v': /* a CAA value */
		return put_text(f);
	case 'h': /* an NSEC3 hash */
		return put_counted(f, 5);
	case 's': /* an NSEC3 salt */
		if (f->word->length != 1 || f->word->text[0] != '-')
			return put_counted(f, 4);
	}
	const struct word *word = f->word++;
	return !word->quoted && put_word(kind, f, word);
}
