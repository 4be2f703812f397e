#include "words.h"

static const bool PLAIN[256] = {
	['!'] = true,	      ['#' ... '\''] = true, ['*' ... ':'] = true,
	['<' ... '['] = true, [']' ... '~'] = true,
};

INLINE bool is_separator(u8 c)
{
	return c == ' ' || c == '\t' || c == '\n' || c == ';' || c == '(' || c == ')';
}

/* The size of the UTF-8 character that starts with a high byte, or 0 (RFC 3629 section 4). */
static u32 utf8_size(const u8 *at)
{
	u32 size = *at < 0xc2 ? 0 : *at < 0xe0 ? 2 : *at < 0xf0 ? 3 : *at < 0xf5 ? 4 : 0;
	u8 low = *at == 0xe0 ? 0xa0 : *at == 0xf0 ? 0x90 : 0x80;
	u8 high = *at == 0xed ? 0x9f : *at == 0xf4 ? 0x8f : 0xbf;

	for (u32 next = 1; next < size; next++, low = 0x80, high = 0xbf)
		if (at[next] < low || at[next] > high)
			return 0;
	return size;
}

/* Each of these returns the position past the word, or null. */

static const u8 *read_quoted(struct words *words, const u8 *at)
{
	u32 breaks = 0;

	for (words->word.text = ++at; *at != '"'; at++) {
		if (*at == '\\') {
			words->word.escaped = true;
			if (*++at == '\n')
				return 0;
		}
		if (*at == '\n') {
			if (!words->open || at + 1 == words->end)
				return 0;
			breaks++;
		} else if (*at > 127) {
			u32 size = utf8_size(at);

			if (!size)
				return 0;
			at += size - 1;
		}
	}
	words->word.length = at++ - words->word.text;
	if (breaks) {
		/* Otherwise that quote more likely opens a string, and this one was never closed. */
		if (!is_separator(*at))
			return 0;
		words->lines += breaks;
		words->doubts |= DOUBT(LINE_BREAK);
	}
	return at;
}

static const u8 *read_bare(struct words *words, const u8 *at)
{
	for (;; at++) {
		while (PLAIN[*at])
			at++;
		if (likely(is_separator(*at)) || *at == '"')
			break;
		if (*at == '\\') {
			words->word.escaped = true;
			if (*++at == '\t' || (*at >= ' ' && *at < 127))
				continue;
		}
		if (!words->vetted || *at == '\n')
			return 0;
	}
	words->word.length = at - words->word.text;
	return at;
}

void next_word(struct words *words)
{
	const u8 *at = words->at;

	words->more = false;
	while (at < words->end) {
		if (*at == ' ' || *at == '\t') {
			at++;
		} else if (!is_separator(*at)) {
			words->word = (struct word){ at, .quoted = *at == '"',
						     .joined = at == words->at };
			at = *at == '"' ? read_quoted(words, at) : read_bare(words, at);
			if (!at)
				break;
			words->at = at;
			words->more = true;
			return;
		} else if (*at == '\n') {
			at++;
			words->lines++;
			if (!words->open) {
				words->at = at;
				return;
			}
		} else if (*at == ';') {
			at = memchr(at, '\n', words->end - at);
		} else if (words->open == (*at++ == ')')) {
			words->open = !words->open;
		} else {
			break;
		}
	}
	words->broken = true;
}

s32 read_name(const struct word *word, const struct hp_origin *origin, u8 wire[MAX_NAME])
{
	const u8 *at = word->text, *end = at + word->length;
	u32 label = 0, size = 1;

	if (!word->length)
		return -1;
	if (word->length == 1 && *at == '.') {
		*wire = 0;
		return 1;
	}
	if (word->length > 1 || *at != '@') {
		while (at < end) {
			if (size == MAX_NAME)
				return -1;
			if (*at != '.') {
				s32 byte = unescape(&at, end);

				if (byte < 0)
					return -1;
				wire[size++] = byte;
				continue;
			}
			if (size - label - 2 > 62)
				return -1;
			wire[label] = size - label - 1;
			label = size++;
			at++;
		}
		if (size - label > 64)
			return -1;
		wire[label] = size - label - 1;
		if (!wire[label])
			return size;
	} else {
		size = 0;
	}
	if (!origin->length || size + origin->length > MAX_NAME)
		return -1;
	memcpy(wire + size, origin->wire, origin->length);
	return size + origin->length;
}

s64 hp_ttl_seconds(const u8 *text, u32 length)
{
	static const char units[5] = { 's', 'm', 'h', 'd', 'w' };
	static const s64 seconds[] = { 1, 60, 3600, 86400, 604800 };
	s64 total = decimal(text, length);

	if (total >= 0 || !length)
		return total;
	total = 0;
	for (u32 start = 0, at = 0; start < length; start = ++at) {
		while (at < length && is_digit(text[at]))
			at++;
		const char *unit =
			at < length ? memchr(units, lower(text[at]), sizeof(units)) : units;
		s64 count = decimal(text + start, at - start);

		if (!unit || count >> 32 || total >> 32)
			return -1;
		total += count * seconds[unit - units];
	}
	return total;
}

/* RFC 4034 section 3.2: seconds, or YYYYMMDDHHmmSS. A date may need more than 32 bits. */
s64 read_date(const u8 *text, u32 length)
{
	static const u16 days_before[] = { 0,	31,  59,  90,  120, 151, 181,
					   212, 243, 273, 304, 334, 365 };
	s64 digits = decimal(text, length);

	if (length != 14 || digits < 0)
		return length > 10 || digits >> 32 ? -1 : digits;
	u32 date = digits / 1000000, time = digits % 1000000;
	u32 year = date / 10000, month = date / 100 % 100, day = date % 100;
	u32 hour = time / 10000, minute = time / 100 % 100, second = time % 100;
	bool leap = year % 4 == 0 && (year % 100 || year % 400 == 0);

	if (year < 1970 || month - 1 > 11 || hour > 23 || minute > 59 || second > 60 ||
	    day - 1 >= (u32)days_before[month] - days_before[month - 1] + (leap && month == 2))
		return -1;
	s64 leap_days = (year - 1969) / 4 - (year - 1901) / 100 + (year - 1601) / 400;
	s64 days = (year - 1970) * 365 + leap_days + days_before[month - 1] + (leap && month > 2) +
		   day - 1;

	return days * 86400 + hour * 3600 + minute * 60 + second;
}
