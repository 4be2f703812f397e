/* Fields of record data, from text to wire form. fields.h explains the letters. */
#include "fields.h"

#include <arpa/inet.h>

#define RUN2(c, v) [c] = (v) + 1, [(c) + 1] = (v) + 2
#define RUN10(c, v)                                                                                \
	RUN2(c, v), RUN2(c + 2, v + 2), RUN2(c + 4, v + 4), RUN2(c + 6, v + 6), RUN2(c + 8, v + 8)
#define RUN26(c, v)                                                                                \
	RUN10(c, v), RUN10(c + 10, v + 10), RUN2(c + 20, v + 20), RUN2(c + 22, v + 22),            \
		RUN2(c + 24, v + 24)

/* One more than each digit's value. The first serves hex and extended hex (RFC 4648 section 7). */
static const u8 BASE_36[256] = { RUN10('0', 0), RUN26('A', 10), RUN26('a', 10) };
static const u8 BASE_64[256] = { RUN26('A', 0), RUN26('a', 26), RUN10('0', 52), ['+'] = 63,
				 ['/'] = 64 };

bool put_digits(struct fields *f, struct digits *digits, const u8 *text, u32 length)
{
	const u8 *values = digits->bits == 6 ? BASE_64 : BASE_36, *end = text + length;
	u32 bits = digits->bits, held = digits->held, pending = digits->pending;
	u8 *out = f->out, *out_end = out + room_in(f);

	for (; !digits->padding && end - text >= 4 && out_end - out >= 4; text += 4) {
		u32 a = values[text[0]] - 1, b = values[text[1]] - 1;
		u32 c = values[text[2]] - 1, d = values[text[3]] - 1;

		if ((a | b | c | d) >> bits)
			break;
		pending = (((pending << bits | a) << bits | b) << bits | c) << bits | d;
		held += 4 * bits;
		AT32(out) = swap32(pending << (32 - held));
		out += held / 8;
		held %= 8;
	}
	for (; text < end; text++) {
		u32 value = values[*text] - 1;

		if (bits == 6 && *text == '=') {
			digits->padding++;
			continue;
		}
		if (digits->padding || value >> bits)
			return false;
		pending = pending << bits | value;
		if ((held += bits) >= 8) {
			if (out == out_end)
				return false;
			*out++ = pending >> (held -= 8);
		}
	}
	f->out = out;
	digits->held = held;
	digits->pending = pending;
	return true;
}

static bool put_encoded(struct fields *f, const struct word *word, u32 bits)
{
	struct digits digits = { .bits = bits };

	return put_digits(f, &digits, word->text, word->length) && digits_are_whole(&digits);
}

static bool put_rest(struct fields *f, u32 bits)
{
	struct digits digits = { .bits = bits };
	struct words *words = f->words;

	/* RFC 8078 section 4 wrote the signal to delete so, until erratum 5049. */
	if ((f->type == CDS || f->type == CDNSKEY) && f->out - f->start == 4 && !f->out[-1] &&
	    words->more && spells(&words->word, "0")) {
		next_word(words);
		return put_number(f, 0, 1);
	}
	for (; words->more; next_word(words))
		if (!put_digits(f, &digits, words->word.text, words->word.length))
			return false;
	return digits_are_whole(&digits);
}

static s64 ipv4(const u8 *at, const u8 *end)
{
	s64 address = 0;

	for (u32 part = 0; part < 4; part++) {
		if (part && (at == end || *at++ != '.'))
			return -1;
		const u8 *start = at;
		u32 value = 0;

		while (at < end && is_digit(*at) && value < 256)
			value = value * 10 + *at++ - '0';
		if (at == start || value > 255 || (*start == '0' && at - start > 1))
			return -1;
		address = address << 8 | value;
	}
	return at == end ? address : -1;
}

bool put_address(struct fields *f, const u8 *text, u32 length, bool ipv6)
{
	char copy[INET6_ADDRSTRLEN];
	u8 address[16];

	if (!ipv6)
		return put_number(f, ipv4(text, text + length), 4);
	if (length >= sizeof(copy) || memchr(text, 0, length))
		return false;
	memcpy(copy, text, length);
	copy[length] = 0;
	return inet_pton(AF_INET6, copy, address) == 1 && put(f, address, 16);
}

bool put_text(struct fields *f, const struct word *word)
{
	if (!word->escaped)
		return put(f, word->text, word->length);
	for (const u8 *at = word->text, *end = at + word->length; at < end;)
		if (!put_number(f, unescape(&at, end), 1))
			return false;
	return true;
}

