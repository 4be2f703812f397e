/* The zone reader's fast path. compiler/text/spool.py declares the same structures.
 *
 * Nothing here reports an error. Whatever is unusual or wrong is left, untouched, to Python.
 */
#pragma once
#include <stdbool.h>

#include "types.h"

#define MAX_NAME 255
#define MAX_FAST_RDATA 8192

enum { CNAME = 5, SOA = 6, DNAME = 39, RRSIG = 46, NSEC = 47, NSEC3 = 50 };

/* The spool is these, end to end, in the order of the text. */
struct __attribute__((packed)) record {
	u32 ttl, line;
	u16 source, type, key_length, rdata_length;
	u8 key[]; /* the owner's sort key, then the rdata */
};

INLINE const u8 *rdata_of(const struct record *record)
{
	return record->key + record->key_length;
}

INLINE u64 size_of(const struct record *record)
{
	return sizeof(*record) + record->key_length + record->rdata_length;
}

INLINE u8 lower(u8 c)
{
	return c >= 'A' && c <= 'Z' ? c + 32 : c;
}

INLINE bool is_digit(u8 c)
{
	return c >= '0' && c <= '9';
}

/* Printable ASCII. Only a quoted word can hold a space or a backslash, or be empty. */
struct word {
	const u8 *text;
	u32 length;
	bool quoted;
};

/* Whether the word is the lower-case `name`, in any case. */
INLINE bool spells(const struct word *word, const char *name)
{
	u32 at = 0;
	while (at < word->length && lower(word->text[at]) == name[at])
		at++;
	return at == word->length && !name[at] && !word->quoted;
}

struct origin {
	u32 length; /* 0 when there is none yet */
	u8 wire[MAX_NAME + 1];
};

/* One record's data on its way from words to wire form. */
struct fields {
	const struct word *word, *last_word; /* those left; the last is excluded */
	const struct origin *origin;
	u8 *out, *out_end;
};

/* Each returns -1 or false to leave the entry to Python. */
s32 hp_zone_name(const struct word *word, const struct origin *origin, u8 wire[MAX_NAME]);
s64 hp_zone_ttl(const struct word *word);
s32 hp_zone_type(const struct word *word);
bool hp_zone_rdata(u16 type, struct fields *fields);
bool hp_zone_field(char kind, struct fields *fields);
