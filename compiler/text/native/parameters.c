/* The parameters of SVCB and HTTPS records (RFC 9460 sections 2.1, 7 and 8). */
#define _GNU_SOURCE
#include <stdlib.h>

#include "fields.h"

#define MOST_UNSORTED 64 /* parameters, each of which costs a pass over those before it */

const char *const PARAMETER_NAMES[DOCPATH + 1] = {
	"mandatory", "alpn",  "no-default-alpn",      "port",	 "ipv4hint", "ech", "ipv6hint",
	"dohpath",   "ohttp", "tls-supported-groups", "docpath",
};

static s32 read_key(const u8 *text, u32 length)
{
	for (u32 key = 0; key <= DOCPATH; key++)
		if (strlen(PARAMETER_NAMES[key]) == length &&
		    !memcmp(PARAMETER_NAMES[key], text, length))
			return key;
	if (length < 4 || memcmp(text, "key", 3) || (text[3] == '0' && length > 4))
		return -1;
	s64 key = decimal(text + 3, length - 3);

	return key >> 16 ? -1 : key;
}

/* Appendix A.1: commas divide it, after one round of escapes and before another. */
static bool put_string_list(struct fields *f, const struct word *value)
{
	const u8 *at = value->text, *end = at + value->length;
	u8 *item = f->out;

	if (!put_number(f, 0, 1))
		return false;
	while (at < end) {
		s32 byte = unescape(&at, end);

		if (byte == ',') {
			item = f->out;
			byte = 0;
		} else if (byte == '\\') {
			byte = at < end ? unescape(&at, end) : -1;
		}
		if (!put_number(f, byte, 1) || f->out - item > 256)
			return false;
		*item = f->out - item - 1;
	}
	return true;
}

static bool put_item(struct fields *f, u16 key, const u8 *text, u32 length)
{
	if (key == IPV4HINT || key == IPV6HINT)
		return put_address(f, text, length, key == IPV6HINT);
	return put_number(f, key == MANDATORY ? read_key(text, length) : decimal(text, length), 2);
}

static int by_key(const void *a, const void *b)
{
	return memcmp(a, b, 2);
}

static bool put_value(struct fields *f, u16 key, const struct word *value)
{
	const u8 *at = value->text, *end = at + value->length;
	struct digits digits = { .bits = 6 };
	u8 *start = f->out;

	if (key == ALPN || key == DOCPATH)
		return put_string_list(f, value);
	if (key == ECH)
		return put_digits(f, &digits, at, value->length) && digits_are_whole(&digits);
	if (key == DOHPATH)
		return put_text(f, value);
	for (const u8 *comma; (comma = memchr(at, ',', end - at)); at = comma + 1)
		if (!put_item(f, key, at, comma - at))
			return false;
	if (!put_item(f, key, at, end - at))
		return false;
	if (key == MANDATORY)
		qsort(start, (f->out - start) / 2, 2, by_key);
	return true;
}

static bool put_parameter(struct fields *f, const struct word *word)
{
	const u8 *equals = memchr(word->text, '=', word->length), *end = word->text + word->length;
	s32 key = read_key(word->text, (equals ?: end) - word->text);
	struct word value = { .text = equals ? equals + 1 : end, .escaped = word->escaped };
	u8 *head = f->out;

	value.length = end - value.text;
	if (equals && !value.length && !(take_word(f, &value) && value.quoted && value.joined))
		return false;
	if (word->quoted || !put_number(f, key, 2) || !put_number(f, 0, 2))
		return false;
	if (value.length && !(*word->text == 'k' ? put_text(f, &value) : put_value(f, key, &value)))
		return false;
	AT16(head + 2) = swap16(f->out - head - 4);
	return true;
}

INLINE const u8 *next_parameter(const u8 *at)
{
	return at + 4 + big16(at + 2);
}

static void reverse(u8 *start, u8 *end)
{
	for (; start < --end; start++) {
		u8 byte = *start;

		*start = *end;
		*end = byte;
	}
}

bool put_parameters(struct fields *f)
{
	u8 *first = f->out;
	u32 highest = 0, unsorted = 0;

	for (struct word word; take_word(f, &word);) {
		u8 *added = f->out, *place = first;

		if (!put_parameter(f, &word))
			return false;
		if (big16(added) >= highest) {
			highest = big16(added);
			continue;
		}
		if (++unsorted > MOST_UNSORTED)
			return false;
		while (big16(place) < big16(added))
			place = (u8 *)next_parameter(place);
		reverse(place, added);
		reverse(added, f->out);
		reverse(place, f->out);
	}
	return parameters_are_sound(first, f->out);
}

static bool value_is_sound(u16 key, const u8 *at, u32 length)
{
	u32 used = 0;

	switch (key) {
	case MANDATORY:
		return length && length % 2 == 0;
	case ALPN:
	case DOCPATH:
		while (used < length && at[used])
			used += at[used] + 1;
		return used == length && (length || key == DOCPATH);
	case NO_DEFAULT_ALPN:
	case OHTTP:
		return !length;
	case PORT:
		return length == 2;
	case IPV4HINT:
	case IPV6HINT:
		return length && length % (key == IPV4HINT ? 4 : 16) == 0;
	default:
		return true;
	}
}

bool parameters_are_sound(const u8 *at, const u8 *end)
{
	const u8 *wanted = at, *wanted_end = at; /* the mandatory keys that have not come yet */

	for (s32 last = -1; at < end; last = big16(at), at = next_parameter(at)) {
		if (end - at < 4 || end - at - 4 < big16(at + 2) || big16(at) <= last ||
		    !value_is_sound(big16(at), at + 4, big16(at + 2)))
			return false;
		if (big16(at) == MANDATORY) {
			wanted = at + 4;
			wanted_end = next_parameter(at);
		} else if (wanted < wanted_end && AT16(wanted) == AT16(at)) {
			wanted += 2;
		}
	}
	return wanted == wanted_end;
}

/* RFC 9461 section 5: a relative URI template with the variable `dns`. */
static bool is_dohpath(const u8 *at, const u8 *end)
{
	bool inside = false, found = false;

	if (at == end || *at != '/')
		return false;
	for (; at < end; at++) {
		if (*at == '{' || *at == '}') {
			if (inside != (*at == '}'))
				return false;
			inside = !inside;
		} else if (inside && end - at > 3 && !memcmp(at, "dns", 3)) {
			bool starts = at[-1] == '{' || at[-1] == ',' ||
				      (at[-2] == '{' && memchr("+#./;?&", at[-1], 7));

			found |= starts && memchr(",}:*", at[3], 4);
		}
	}
	return found && !inside;
}

enum hp_doubt doubt_of_parameters(const u8 *at, const u8 *end)
{
	enum hp_doubt doubt = HP_DOUBT_NONE;

	for (bool has_alpn = false; at < end; at = next_parameter(at)) {
		u32 key = big16(at), length = big16(at + 2);

		has_alpn |= key == ALPN;
		if (key == NO_DEFAULT_ALPN && !has_alpn)
			return HP_DOUBT_NO_ALPN;
		if (key == DOHPATH && !is_dohpath(at + 4, at + 4 + length))
			return HP_DOUBT_DOHPATH;
		if (key == ECH && (length < 6 || big16(at + 4) != length - 2))
			doubt = HP_DOUBT_ECH;
	}
	return doubt;
}