/* One word behind a length byte: text, or digits of so many `bits`. */
static bool put_counted(struct fields *f, const struct word *word, u32 bits)
{
	u8 *start = f->out;

	if (!put_number(f, 0, 1) || !(bits ? put_encoded(f, word, bits) : put_text(f, word)))
		return false;
	*start = f->out - start - 1;
	return f->out - start <= 256;
}

/* As Knot does, cuts a long one into strings of 255 bytes. */
static bool put_strings(struct fields *f, const struct word *word)
{
	u8 *start = f->out;

	if (!put_number(f, 0, 1) || !put_text(f, word))
		return false;
	u32 length = f->out - start - 1, cuts = length ? (length - 1) / 255 : 0;

	if (cuts > room_in(f))
		return false;
	f->out += cuts;
	if (cuts)
		f->words->doubts |= DOUBT(SPLIT);
	for (; cuts; length = 255 * cuts--) {
		memmove(start + 256 * cuts + 1, start + 255 * cuts + 1, length - 255 * cuts);
		start[256 * cuts] = length - 255 * cuts;
	}
	*start = length;
	return true;
}

static bool put_name(struct fields *f, const struct word *word)
{
	u8 wire[MAX_NAME];

	if (word->quoted)
		f->words->doubts |= DOUBT(QUOTED_NAME);
	return put(f, wire, read_name(word, f->origin, wire));
}

/* RFC 4034 section 4.1.2. */
static bool put_bitmap(struct fields *f)
{
	u8 windows[256][32], sizes[256] = { 0 };
	u32 last = 0;

	for (struct word word; take_word(f, &word);) {
		s32 type = hp_type_number(word.text, word.length);

		if (type <= 0)
			return false;
		u32 window = type >> 8, byte = (type & 255) / 8;

		if (!sizes[window])
			memset(windows[window], 0, 32);
		windows[window][byte] |= 0x80 >> type % 8;
		sizes[window] = sizes[window] > byte ? sizes[window] : byte + 1;
		last = window > last ? window : last;
	}
	for (u32 window = 0; window <= last; window++)
		if (sizes[window] && !(put_number(f, window << 8 | sizes[window], 2) &&
				       put(f, windows[window], sizes[window])))
			return false;
	return true;
}

/* So many numbers of `size` bytes in hex, with `mark` between them. */
static bool put_groups(struct fields *f, const struct word *word, u32 count, u32 size, u8 mark)
{
	const u8 *at = word->text, *end = at + word->length;

	for (u32 group = 0; group < count; group++) {
		if (group && (at == end || *at++ != mark))
			return false;
		const u8 *start = at;
		u32 value = 0;

		while (at < end && at - start < 2 * size && BASE_36[*at] - 1u < 16)
			value = value << 4 | (BASE_36[*at++] - 1);
		if (at == start || !put_number(f, value, size))
			return false;
	}
	return at == end;
}

static bool put_nsap(struct fields *f, const struct word *word)
{
	struct digits digits = { .bits = 4 };

	if (!starts_with(word, "0x"))
		return false;
	for (u32 at = 2; at < word->length; at++)
		if (word->text[at] != '.' && !put_digits(f, &digits, word->text + at, 1))
			return false;
	return digits_are_whole(&digits);
}

/* RFC 4025 section 2.3 and RFC 8777 section 4.2.3. */
static bool put_gateway(struct fields *f, const struct word *word, u8 kind)
{
	if (kind == 1 || kind == 2)
		return put_address(f, word->text, word->length, kind == 2);
	return kind ? kind == 3 && put_name(f, word) : spells(word, ".");
}

static bool put_relay(struct fields *f, const struct word *flag)
{
	struct word kind, relay;

	if (!take_word(f, &kind) || !take_word(f, &relay))
		return false;
	u64 optional = decimal(flag->text, flag->length), number = decimal(kind.text, kind.length);

	return optional < 2 && number < 4 && put_number(f, optional << 7 | number, 1) &&
	       put_gateway(f, &relay, number);
}

/* RFC 8005 section 6. */
static bool put_hip(struct fields *f, const struct word *algorithm)
{
	struct word word;
	u8 *head = f->out;

	if (!put_number(f, decimal(algorithm->text, algorithm->length), 2) || *head ||
	    !put_number(f, 0, 2) || !take_word(f, &word) || !put_encoded(f, &word, 4) ||
	    f->out - head > 4 + 255)
		return false;
	*head = f->out - head - 4;
	if (!take_word(f, &word) || !put_encoded(f, &word, 6))
		return false;
	AT16(head + 2) = swap16(f->out - head - 4 - *head);
	while (take_word(f, &word))
		if (!put_name(f, &word))
			return false;
	return true;
}

