/* The record types that the fast path knows, and the fields of each. */
#include "zone.h"

/* zone_fields.c explains the letters. A type without them is only named, in RRSIG or NSEC. */
static const struct {
	const char *name;
	u16 type;
	const char *fields;
} TYPES[] = {
	{ "a", 1, "a" },
	{ "ns", 2, "n" },
	{ "aaaa", 28, "A" },
	{ "rrsig", RRSIG, "y11tdd2nB" },
	{ "ptr", 12, "n" },
	{ "cname", CNAME, "n" },
	{ "ds", 43, "21D" },
	{ "nsec", NSEC, "nY" },
	{ "nsec3", NSEC3, "112shY" },
	{ "mx", 15, "2n" },
	{ "txt", 16, "T" },
	{ "soa", SOA, "nn4tttt" },
	{ "srv", 33, "222n" },
	{ "dname", DNAME, "n" },
	{ "sshfp", 44, "1F" },
	{ "dnskey", 48, "211B" },
	{ "nsec3param", 51, "112s" },
	{ "tlsa", 52, "11C" },
	{ "spf", 99, "T" },
	{ "caa", 257, "1gv" },
	{ "hinfo", 13, 0 },
	{ "naptr", 35, 0 },
	{ "cds", 59, 0 },
	{ "cdnskey", 60, 0 },
	{ "zonemd", 63, 0 },
	{ "svcb", 64, 0 },
	{ "https", 65, 0 },
};
#define TYPE_COUNT (sizeof(TYPES) / sizeof(*TYPES))

s32 hp_zone_type(const struct word *word)
{
	for (u32 row = 0; row < TYPE_COUNT; row++)
		if (spells(word, TYPES[row].name))
			return TYPES[row].type;
	return -1;
}

bool hp_zone_rdata(u16 type, struct fields *fields)
{
	for (u32 row = 0; row < TYPE_COUNT; row++) {
		if (TYPES[row].type != type || !TYPES[row].fields)
			continue;
		for (const char *kind = TYPES[row].fields; *kind; kind++)
			if (!hp_zone_field(*kind, fields))
				return false;
		return fields->word == fields->last_word;
	}
	return false;
}
