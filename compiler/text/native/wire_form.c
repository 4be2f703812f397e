/* Whether data in wire form has its type's fields, and whether an RFC frowns on their values. */
#include "fields.h"

static const u8 *past(const u8 *at, const u8 *end, u32 size)
{
	return (u64)(end - at) >= size ? at + size : 0;
}

static const u8 *string_end(const u8 *at, const u8 *end)
{
	return at < end ? past(at, end, 1 + *at) : 0;
}

static const u8 *name_end(const u8 *at, const u8 *end)
{
	const u8 *start = at;

	while (at && at < end && *at && *at < 64)
		at = string_end(at, end);
	return at && at < end && !*at && at - start < MAX_NAME ? at + 1 : 0;
}

static const u8 *gateway_end(const u8 *at, const u8 *end, u8 kind)
{
	return kind < 3 ? past(at, end, 4 * kind * kind) : kind == 3 ? name_end(at, end) : end;
}

static const u8 *bitmap_end(const u8 *at, const u8 *end)
{
	for (s32 last = -1; at < end; last = *at, at += 2 + at[1])
		if (end - at < 3 || *at <= last || at[1] - 1u > 31 || !past(at, end, 2 + at[1]) ||
		    !at[1 + at[1]])
			return 0;
	return end;
}

static const u8 *prefix_end(const u8 *at, const u8 *end)
{
	if (end - at < 4)
		return 0;
	u32 size = at[3] & 127, most = big16(at) == 1 ? 4 : big16(at) == 2 ? 16 : 127;

	return size <= most && at[2] <= 8 * most ? past(at, end, 4 + size) : 0;
}

static const u8 *all(const u8 *(*item_end)(const u8 *, const u8 *), const u8 *at, const u8 *end)
{
	while (at && at < end)
		at = item_end(at, end);
	return at;
}

const u8 *field_end(char kind, const u8 *rdata, const u8 *at, const u8 *end)
{
	switch (kind) {
	case '1':
	case 'g':
	case 'k':
	case 'o':
		return past(at, end, 1);
	case '2':
	case 'c':
	case 'y':
		return past(at, end, 2);
	case '4':
	case 'a':
	case 'd':
	case 't':
		return past(at, end, 4);
	case 'e':
		return past(at, end, 6);
	case 'E':
	case 'W':
		return past(at, end, 8);
	case 'A':
		return past(at, end, 16);
	case 'L': /* of another version, nothing is known */
		return at < end && *at ? end : past(at, end, 16);
	case 'n':
		return name_end(at, end);
	case 'G':
		return at < end && *at ? string_end(at, end) : 0;
	case 'h':
	case 's':
	case 'S':
		return string_end(at, end);
	case 'O':
		return at < end ? string_end(at, end) : end;
	case 'T':
		return all(string_end, string_end(at, end), end);
	case 'H':
		return end - at < 4 ? 0
				    : all(name_end, past(at, end, 4 + *at + big16(at + 2)), end);
	case 'I':
		return gateway_end(at, end, rdata[1]);
	case 'R':
		return at < end ? gateway_end(at + 1, end, *at & 127) : 0;
	case 'P':
		return parameters_are_sound(at, end) ? end : 0;
	case 'Y':
		return bitmap_end(at, end);
	case 'Z':
		return all(prefix_end, at, end);
	default:
		return end;
	}
}

/* `sizes` has those of the kinds 1 to 4, or 0 where any will do. */
static enum hp_doubt doubt_of_digest(u8 kind, u32 size, const u8 sizes[4])
{
	if (!size)
		return HP_DOUBT_EMPTY;
	return kind - 1u < 4 && sizes[kind - 1] && sizes[kind - 1] != size ? HP_DOUBT_DIGEST_LENGTH
									   : HP_DOUBT_NONE;
}

static bool is_on_earth(const u8 *rdata)
{
	for (u32 at = 1; at < 4; at++)
		if (rdata[at] >> 4 > 9 || (rdata[at] & 15) > 9 || rdata[at] - 1u < 15)
			return false;
	return __builtin_llabs(big32(rdata + 4) - LOC_EQUATOR) <= 90 * LOC_DEGREE &&
	       __builtin_llabs(big32(rdata + 8) - LOC_EQUATOR) <= 180 * LOC_DEGREE;
}

/* For data that has its type's fields. */
enum hp_doubt doubt_of_meaning(u16 type, const u8 *rdata, u32 length)
{
	const u8 *end = rdata + length, *at;

	switch (type) {
	case 29: /* LOC */
		return *rdata || is_on_earth(rdata) ? HP_DOUBT_NONE : HP_DOUBT_PLACE;
	case 43: /* DS */
	case CDS:
	case 32768: /* TA */
	case 32769: /* DLV */
		if (length > 4 && !rdata[3] && (type != CDS || length != 5))
			return HP_DOUBT_RESERVED;
		return doubt_of_digest(rdata[3], length - 4, (const u8[4]){ 20, 32, 32, 48 });
	case 44: /* SSHFP */
		return doubt_of_digest(rdata[1], length - 2, (const u8[4]){ 20, 32 });
	case 52: /* TLSA */
	case 53: /* SMIMEA */
		return doubt_of_digest(rdata[2], length - 3, (const u8[4]){ 32, 64 });
	case 63: /* ZONEMD: RFC 8976 section 2.2.4 */
		if (length < 6 + 12)
			return HP_DOUBT_DIGEST_LENGTH;
		return doubt_of_digest(rdata[5], length - 6, (const u8[4]){ 48, 64 })
			       ?: rdata[4] && rdata[5] ? HP_DOUBT_NONE
						       : HP_DOUBT_RESERVED;
	case 48: /* DNSKEY */
	case CDNSKEY:
	case 256: /* URI */
		return length > 4 ? HP_DOUBT_NONE : HP_DOUBT_EMPTY;
	case 37: /* CERT */
		return length > 5 ? HP_DOUBT_NONE : HP_DOUBT_EMPTY;
	case 49: /* DHCID */
	case 61: /* OPENPGPKEY */
		return length ? HP_DOUBT_NONE : HP_DOUBT_EMPTY;
	case 64: /* SVCB */
	case 65: /* HTTPS */
		at = name_end(rdata + 2, end);
		return doubt_of_parameters(at, end)
			       ?: at < end && !AT16(rdata) ? HP_DOUBT_ALIAS_PARAMETERS
							   : HP_DOUBT_NONE;
	case 257: /* CAA */
		for (u32 letter = 0; letter < rdata[1]; letter++)
			if (!is_alphanumeric(rdata[2 + letter]))
				return HP_DOUBT_TAG;
	}
	return HP_DOUBT_NONE;
}

enum hp_doubt hp_rdata_doubt(u16 number, const u8 *rdata, u32 length)
{
	const struct type *type = type_numbered(number);
	const u8 *at = rdata, *end = rdata + length;

	if (!type || !type->fields)
		return HP_DOUBT_NONE;
	for (const char *kind = type->fields; *kind && at; kind++)
		at = field_end(*kind, rdata, at, end);
	return at == end ? doubt_of_meaning(number, rdata, length) : HP_DOUBT_MALFORMED;
}