/* RFC 3123: [!]FAMILY:ADDRESS/LENGTH. */
static bool put_prefix(struct fields *f, const struct word *word)
{
	const u8 *end = word->text + word->length, *slash = memchr(word->text, '/', word->length);
	u8 *head = f->out;

	if (!slash)
		return false;
	bool negated = *word->text == '!';
	const u8 *at = word->text + negated;
	u64 length = decimal(slash + 1, end - slash - 1);

	if (slash - at < 2 || (*at != '1' && *at != '2') || at[1] != ':' ||
	    length > (*at == '1' ? 32 : 128) ||
	    !put_number(f, (*at - '0') << 16 | length << 8, 4) ||
	    !put_address(f, at + 2, slash - at - 2, *at == '2'))
		return false;
	while (f->out > head + 4 && !f->out[-1])
		f->out--;
	head[3] = negated << 7 | (f->out - head - 4);
	return true;
}

static bool put_date(struct fields *f, s64 seconds)
{
	if (seconds > 0xffffffff) /* RFC 4034 section 3.1.5 */
		f->words->doubts |= DOUBT(WRAPPED_DATE);
	return seconds >= 0 && put_number(f, (u32)seconds, 4);
}

static bool put_word(struct fields *f, char kind, const struct word *word)
{
	switch (kind) {
	case '1':
	case '2':
	case '4':
		return put_number(f, decimal(word->text, word->length), kind - '0');
	case 'a':
	case 'A':
		return put_address(f, word->text, word->length, kind == 'A');
	case 'c':
	case 'g':
	case 'k':
	case 'o':
		return put_number(f, read_mnemonic(kind, word), kind == 'c' ? 2 : 1);
	case 'd':
		return put_date(f, read_date(word->text, word->length));
	case 'e':
	case 'E':
		return put_groups(f, word, kind == 'e' ? 6 : 8, 1, '-');
	case 'W':
		return put_groups(f, word, 4, 2, ':');
	case 'h':
		return put_counted(f, word, 5);
	case 's':
		return spells(word, "-") ? put_number(f, 0, 1) : put_counted(f, word, 4);
	case 'n':
		return put_name(f, word);
	case 't':
		return put_number(f, hp_ttl_seconds(word->text, word->length), 4);
	case 'y':
		return put_number(f, hp_type_number(word->text, word->length), 2);
	case 'v':
		return put_text(f, word);
	case 'G':
		return word->length && put_counted(f, word, 0);
	case 'O':
		return !word->length || put_counted(f, word, 0);
	case 'S':
		return put_counted(f, word, 0);
	case 'T':
		return put_strings(f, word);
	case 'H':
		return put_hip(f, word);
	case 'I':
		return put_gateway(f, word, f->start[1]);
	case 'N':
		return put_nsap(f, word);
	case 'R':
		return put_relay(f, word);
	default:
		return put_prefix(f, word);
	}
}

static bool put_field(struct fields *f, char kind)
{
	struct word word;

	if (!f->words->more)
		return strchr("bOPYZ", kind);
	switch (kind) {
	case 'D':
		if (spells(&f->words->word, "-"))
			return take_word(f, &word);
		return put_rest(f, 6);
	case 'B':
	case 'b':
		return put_rest(f, 6);
	case 'X':
		return put_rest(f, 4);
	case 'L':
		return put_location(f);
	case 'P':
		return put_parameters(f);
	case 'Y':
		return put_bitmap(f);
	}
	do {
		take_word(f, &word);
		if (!put_word(f, kind, &word))
			return false;
	} while ((kind == 'T' || kind == 'Z') && f->words->more);
	return true;
}

/* RFC 3597 section 5. */
static bool put_generic(struct fields *f)
{
	struct word length;

	next_word(f->words);
	return take_word(f, &length) && put_rest(f, 4) &&
	       f->out - f->start == decimal(length.text, length.length) &&
	       hp_rdata_doubt(f->type, f->start, f->out - f->start) != HP_DOUBT_MALFORMED;
}

bool put_rdata(struct fields *f, const struct type *type)
{
	struct words *words = f->words;

	if (words->more && words->word.escaped && !words->word.quoted &&
	    spells(&words->word, "\\#"))
		return put_generic(f) && !words->broken;
	if (!type || !type->fields)
		return false;
	for (const char *kind = type->fields; *kind; kind++)
		if (!put_field(f, *kind))
			return false;
	return !words->more && !words->broken;
}
