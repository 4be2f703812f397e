/* Records as text that NSD, Knot and BIND read alike. Where they might not, it is RFC 3597's. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <time.h>

#include "buffer.h"
#include "fields.h"
#include "table.h"

#define LINE_ROOM 1200	 /* an owner in escapes, the TTL, the class and the type; or all of a LOC */
#define MOST_PER_BYTE 88 /* eight types of a bitmap */

/* Each print_ function returns the end of what it wrote. */

static u8 *print(u8 *out, const char *text)
{
	return mempcpy(out, text, strlen(text));
}

static u8 *print_padded(u8 *out, u64 number, u32 width)
{
	u8 digits[20];
	u32 count = 0;

	for (; number || count < width; number /= 10)
		digits[count++] = '0' + number % 10;
	while (count)
		*out++ = digits[--count];
	return out;
}

static u8 *print_number(u8 *out, u64 number)
{
	return print_padded(out, number, 1);
}

static u8 *print_escape(u8 *out, u8 byte)
{
	*out = '\\';
	return print_padded(out + 1, byte, 3);
}

static u8 *print_name(u8 *out, const u8 *at)
{
	if (!*at)
		*out++ = '.';
	for (; *at; at += *at + 1, *out++ = '.') {
		for (const u8 *c = at + 1; c <= at + *at; c++) {
			if (is_alphanumeric(*c) || *c == '-' || *c == '_' || *c == '*' || *c == '/')
				*out++ = *c;
			else
				out = print_escape(out, *c);
		}
	}
	return out;
}

static u8 *print_string(u8 *out, const u8 *at, const u8 *end)
{
	for (*out++ = '"'; at < end; at++) {
		if (*at == '"' || *at == '\\')
			*out++ = '\\';
		if (*at >= ' ' && *at < 127)
			*out++ = *at;
		else
			out = print_escape(out, *at);
	}
	return print(out, "\"");
}

static u8 *print_digits(u8 *out, const u8 *at, const u8 *end, u32 bits)
{
	const char *digits =
		bits < 6 ? "0123456789abcdefghijklmnopqrstuv"
			 : "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
	u32 pending = 0, held = 0, mask = (1 << bits) - 1;

	for (; at < end; at++)
		for (pending = pending << 8 | *at, held += 8; held >= bits;)
			*out++ = digits[pending >> (held -= bits) & mask];
	if (held)
		*out++ = digits[pending << (bits - held) & mask];
	return bits == 6 && held ? print(out, held == 2 ? "==" : "=") : out;
}

static u8 *print_groups(u8 *out, const u8 *at, const u8 *end, u32 size, u8 mark)
{
	for (; at < end; at += size, *out++ = mark)
		out = print_digits(out, at, at + size, 4);
	return out - 1;
}

static u8 *print_address(u8 *out, const u8 *at, bool ipv6)
{
	if (ipv6)
		return out + strlen(inet_ntop(AF_INET6, at, (char *)out, INET6_ADDRSTRLEN));
	for (u32 part = 0; part < 4; part++, *out++ = '.')
		out = print_number(out, at[part]);
	return out - 1;
}

static u8 *print_type(u8 *out, u16 number)
{
	const struct type *type = type_numbered(number);

	return type && type->portable ? print(out, type->name)
				      : print_number(print(out, "TYPE"), number);
}

static u8 *print_date(u8 *out, time_t seconds)
{
	struct tm date;

	gmtime_r(&seconds, &date);
	out = print_number(out,
			   (date.tm_year + 1900) * 10000 + (date.tm_mon + 1) * 100 + date.tm_mday);
	return print_padded(out, date.tm_hour * 10000 + date.tm_min * 100 + date.tm_sec, 6);
}

static u8 *print_angle(u8 *out, s64 angle, const char *positive, const char *negative)
{
	u64 size = __builtin_llabs(angle);

	out = print(print_number(out, size / LOC_DEGREE), " ");
	out = print(print_number(out, size / 60000 % 60), " ");
	out = print(print_number(out, size / 1000 % 60), ".");
	return print(print_padded(out, size % 1000, 3), angle < 0 ? negative : positive);
}

