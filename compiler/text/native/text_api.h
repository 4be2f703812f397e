/* Zone text to records and back.
 *
 * The scanner reports no errors. An entry that is wrong, or that needs Python's judgement, is left
 * untouched, and Python hands it back in parts or says what is wrong with it.
 */
#pragma once
#include "spool_api.h"
#include "table_api.h"

#define HP_MAX_RDATA 65535
#define HP_MAX_TTL 0x7fffffff /* RFC 2181 section 8 */
#define HP_PEERS_TTL 3600     /* what NSD and Knot assume */
#define HP_KEPT_NOTES 100
#define HP_ENTRY_BYTES (512 << 10) /* twice the longest data, written all in \DDD escapes */

/* Why a record that loads deserves a warning. notes.py has the words. */
enum hp_doubt {
	HP_DOUBT_NONE,
	/* Of its data in wire form. */
	HP_DOUBT_MALFORMED,
	HP_DOUBT_EMPTY,
	HP_DOUBT_DIGEST_LENGTH,
	HP_DOUBT_RESERVED,
	HP_DOUBT_TAG,
	HP_DOUBT_PLACE,
	HP_DOUBT_ALIAS_PARAMETERS,
	HP_DOUBT_ECH,
	HP_DOUBT_NO_ALPN,
	HP_DOUBT_DOHPATH,
	/* Of its text. */
	HP_DOUBT_SPLIT,
	HP_DOUBT_LINE_BREAK,
	HP_DOUBT_QUOTED_NAME,
	HP_DOUBT_WRAPPED_DATE,
	HP_DOUBT_AGE,
	HP_DOUBT_MINIMUM_TTL,
	HP_DOUBT_PEERS_TTL,
};

struct hp_note {
	u32 line, ttl;
	u16 source, type;
	enum hp_doubt doubt;
};

enum hp_stop { HP_STOP_NONE, HP_STOP_RECORDS, HP_STOP_DATA, HP_STOP_MEMORY };

struct hp_origin {
	u32 length; /* 0 when there is none yet */
	u8 wire[255];
};

struct hp_key {
	s32 length; /* -1 when there is none */
	u8 bytes[HP_MAX_KEY];
};

/* What one entry inherits from those before it. C and Python take turns with it. */
struct hp_scan {
	struct hp_spool spool;
	u64 max_records, max_data;
	enum hp_stop stop;
	s64 default_ttl, last_ttl; /* -1 when not stated yet */
	u32 source, line, line_step;
	struct hp_origin origin;
	struct hp_key owner, apex; /* `apex` is the owner of the first SOA */
	u32 apex_source, apex_line;
	u32 doubts; /* one bit for each, of the entry at hand */
	bool met_age;
	struct hp_buffer includes; /* for hp_read_small_file: their paths, each ended by a zero */
	u32 note_count;
	struct hp_note notes[HP_KEPT_NOTES];
};

/* For a scan that is all zeros. */
QUICK void hp_scan_start(struct hp_scan *scan, const u8 *origin, u32 origin_length);
QUICK void hp_scan_free(struct hp_scan *scan);

/* Reads from `start` until an entry is left to Python, or `stop` is set. Returns how far. */
u64 hp_scan_text(struct hp_scan *scan, const u8 *text, u64 start, u64 length);

/* One record's data, from text in parentheses that ends with a line feed. Returns the length
 * written to `out`, which has HP_MAX_RDATA bytes, or -1.
 */
QUICK s32 hp_scan_rdata(struct hp_scan *scan, u16 type, const u8 *text, u32 length, u8 *out);

/* Adds a record at `owner`. `ttl` is -1 if none was stated. On failure `stop` is set. */
QUICK bool hp_scan_add(struct hp_scan *scan, s64 ttl, u16 type, const u8 *rdata, u32 length);

enum hp_reading { HP_READING_LEFT, HP_READING_PLAIN, HP_READING_REMARKABLE };

/* Starts the scan, then reads and packs a small file and its includes, unless any of it is left
 * to Python. The apex must be `origin` if that is given, and afterwards it is the scan's origin.
 * A reading is remarkable if it has notes, findings or includes.
 */
enum hp_reading hp_read_small_file(struct hp_scan *scan, const u8 *path, const u8 *origin,
				   u32 origin_length);

/* -1 for a word that is no type, or no TTL. */
QUICK s32 hp_type_number(const u8 *text, u32 length);
QUICK s64 hp_ttl_seconds(const u8 *text, u32 length);
/* The mnemonic, or null. */
QUICK const u8 *hp_type_name(u16 type);
QUICK enum hp_doubt hp_rdata_doubt(u16 type, const u8 *rdata, u32 length);

/* Starts as zeros. */
struct hp_writing {
	struct hp_buffer text;
	struct hp_key next; /* the row to start from; none when all are written */
};

/* Replaces `text` with the next rows, about `size` bytes of them. False when out of memory. */
bool hp_write_rows(struct hp_writing *writing, const struct hp_table *table, u32 size);
