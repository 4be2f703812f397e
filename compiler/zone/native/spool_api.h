/* Records in any order, on their way to a zone's tables. */
#pragma once
#include <stdbool.h>

#include "types.h"

#define HP_MAX_SET_RECORDS 65535 /* a node counts them in 16 bits, as NSD and Knot do */
/* Findings of each oddity; the rest are only counted. */
#define HP_KEPT_SLIPS 100
#define HP_KEPT_FAULTS 10000

/* Starts as zeros. A large one is a mapping, which goes back to the system whole. */
struct hp_buffer {
	u8 *data;
	u64 used, capacity;
};

/* `source` and `line` are the caller's own, and come back in findings. */
struct __attribute__((packed)) hp_spooled {
	u32 ttl, line;
	u16 source, type, length;
	u8 rdata[];
};

enum hp_oddity {
	/* Slips. */
	HP_ODDITY_OUTSIDE,    /* the name is left out */
	HP_ODDITY_TOO_LARGE,  /* for any message */
	HP_ODDITY_MIXED_TTLS, /* the set gets the lowest, which `other` has */
	/* Faults. */
	HP_ODDITY_MISPLACED_SOA, /* left out */
	HP_ODDITY_TOO_MANY,	 /* the set is left out */
	HP_ODDITY_SECOND,	 /* CNAME, DNAME or SOA; `other` is the first */
	HP_ODDITY_BESIDE_CNAME,	 /* `record` is the CNAME */
};

struct hp_finding {
	const struct hp_spooled *record, *other;
	const u8 *key;
	u32 key_length;
	enum hp_oddity oddity;
};

/* A radix sort of one large range, which can stop between any two items. */
struct hp_sorting {
	u32 start, count, depth, phase, at, byte;
	u64 differing;
	u32 next[256], end[256];
};

/* Starts as zeros. Add every record, then pack. */
struct hp_spool {
	struct hp_buffer records; /* each run of one owner's records follows its key */
	u64 count, last_owner;
	u32 owners, listed, packed;
	struct hp_buffer items, ranges, node;
	struct hp_buffer names, name_offsets, hashed, hashed_offsets, findings;
	u32 found[HP_ODDITY_BESIDE_CNAME + 1];
	u64 listed_bytes;
	struct hp_sorting sorting;
};

enum hp_packing { HP_PACKING_DONE, HP_PACKING_MORE, HP_PACKING_NO_MEMORY, HP_PACKING_TOO_LARGE };

QUICK void hp_buffer_free(struct hp_buffer *buffer);

/* `key` is a sort key, and the data must pass rdata_is_sound. False when out of memory. */
QUICK bool hp_spool_add(struct hp_spool *spool, const u8 *key, u32 key_length,
			const struct hp_spooled *record, const u8 *rdata);

/* Sorts and packs for some milliseconds. `apex` is the origin's sort key. */
enum hp_packing hp_spool_pack(struct hp_spool *spool, const u8 *apex, u32 apex_length);

/* After packing: a record at the name, or else at the first name below it; of `type` if there
 * is one, and then the earliest.
 */
QUICK const struct hp_spooled *hp_spool_nearest(const struct hp_spool *spool, const u8 *key,
						u32 key_length, u16 type);

/* Frees the records and their findings, but not the tables. */
void hp_spool_drop_records(struct hp_spool *spool);
QUICK void hp_spool_free(struct hp_spool *spool);
