/* Comparing sound record data in canonical form (RFC 4034 section 6.2). */
#pragma once
#include "rdata.h"

struct span {
	u32 start, end;
};

/* The bytes that canonical form folds. */
INLINE struct span folded_span(u16 type, const u8 *rdata, u32 length)
{
	struct shape shape = shape_of(type);

	if (!shape.folds)
		return (struct span){ 0, 0 };
	u32 start = names_offset(shape, rdata, length), end = start;

	for (u32 left = shape.names; left; left--, end++)
		while (rdata[end])
			end += rdata[end] + 1;
	return (struct span){ start, end };
}

INLINE bool is_capital(u8 byte)
{
	return (u8)(byte - 'A') < 26;
}

/* If not, the data is in canonical form already. */
INLINE bool has_capitals(u16 type, const u8 *rdata, u32 length)
{
	struct span span = folded_span(type, rdata, length);
	bool found = false;

	for (u32 at = span.start; at < span.end; at++)
		found |= is_capital(rdata[at]);
	return found;
}

static inline int compare_folded(u16 type, const u8 *a, u32 a_length, const u8 *b, u32 b_length)
{
	struct span span = folded_span(type, a, a_length); /* b's too, for as far as the two agree */

	for (u32 at = 0; at < a_length && at < b_length; at++) {
		u8 left = a[at], right = b[at];

		if (at >= span.start && at < span.end) {
			left |= is_capital(left) << 5;
			right |= is_capital(right) << 5;
		}
		if (left != right)
			return left - right;
	}
	return (int)a_length - (int)b_length;
}