static u8 *print_metres(u8 *out, s64 centimetres)
{
	u64 size = __builtin_llabs(centimetres);

	out = print_number(print(out, centimetres < 0 ? " -" : " "), size / 100);
	return print(size % 100 ? print_padded(print(out, "."), size % 100, 2) : out, "m");
}

static u8 *print_location(u8 *out, const u8 *at)
{
	out = print_angle(out, big32(at + 4) - LOC_EQUATOR, " N ", " S ");
	out = print_angle(out, big32(at + 8) - LOC_EQUATOR, " E", " W");
	out = print_metres(out, big32(at + 12) - LOC_SEA_LEVEL);
	for (u32 field = 1; field < 4; field++) {
		s64 size = at[field] >> 4;

		for (u32 exponent = at[field] & 15; exponent; exponent--)
			size *= 10;
		out = print_metres(out, size);
	}
	return out;
}

/* Those that print a list put a space before each item. They, and print_field, return null for
 * data that has no text which every server reads.
 */

static u8 *print_bitmap(u8 *out, const u8 *at, const u8 *end)
{
	if (at < end && !*at && at[2] & 0x80)
		return 0;
	for (; at < end; at += 2 + at[1])
		for (u32 bit = 0; bit < 8u * at[1]; bit++)
			if (at[2 + bit / 8] & 0x80 >> bit % 8)
				out = print_type(print(out, " "), *at << 8 | bit);
	return out;
}

static u8 *print_prefixes(u8 *out, const u8 *at, const u8 *end)
{
	if (at == end)
		return 0;
	for (u32 size; at < end; at += 4 + size) {
		u8 address[16] = { 0 };

		size = at[3] & 127;
		if (big16(at) - 1u > 1 || (size && !at[3 + size]))
			return 0;
		memcpy(address, at + 4, size);
		out = print(print_number(print(out, at[3] >> 7 ? " !" : " "), at[1]), ":");
		out = print_number(print(print_address(out, address, at[1] == 2), "/"), at[2]);
	}
	return out;
}

static u8 *print_key(u8 *out, u16 key)
{
	return key <= IPV6HINT ? print(out, PARAMETER_NAMES[key])
			       : print_number(print(out, "key"), key);
}

static u8 *print_value(u8 *out, u16 key, const u8 *at, const u8 *end)
{
	if (key == ECH)
		return print_digits(out, at, end, 6);
	if (key > IPV6HINT)
		return print_string(out, at, end);
	for (; at < end; *out++ = ',') {
		if (key == ALPN) {
			for (u32 left = *at++; left; left--, *out++ = *at++)
				if (!is_alphanumeric(*at) && !memchr("-./", *at, 3))
					return 0;
		} else if (key == IPV4HINT || key == IPV6HINT) {
			out = print_address(out, at, key == IPV6HINT);
			at += key == IPV6HINT ? 16 : 4;
		} else {
			out = key == PORT ? print_number(out, big16(at))
					  : print_key(out, big16(at));
			at += 2;
		}
	}
	return out - 1;
}

static u8 *print_parameters(u8 *out, const u8 *at, const u8 *end)
{
	for (u32 size; out && at < end; at += 4 + size) {
		size = big16(at + 2);
		out = print_key(print(out, " "), big16(at));
		if (size)
			out = print_value(print(out, "="), big16(at), at + 4, at + 4 + size);
	}
	return out;
}

