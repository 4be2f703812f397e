/*
 * The store: the block of bytes that every tier answers from. Integers are little-endian.
 * A *ref* is a byte offset from the start of the store.
 */
#pragma once
#include "outcome_api.h"
#include "types.h"

/* No object lies in a chunk's last HP_REACH bytes, so the verifier can be shown that so many are
 * readable from any ref. */
#define HP_CHUNK_BITS 20
#define HP_CHUNK (1 << HP_CHUNK_BITS)
#define HP_REACH 4096
#define HP_ALIGN 16

/* The perfect hash is cut into parts, so that a change copies and searches one part only. */
#define HP_PART_SLOT_BITS 10
#define HP_PART_SLOTS (1 << HP_PART_SLOT_BITS)
#define HP_PART_BUCKETS 256

#define HP_MAX_BODY 1472 /* no UDP reply is larger: an Ethernet frame less the IPv4 and UDP headers */
#define HP_MAX_WHOLES 15
#define HP_MAX_CHOICES 63
#define HP_MAX_PIECES 8
#define HP_MAX_RELOCATIONS 127
#define HP_MAX_CUTS 32
#define HP_MAX_SALT 255
#define HP_MAX_ITERATIONS 1

/* At offset 0. Writing `live` is the flip. */
struct hp_header {
	u32 live; /* the ref of the master index */
};

/* Two of these, master and shadow, lie in the first HP_REACH bytes. */
struct hp_index {
	u64 seed;
	u32 parts;
	u32 pilots; /* the ref of u16[parts * HP_PART_BUCKETS] */
	u32 slots; /* the ref of u32[parts * HP_PART_SLOTS]: a record's ref | 4 bits of hash */
	u32 zones; /* the ref of the zones' rows */
	u32 depth; /* the most labels in any name */
	/* A record lies at `cells + slot number * cell_size` if it fits and has not changed since. */
	u32 cells, cell_size;
	u32 deadline; /* the earliest of any zone, or 0 */
	u8 lengths[256]; /* whether any name has this wire length */
};

/* Where a plan takes a piece from. */
enum hp_source {
	/* From the zone's row. Each SOA is followed by its form for DO. */
	HP_SOURCE_NEGATIVE_SOA = 0,
	HP_SOURCE_SOA = 2, /* at the end of a chain of aliases */
	HP_SOURCE_APEX_PROOF = 4, /* the apex's NSEC3 */
	/* These depend on the name asked: see hp_variable. */
	HP_SOURCE_PROOF = 5,
	HP_SOURCE_CNAME = 6,
	HP_SOURCE_ARGUMENT = 128, /* plus the argument's number */
};

/* What changes with nearly every version of a zone, kept out of its names' records. */
struct hp_zone_row {
	u32 pieces[5]; /* fragments, by hp_source; 0 if no datagram could hold one */
	u32 hashing; /* the ref of an hp_hashing */
	u32 cut; /* the parent zone's record for the apex, which answers for DS; or 0 */
	u32 deadline; /* Unix time from which the zone gets SERVFAIL, or 0 */
};

struct hp_hashing {
	u32 tree; /* a link to the NSEC3 chain's search tree */
	u8 iterations, salt_length;
	u8 salt[];
};

#define HP_RECORD_APEX 0x80
#define HP_RECORD_CUT 0x40
#define HP_RECORD_ZONE_SHIFT 8

/*
 * One name, with its own data beside it, so that an answer waits for memory once. Then come the
 * name, zero-padded to 8 bytes; the list of wholes; the arguments; and the bytes of both.
 *
 * An argument is a u32 for the plans to use: a ref or, under HP_REACH, an offset from the first
 * argument. So plans hold no data, and names of one shape share theirs, which stay in the cache.
 */
struct hp_record {
	u32 rest; /* the ref of an hp_rest */
	u32 marks; /* the number of the zone's row, the HP_RECORD_ bits, and the count of wholes */
};

enum hp_serves {
	HP_SERVES_PLAIN = 1,
	HP_SERVES_DO = 2,
	HP_SERVES_ANY_PLAIN = 4,
	HP_SERVES_ANY_DO = 8,
};

