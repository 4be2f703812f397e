/* Record data as a row of fields, which are read from words, measured, and printed. */
#pragma once
#include "words.h"

enum { SOA = 6, KEY = 25, CDS = 59, CDNSKEY = 60 };

/* Each letter of `fields` is one field.
 *
 *   1 2 4  an integer of so many bytes          n  a name
 *   t      a TTL        d  a date               a  IPv4       A  IPv6
 *   y      a type       Y  a bitmap of types    e  EUI-48     E  EUI-64     W  four hex groups
 *   g      an algorithm                         k  a digest's kind
 *   c      a certificate's kind                 o  a DSYNC scheme
 *   S      a string     O  a string or nothing  T  strings    v  a string without its length
 *   G      a CAA tag    s  an NSEC3 salt        h  an NSEC3 hash
 *   X      the rest, in hex                     N  the same after 0x, with dots
 *   B      the rest, in base 64                 b  or nothing                D  or a dash
 *   I      an IPSECKEY gateway                  R  an AMTRELAY flag, kind and relay
 *   L      all of LOC   H  all of HIP           Z  APL items  P  SVCB parameters
 */
struct type {
	char name[16];
	u16 number;
	const char *fields; /* null if the text is left to Python */
	bool portable;	    /* NSD, Knot and BIND all read its name and its text */
};

const struct type *type_named(const u8 *text, u32 length);
const struct type *type_numbered(u16 number);
/* For the kinds g, k, c and o: a number, or a name for one. */
s64 read_mnemonic(char kind, const struct word *word);

/* One record's data on its way from words to wire form. */
struct fields {
	struct words *words;
	const struct hp_origin *origin;
	u8 *start, *out; /* HP_MAX_RDATA bytes */
	u16 type;
};

INLINE u32 room_in(const struct fields *f)
{
	return f->start + HP_MAX_RDATA - f->out;
}

/* All that return bool give false for text that they cannot read, or when there is no room. */

INLINE bool put(struct fields *f, const void *bytes, s64 length)
{
	if (length < 0 || length > room_in(f))
		return false;
	memcpy(f->out, bytes, length);
	f->out += length;
	return true;
}

INLINE bool put_number(struct fields *f, s64 value, u32 size)
{
	u64 big_endian = swap64(value);

	return !((u64)value >> 8 * size) && put(f, (u8 *)&big_endian + 8 - size, size);
}

INLINE bool take_word(struct fields *f, struct word *word)
{
	if (!f->words->more)
		return false;
	*word = f->words->word;
	next_word(f->words);
	return true;
}

/* Digits of 4, 5 or 6 bits, which may be spread over several words. */
struct digits {
	u32 bits, pending, held, padding;
};

bool put_digits(struct fields *f, struct digits *digits, const u8 *text, u32 length);

INLINE bool digits_are_whole(const struct digits *digits)
{
	if (digits->bits == 5)
		return digits->held < 5 && !(digits->pending & ((1 << digits->held) - 1));
	return digits->padding <= 2 && digits->held == 2 * digits->padding;
}

bool put_address(struct fields *f, const u8 *text, u32 length, bool ipv6);
bool put_text(struct fields *f, const struct word *word);
bool put_location(struct fields *f);
bool put_parameters(struct fields *f);
/* Reads all the remaining words. `type` is null for one that is not known. */
bool put_rdata(struct fields *f, const struct type *type);

/* Where the field at `at` ends, or null if it is malformed. */
const u8 *field_end(char kind, const u8 *rdata, const u8 *at, const u8 *end);
enum hp_doubt doubt_of_meaning(u16 type, const u8 *rdata, u32 length);

enum {
	MANDATORY,
	ALPN,
	NO_DEFAULT_ALPN,
	PORT,
	IPV4HINT,
	ECH,
	IPV6HINT,
	DOHPATH,
	OHTTP,
	DOCPATH = 10
};

extern const char *const PARAMETER_NAMES[DOCPATH + 1];
bool parameters_are_sound(const u8 *at, const u8 *end);
enum hp_doubt doubt_of_parameters(const u8 *at, const u8 *end);

#define LOC_EQUATOR 0x80000000LL
#define LOC_DEGREE 3600000LL
#define LOC_SEA_LEVEL 10000000LL /* in centimetres */

INLINE u16 big16(const u8 *at)
{
	return swap16(AT16(at));
}

INLINE u32 big32(const u8 *at)
{
	return swap32(AT32(at));
}