static u8 *print_word(u8 *out, char kind, const u8 *rdata, const u8 *at, const u8 *end)
{
	u64 number = 0;

	switch (kind) {
	case 'a':
	case 'A':
		return print_address(out, at, kind == 'A');
	case 'B':
	case 'b':
	case 'X':
		return at < end ? print_digits(out, at, end, kind == 'X' ? 4 : 6) : 0;
	case 'd':
		return print_date(out, big32(at));
	case 'e':
	case 'E':
		return print_groups(out, at, end, 1, '-');
	case 'W':
		return print_groups(out, at, end, 2, ':');
	case 'G':
		for (at++; at < end; *out++ = *at++)
			if (*at != lower(*at)) /* NSD refuses it */
				return 0;
		return out;
	case 'h':
		return *at && *at % 5 == 0 ? print_digits(out, at + 1, end, 5) : 0;
	case 's':
		return *at ? print_digits(out, at + 1, end, 4) : print(out, "-");
	case 'I':
		if (rdata[1] == 1 || rdata[1] == 2)
			return print_address(out, at, rdata[1] == 2);
		return !rdata[2] || rdata[1] > 3 ? 0
		       : rdata[1]		 ? print_name(out, at)
						 : print(out, ".");
	case 'L':
		return *at ? 0 : print_location(out, at);
	case 'n':
		return print_name(out, at);
	case 'S':
	case 'v':
		return print_string(out, at + (kind == 'S'), end);
	case 'y':
		return print_type(out, big16(at));
	}
	while (at < end)
		number = number << 8 | *at++;
	return print_number(out, number);
}

static u8 *print_field(u8 *out, char kind, const u8 *rdata, const u8 *at, const u8 *end)
{
	switch (kind) {
	case 'P':
		return print_parameters(out, at, end);
	case 'T':
		for (; at < end; at += *at + 1)
			out = print_string(print(out, " "), at + 1, at + 1 + *at);
		return out;
	case 'Y':
		return print_bitmap(out, at, end);
	case 'Z':
		return print_prefixes(out, at, end);
	default:
		return print_word(print(out, " "), kind, rdata, at, end);
	}
}

static u8 *print_rdata(u8 *start, u16 number, const u8 *rdata, u32 length)
{
	const struct type *type = type_numbered(number);
	const u8 *at = rdata, *end = rdata + length;
	u8 *out = 0;

	if (type && type->portable && !hp_rdata_doubt(number, rdata, length)) {
		out = start;
		for (const char *kind = type->fields; *kind && out; kind++) {
			const u8 *next = field_end(*kind, rdata, at, end);

			out = print_field(out, *kind, rdata, at, next);
			at = next;
		}
	}
	if (out)
		return out;
	out = print_number(print(start, " \\# "), length);
	return length ? print_digits(print(out, " "), rdata, end, 4) : out;
}

/* Writes the row's SOA, or all its other sets. */
static bool write_sets(struct hp_buffer *text, const struct row *row, bool soa)
{
	u8 wire[MAX_NAME], head[LINE_ROOM];

	name_of_key(row->key, row->key_length, wire);
	u8 *owner_end = print(print_name(head, wire), "\t");

	for (const u8 *at = row->node; at < row->end;) {
		u32 type = AT16(at), count = AT16(at + 8);
		u8 *head_end =
			print_type(print(print_number(owner_end, AT32(at + 4)), "\tIN\t"), type);

		for (at += SET_HEAD_SIZE; count; count--, at += 2 + AT16(at)) {
			if ((type == SOA) != soa)
				continue;
			u8 *out = buffer_room(text, LINE_ROOM + MOST_PER_BYTE * AT16(at));

			if (!out)
				return false;
			u8 *data = mempcpy(out, head, head_end - head);

			out = print_rdata(data, type, at + 2, AT16(at));
			*data = '\t';
			*out++ = '\n';
			text->used = out - text->data;
		}
	}
	return true;
}

bool hp_write_rows(struct hp_writing *writing, const struct hp_table *table, u32 size)
{
	bool at_apex = !writing->next.length;
	struct cursor cursor;
	struct row row;

	writing->text.used = 0;
	table_seek(&cursor, table, writing->next.bytes, writing->next.length);
	for (; table_next(&cursor, &row); at_apex = false) {
		if (writing->text.used >= size) {
			memcpy(writing->next.bytes, row.key, writing->next.length = row.key_length);
			return true;
		}
		if ((at_apex && !write_sets(&writing->text, &row, true)) ||
		    !write_sets(&writing->text, &row, false))
			return false;
	}
	writing->next.length = -1;
	return true;
}
