/* The names and fields of record types, and the other names that stand for numbers. */
#include "fields.h"

#define COUNT(rows) (sizeof(rows) / sizeof(*(rows)))

/* The common ones come first. */
static const struct type TYPES[] = {
	{ "A", 1, "a", true },
	{ "NS", 2, "n", true },
	{ "AAAA", 28, "A", true },
	{ "RRSIG", 46, "yg1tdd2nB", true },
	{ "CNAME", 5, "n", true },
	{ "DS", 43, "2gkX", true },
	{ "NSEC3", 50, "112shY", true },
	{ "PTR", 12, "n", true },
	{ "MX", 15, "2n", true },
	{ "TXT", 16, "T", true },
	{ "NSEC", 47, "nY", true },
	{ "SOA", 6, "nn4tttt", true },
	{ "SRV", 33, "222n", true },
	{ "CAA", 257, "1Gv", true },
	{ "HTTPS", 65, "2nP", true },
	{ "SVCB", 64, "2nP", true },
	{ "TLSA", 52, "111X", true },
	{ "NAPTR", 35, "22SSSn", true },
	{ "SSHFP", 44, "11X", true },
	{ "DNAME", 39, "n", true },
	{ "DNSKEY", 48, "21gB", true },
	{ "NSEC3PARAM", 51, "112s", true },
	{ "CDS", 59, "2gkX", true },
	{ "CDNSKEY", 60, "21gB", true },
	{ "HINFO", 13, "SS", true },
	{ "LOC", 29, "L", true },
	{ "SPF", 99, "T", true },
	{ "URI", 256, "22v", true },
	{ "MD", 3, "n", false },
	{ "MF", 4, "n", false },
	{ "MB", 7, "n", false },
	{ "MG", 8, "n", false },
	{ "MR", 9, "n", false },
	{ "NULL", 10, 0, false },
	{ "WKS", 11, 0, false },
	{ "MINFO", 14, "nn", true },
	{ "RP", 17, "nn", true },
	{ "AFSDB", 18, "2n", true },
	{ "X25", 19, "S", false },
	{ "ISDN", 20, "SO", false },
	{ "RT", 21, "2n", true },
	{ "NSAP", 22, "N", false },
	{ "NSAP-PTR", 23, "n", false },
	{ "SIG", 24, "yg1tdd2nB", false },
	{ "KEY", 25, "21gb", false },
	{ "PX", 26, "2nn", false },
	{ "GPOS", 27, "SSS", false },
	{ "NXT", 30, 0, false },
	{ "EID", 31, "X", false },
	{ "NIMLOC", 32, "X", false },
	{ "ATMA", 34, 0, false },
	{ "KX", 36, "2n", true },
	{ "CERT", 37, "c2gB", true },
	{ "A6", 38, 0, false },
	{ "SINK", 40, "111b", false },
	{ "APL", 42, "Z", true },
	{ "IPSECKEY", 45, "111Ib", true },
	{ "DHCID", 49, "B", true },
	{ "SMIMEA", 53, "111X", true },
	{ "HIP", 55, "H", false },
	{ "NINFO", 56, "T", false },
	{ "RKEY", 57, "21gB", false },
	{ "TALINK", 58, "nn", false },
	{ "OPENPGPKEY", 61, "B", true },
	{ "CSYNC", 62, "42Y", true },
	{ "ZONEMD", 63, "411X", true },
	{ "DSYNC", 66, "yo2n", false },
	{ "HHIT", 67, "B", false },
	{ "BRID", 68, "B", false },
	{ "UINFO", 100, 0, false },
	{ "UID", 101, 0, false },
	{ "GID", 102, 0, false },
	{ "UNSPEC", 103, 0, false },
	{ "NID", 104, "2W", true },
	{ "L32", 105, "2a", true },
	{ "L64", 106, "2W", true },
	{ "LP", 107, "2n", true },
	{ "EUI48", 108, "e", true },
	{ "EUI64", 109, "E", true },
	{ "AVC", 258, "T", false },
	{ "DOA", 259, "441SD", false },
	{ "AMTRELAY", 260, "1R", false },
	{ "RESINFO", 261, "T", false },
	{ "WALLET", 262, "T", false },
	{ "TA", 32768, "2gkX", false },
	{ "DLV", 32769, "2gkX", false },
};

