/* The text of a LOC record (RFC 1876 section 3), in integers so that every value is exact. */
#include "fields.h"

/* A decimal with at most `places` after its point, times ten to that power; or -1. */
static s64 scaled(const u8 *text, u32 length, u32 places)
{
	s64 value = 0;
	bool point = false;

	if (length > 12 || !length || (length == 1 && *text == '.'))
		return -1;
	for (u32 at = 0; at < length; at++) {
		if (text[at] == '.' && !point) {
			point = true;
			continue;
		}
		if (!is_digit(text[at]) || (point && !places--))
			return -1;
		value = value * 10 + text[at] - '0';
	}
	while (places--)
		value *= 10;
	return value;
}

static bool put_angle(struct fields *f, s64 most_degrees, const char sides[2])
{
	const s64 most[] = { most_degrees, 59, 60000 }, unit[] = { LOC_DEGREE, 60000, 1 };
	struct word word;
	s64 angle = 0;

	for (u32 part = 0; take_word(f, &word); part++) {
		if (part && word.length == 1 && memchr(sides, *word.text, 2))
			return put_number(f, LOC_EQUATOR + (*word.text == *sides ? angle : -angle),
					  4);
		s64 value = part == 2 ? scaled(word.text, word.length, 3)
				      : decimal(word.text, word.length);

		if (part > 2 || value < 0 || value > most[part])
			break;
		angle += value * unit[part];
	}
	return false;
}

static bool take_centimetres(struct fields *f, s64 *value)
{
	struct word word;

	if (!take_word(f, &word) || !word.length)
		return false;
	u32 sign = *word.text == '-' || *word.text == '+', unit = word.text[word.length - 1] == 'm';
	s64 size = scaled(word.text + sign, word.length - sign - unit, 2);

	*value = *word.text == '-' ? -size : size;
	return size >= 0;
}

bool put_location(struct fields *f)
{
	u8 *precisions = f->out + 1;
	s64 value;

	/* Version 0, then the defaults: a size of 1 m, and precisions of 10 km and 10 m. */
	if (!put(f, "\x00\x12\x16\x13", 4) || !put_angle(f, 90, "NS") || !put_angle(f, 180, "EW") ||
	    !take_centimetres(f, &value) || !put_number(f, LOC_SEA_LEVEL + value, 4))
		return false;
	for (u32 at = 0; at < 3 && f->words->more; at++) {
		u32 exponent = 0;

		if (!take_centimetres(f, &value) || value < 0)
			return false;
		for (; value > 9; value /= 10)
			exponent++;
		if (exponent > 9)
			return false;
		precisions[at] = value << 4 | exponent;
	}
	return true;
}
