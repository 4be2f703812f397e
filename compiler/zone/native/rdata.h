/* Where names lie in the data of each type, and how long the rest is. */
#pragma once
#include <stdbool.h>

#include "types.h"

#define RECORD_OVERHEAD 12 /* in a message, under a compressed owner */
#define ANY_LENGTH 255

/* Fixed bytes, then counted strings, then names, then `after` more bytes. */
struct shape {
	u8 before, strings, names, after;
	bool folds; /* its names do in canonical form (RFC 4034 section 6.2, RFC 6840 section 5.1) */
};

INLINE struct shape shape_of(u16 type)
{
	switch (type) {
	case 1: /* A */
		return (struct shape){ .before = 4 };
	case 28: /* AAAA */
		return (struct shape){ .before = 16 };
	case 2 ... 5: /* NS, MD, MF, CNAME */
	case 7 ... 9: /* MB, MG, MR */
	case 12: /* PTR */
	case 39: /* DNAME */
		return (struct shape){ .names = 1, .folds = true };
	case 6: /* SOA */
		return (struct shape){ .names = 2, .after = 20, .folds = true };
	case 14: /* MINFO */
	case 17: /* RP */
		return (struct shape){ .names = 2, .folds = true };
	case 15: /* MX */
	case 18: /* AFSDB */
	case 21: /* RT */
	case 36: /* KX */
		return (struct shape){ .before = 2, .names = 1, .folds = true };
	case 24: /* SIG */
	case 46: /* RRSIG */
		return (struct shape){ .before = 18, .names = 1, .after = ANY_LENGTH, .folds = true };
	case 26: /* PX */
		return (struct shape){ .before = 2, .names = 2, .folds = true };
	case 30: /* NXT */
	case 47: /* NSEC */
		return (struct shape){ .names = 1, .after = ANY_LENGTH };
	case 33: /* SRV */
		return (struct shape){ .before = 6, .names = 1, .folds = true };
	case 35: /* NAPTR */
		return (struct shape){ .before = 4, .strings = 3, .names = 1, .folds = true };
	case 50: /* NSEC3 */
		return (struct shape){ .before = 4, .strings = 2, .after = ANY_LENGTH };
	case 51: /* NSEC3PARAM */
		return (struct shape){ .before = 4, .strings = 1 };
	default:
		return (struct shape){ .after = ANY_LENGTH };
	}
}

/* Types that no zone can hold (RFC 6895 section 3.1). */
INLINE bool is_meta_type(u16 type)
{
	return !type || type == 41 || (type >= 128 && type <= 255);
}

/* Where the names start. Past `length` if the data ends before that. */
INLINE u32 names_offset(struct shape shape, const u8 *rdata, u32 length)
{
	u32 at = shape.before;

	for (u32 left = shape.strings; left; left--)
		at += at < length ? rdata[at] + 1 : 1;
	return at;
}

/* Whether uncompressed data has its type's shape. */
bool rdata_is_sound(u16 type, const u8 *rdata, u32 length);