/* In capitals and without hyphens, since servers differ on those. */
static const struct {
	char kind;
	const char *name;
	u8 number;
} MNEMONICS[] = {
	{ 'g', "RSAMD5", 1 },
	{ 'g', "DH", 2 },
	{ 'g', "DSA", 3 },
	{ 'g', "ECC", 4 },
	{ 'g', "RSASHA1", 5 },
	{ 'g', "DSANSEC3SHA1", 6 },
	{ 'g', "NSEC3DSA", 6 },
	{ 'g', "RSASHA1NSEC3SHA1", 7 },
	{ 'g', "NSEC3RSASHA1", 7 },
	{ 'g', "RSASHA256", 8 },
	{ 'g', "RSASHA512", 10 },
	{ 'g', "ECCGOST", 12 },
	{ 'g', "ECDSAP256SHA256", 13 },
	{ 'g', "ECDSAP384SHA384", 14 },
	{ 'g', "ED25519", 15 },
	{ 'g', "ED448", 16 },
	{ 'g', "SM2SM3", 17 },
	{ 'g', "MLDSA44", 18 },
	{ 'g', "ECCGOST12", 23 },
	{ 'g', "INDIRECT", 252 },
	{ 'g', "PRIVATEDNS", 253 },
	{ 'g', "PRIVATEOID", 254 },
	{ 'k', "SHA1", 1 },
	{ 'k', "SHA256", 2 },
	{ 'k', "GOST", 3 },
	{ 'k', "SHA384", 4 },
	{ 'c', "PKIX", 1 },
	{ 'c', "SPKI", 2 },
	{ 'c', "PGP", 3 },
	{ 'c', "IPKIX", 4 },
	{ 'c', "ISPKI", 5 },
	{ 'c', "IPGP", 6 },
	{ 'c', "ACPKIX", 7 },
	{ 'c', "IACPKIX", 8 },
	{ 'c', "URI", 253 },
	{ 'c', "OID", 254 },
	{ 'o', "NOTIFY", 1 },
};

INLINE u8 upper(u8 c)
{
	return c ^ ((u8)(c - 'a') < 26) << 5;
}

const struct type *type_named(const u8 *text, u32 length)
{
	u64 name[2] = { 0 };

	if (length >= sizeof(name))
		return 0;
	for (u32 at = 0; at < length; at++)
		name[at / 8] |= (u64)upper(text[at]) << at % 8 * 8;
	for (const struct type *type = TYPES; type < TYPES + COUNT(TYPES); type++)
		if (AT64(type->name) == name[0] && AT64(type->name + 8) == name[1])
			return type;
	return 0;
}

const struct type *type_numbered(u16 number)
{
	for (const struct type *type = TYPES; type < TYPES + COUNT(TYPES); type++)
		if (type->number == number)
			return type;
	return 0;
}

s32 hp_type_number(const u8 *text, u32 length)
{
	if (starts_with(&(struct word){ .text = text, .length = length }, "type")) {
		s64 number = decimal(text + 4, length - 4);

		return number >> 16 ? -1 : number;
	}
	const struct type *type = type_named(text, length);

	return type ? type->number : -1;
}

const u8 *hp_type_name(u16 number)
{
	const struct type *type = type_numbered(number);

	return type ? (const u8 *)type->name : 0;
}

s64 read_mnemonic(char kind, const struct word *word)
{
	s64 number = decimal(word->text, word->length);

	for (u32 row = 0; number < 0 && row < COUNT(MNEMONICS); row++) {
		const char *name = MNEMONICS[row].name;
		u32 at = 0;

		for (; at < word->length && *name; at++)
			if (word->text[at] != '-' && upper(word->text[at]) != *name++)
				break;
		if (MNEMONICS[row].kind == kind && at == word->length && !*name)
			number = MNEMONICS[row].number;
	}
	return number;
}