/* All that follows the question in an authoritative NOERROR reply for the name itself. */
struct hp_whole {
	u16 type;
	u8 serves;
	u8 counts; /* answers, plus 16 times the additional records */
	u16 sum; /* one's complement, of the bytes as little-endian words */
	u8 length;
	u8 at; /* in steps of four bytes from the start of the list */
};

struct hp_choice {
	u16 type, serves;
	u32 plan;
};

/* The plans for all that a record's wholes leave out. Pairs are without and with DO. */
struct hp_rest {
	u32 other[2]; /* for the name itself, when no choice suits */
	u32 below_other[2]; /* likewise, for names that have it as their closest encloser */
	u8 own, below; /* so many choices of each kind follow */
	u8 tree; /* 1 + the number of the argument that links to its children's NSEC tree, or 0 */
	u8 spare[5];
	struct hp_choice choices[];
};

enum hp_form {
	HP_FORM_PIECES,
	HP_FORM_TOO_LONG, /* no datagram can hold the records */
	HP_FORM_PASS, /* `outcome` is the reason */
};

/* How the one piece that depends on the name asked is found. */
enum hp_variable {
	HP_VARIABLE_NONE,
	HP_VARIABLE_NSEC, /* search the tree at `argument` for the label under the closest encloser */
	HP_VARIABLE_NSEC3, /* search the zone's tree for the hash of the next closer name */
	HP_VARIABLE_CNAME, /* synthesize it from the hp_rewrite at `argument` */
};

/* How far a section's count lies from the end of the header, in bits. */
enum hp_section {
	HP_SECTION_ADDITIONAL = 0,
	HP_SECTION_AUTHORITY = 16,
	HP_SECTION_ANSWER = 32,
};

struct hp_piece {
	u8 source, section;
};

struct hp_plan {
	u16 flags; /* AA and the rcode, as the header's second word lies in memory */
	u8 outcome, form, count;
	u8 variable, argument;
	u8 abridged; /* additional records that no datagram holds were left out */
	struct hp_piece pieces[HP_MAX_PIECES];
};

/*
 * All of a fragment's bytes, or a prefix of them. A weight is what the sum gains when pointers
 * grow by one: those that move with the question's end, then those that move with the fragment.
 */
struct hp_extent {
	u16 length, sum, weights[2];
	u16 relocations;
	u16 dropped; /* records */
};

/*
 * Compressed records of one section. Then come the bytes padded to 4, the relocations and the
 * cuts. A cut is the extent of a prefix that lacks only optional records; the longest is first.
 */
struct hp_fragment {
	struct hp_extent extent;
	u8 cuts, records;
	u16 spare;
};

#define HP_MOVES_WITH_FRAGMENT 16
#define HP_RELOCATION_SHIFT 5

struct hp_relocation {
	u16 at; /* the pointer's offset << HP_RELOCATION_SHIFT, perhaps | HP_MOVES_WITH_FRAGMENT */
	u16 pointer; /* less the offset of the question's end or, if it moves, of the fragment */
};

/* How a DNAME rewrites the names below a record: the closest encloser becomes `target`. */
struct hp_rewrite {
	u32 ttl, length;
	u8 target[256];
};

/*
 * The search for the proof that covers a label or a hash. A key is HP_KEY_BYTES of it, zero-padded,
 * as a big-endian number, times 16, plus the count of bytes that remained (at most HP_KEY_BYTES + 1).
 * A link is a ref with one of these in its low bits.
 */
#define HP_KEY_BYTES 7
#define HP_KEY_BITS 60
#define HP_FAN_BITS 4
#define HP_SMALL_PAGE_KEYS 4
#define HP_PAGE_KEYS 16

enum hp_link {
	HP_LINK_PROOF = 0, /* a fragment */
	HP_LINK_FAN = 1, /* a u32 link for each value of the key's next HP_FAN_BITS */
	/* Ascending u64 keys, then as many u32 links. Take the last key that is not greater. */
	HP_LINK_SMALL_PAGE = 2,
	HP_LINK_PAGE = 3,
	HP_LINK_DEEPER = 8, /* with one of the above: go on with the label's next HP_KEY_BYTES */
};
