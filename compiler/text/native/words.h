/* Cutting one entry into words (RFC 1035 section 5.1), and words into numbers and names. */
#pragma once
#include <string.h>

#include "text_api.h"

#define MAX_NAME 255
#define DOUBT(name) (1u << HP_DOUBT_##name)

/* Without its quotes, but with its escapes. Only a quoted one can be empty. */
struct word {
	const u8 *text;
	u32 length;
	bool quoted, escaped;
	bool joined; /* nothing stands between it and the word before */
};

struct words {
	const u8 *at, *end; /* the text ends with a line feed */
	struct word word;
	bool more;   /* whether `word` is one; otherwise the entry has ended, or is broken */
	bool broken; /* left to Python */
	bool vetted; /* Python has approved of the unusual characters */
	bool open;
	u32 lines, doubts;
};

void next_word(struct words *words);

INLINE u8 lower(u8 c)
{
	return c | ((u8)(c - 'A') < 26) << 5;
}

INLINE bool is_digit(u8 c)
{
	return (u8)(c - '0') < 10;
}

INLINE bool is_alphanumeric(u8 c)
{
	return is_digit(c) || (u8)(lower(c) - 'a') < 26;
}

/* Whether the word starts with the lower-case `name`, in any case. */
INLINE bool starts_with(const struct word *word, const char *name)
{
	u32 at = 0;

	while (name[at] && at < word->length && lower(word->text[at]) == name[at])
		at++;
	return !name[at];
}

INLINE bool spells(const struct word *word, const char *name)
{
	return word->length == strlen(name) && starts_with(word, name);
}

/* These return -1 for text that is not what they read. */

INLINE s64 decimal(const u8 *text, u32 length)
{
	s64 value = 0;

	if (!length || length > 18)
		return -1;
	for (u32 at = 0; at < length; at++) {
		if (!is_digit(text[at]))
			return -1;
		value = value * 10 + text[at] - '0';
	}
	return value;
}

/* The byte at `*at`, which may be escaped. Moves past it. */
INLINE s32 unescape(const u8 **at, const u8 *end)
{
	u8 byte = *(*at)++;

	if (likely(byte != '\\'))
		return byte;
	if (*at == end)
		return -1;
	if (!is_digit(**at))
		return *(*at)++;
	s64 value = end - *at < 3 ? -1 : decimal(*at, 3);

	*at += value < 0 ? 0 : 3;
	return value > 255 ? -1 : value;
}

s32 read_name(const struct word *word, const struct hp_origin *origin, u8 wire[MAX_NAME]);
s64 read_date(const u8 *text, u32 length);
