/* Compiling names into records: one path for any name, in a fresh store or in a patch. */
#pragma once
#include <setjmp.h>

#include "store.h"
#include "table.h"

#pragma GCC visibility push(hidden)

enum {
	A = 1, NS = 2, CNAME = 5, SOA = 6, MX = 15, AAAA = 28, SRV = 33, DNAME = 39, DS = 43, RRSIG = 46,
	NSEC = 47, NSEC3 = 50, NSEC3PARAM = 51, SVCB = 64, HTTPS = 65, ANY = 255,
};

#define KEY_ROOM (HP_MAX_KEY + 96) /* for a key, and a bound that is made from it */
#define PAST_THE_END 64 /* so many bytes of 0xff sort after any label */

/* The head of a record set, as rrset.pack_node writes it. Each record is a u16 length and its data. */
struct __attribute__((packed)) set {
	u16 type, covers;
	u32 ttl;
	u16 count;
	u8 records[];
};

struct node {
	const u8 *sets, *end;
	bool exists, has_children;
	bool may_have_wildcard;
};

enum reach { EXACT, MISSING, CUT, REDIRECTED };

/* Where the walk down from the apex ends (RFC 1034 section 4.3.2). */
struct place {
	enum reach reach;
	struct name name;
	struct node node;
};

enum chain { NO_CHAIN, NSEC_CHAIN, NSEC3_CHAIN };

/* One version of one zone. */
struct view {
	struct name origin;
	u32 row, number; /* the second tells the views of one job apart */
	bool is_held;
	struct hp_table names, hashed;
	u8 top[HP_MAX_KEY]; /* the apex's key */
	u32 top_length;
	struct node apex;
	const struct set *soa;
	bool is_signed;
	enum chain chain;
	const u8 *hashing; /* NSEC3's iterations, salt length and salt */
	struct row apex_link; /* its key is null if there is none */
};

/* Why a set is in the reply, which decides how a plan may hold it. */
enum role { DATA, EXPANDED, SYNTHESIZED, NEGATIVE_SOA, PROOF, QUERY_PROOF, OPTIONAL };

struct item {
	struct name owner; /* for a proof, its key */
	const struct set *set, *signatures;
	enum role role;
	enum hp_section section;
	struct name target; /* of the CNAME that the DNAME in `set` implies */
};

#define MAX_CHAIN 32 /* as resolver.MAX_CHAIN */
#define MAX_ITEMS 512

struct answer {
	u8 rcode, outcome;
	bool is_authoritative, is_too_long;
	u32 count, answers; /* the first so many items are the answer section */
	struct item items[MAX_ITEMS];
	u32 steps;
	struct place visited[MAX_CHAIN]; /* for a missing name, `node` is the wildcard's */
	u8 names[2 * MAX_CHAIN + MAX_ITEMS / 2][MAX_NAME + 1];
	u32 name_count;
};

#define MAX_ARGUMENTS 96 /* so that hp_whole.at reaches past them */
#define MAX_INLINE 1536

/* The record in the making. */
struct draft {
	struct place here; /* of its name, unless that is a mirror */
	struct name name;
	u8 key[HP_MAX_KEY]; /* of `here`, once a proof needs it */
	bool is_mirror, is_cut;
	u32 whole_count, whole_bytes, argument_count, inline_bytes, tree;
	struct hp_whole wholes[HP_MAX_WHOLES];
	u32 arguments[MAX_ARGUMENTS];
	u16 argument_sizes[MAX_ARGUMENTS]; /* of those that lie in `inlined`, else 0 */
	_Alignas(8) u8 whole_data[1024], inlined[MAX_INLINE];
};

/* A record that awaits its place in the store. */
struct made {
	u32 at; /* in the job's `records`, in steps of 8 bytes */
	u32 ref;
	u16 size; /* 0: the name is only withdrawn */
	bool is_mirror;
};

struct made_row {
	u32 number;
	bool is_held;
	struct hp_zone_row row;
};

struct sorted_key {
	const u8 *bytes;
	u32 length;
};
typedef LIST(struct sorted_key) key_list;

#define CACHED_NODES 2048
#define CACHED_SETS 256
#define CACHED_HASHES 256
#define RECENT_FACTS 256
#define HASHED_LABEL 32

struct hp_job {
	struct hp_store *store;
	struct hp_progress *progress;
	jmp_buf escape;
	u64 allowance; /* the bytes that it may yet take from a store in service */
	u64 shared_bytes; /* of a new store: all that comes before its records */
	s64 mirrors_left;
	struct pool pool;
	LIST(u8) records;
	LIST(struct made) made;
	LIST(struct made_row) rows;
	LIST(struct dependence) dependences; /* `ref` is a place in `made` */

	struct view *view, versions[2];
	u32 views;
	struct name subject; /* changes at or below it need no noting: they always touch it */
	u32 subject_number; /* its place in `made` */
	bool is_patching; /* the store has trees for the zone, in which only `changed` differ */
	key_list changed[2], touched; /* the first pair for the zone's two tables */
	LIST(u8 *) key_blocks;
	u32 key_room;
	u64 touches;
	const u8 *touched_link; /* the key of the last whose dependents were touched */
	struct finding *findings; /* in large nodes and sets */
	u32 finding_count;

	struct draft draft;
	struct answer answer;
	struct compressor compressors[2]; /* for plans, and for the pieces that stand alone */
	u16 pointers[2][HP_MAX_BODY];
	u8 messages[2][4 * HP_MAX_BODY];

	u64 rows_passed; /* in searches for a link */
	u32 links_view;
	LIST(struct row) links;
	struct { u32 fact, subject_number; } recent[RECENT_FACTS];
	struct { const struct set *set; u32 ref; } proofs[CACHED_SETS];
	u32 node_views[CACHED_NODES], hash_views[CACHED_HASHES];
	struct cached_node {
		u32 length;
		struct node node;
		u8 wire[MAX_NAME + 1];
	} nodes[CACHED_NODES];
	struct cached_hash {
		u8 length, wire[MAX_NAME], label[HASHED_LABEL];
	} hashes[CACHED_HASHES];
};

/* job.c */
_Noreturn void fail(struct hp_job *job, enum hp_failure failure);
#define append(job, list, more) \
	(make_room(list, more) ? (list).items + ((list).count += (more)) - (more) : \
				 (fail(job, HP_FAILURE_MEMORY), (list).items))
void lock_store(struct hp_job *job);
void unlock_store(struct hp_job *job);
u32 share(struct hp_job *job, const void *bytes, u32 size, enum placing placing);
u32 share_for_good(struct hp_job *job, const void *bytes, u32 size, enum placing placing);
void depend(struct hp_job *job, enum fact kind, const u8 *bytes, u32 length);
void depend_on_name(struct hp_job *job, enum fact kind, struct name name);

INLINE void check_cancelled(struct hp_job *job)
{
	if (unlikely(__atomic_load_n(&job->progress->cancelled, __ATOMIC_RELAXED)))
		fail(job, HP_FAILURE_CANCELLED);
}

/* A node's sets ascend in it. */
INLINE u32 rank_of(const struct set *set)
{
	return (u32)set->type << 16 | set->covers;
}

INLINE u32 slot_of_set(const struct set *set)
{
	return (u64)set * HASH_A >> 32 & (CACHED_SETS - 1);
}

INLINE bool starts_with(const struct row *row, const u8 *key, u32 length)
{
	return row->key_length >= length && !memcmp(row->key, key, length);
}

/* view.c */
const u8 *end_of_set(const struct set *set);
struct node sets_from(struct hp_job *job, struct node node, u32 type, u16 covers);
const struct set *find_set(struct hp_job *job, struct node node, u16 type, u16 covers);
struct node node_of_row(const struct row *row);
struct node find_node(struct hp_job *job, struct name name);
struct place locate(struct hp_job *job, struct name name);
void open_view(struct hp_job *job, struct view *view);
typedef bool visitor(struct hp_job *job, struct name name, struct node node, void *context);
void visit_names(struct hp_job *job, struct name top, visitor *visit, void *context);

/* chain.c. A link is a row of the zone's NSEC or NSEC3 chain. */
const struct hp_table *chain_table(const struct view *view);
bool is_link(struct hp_job *job, const struct row *row);
struct row link_before(struct hp_job *job, const u8 *key, u32 length);
struct row link_at_or_before(struct hp_job *job, const u8 *key, u32 length);
u32 hashed_key(struct hp_job *job, struct name name, u8 *key);
void put_base32(u8 *out, u64 bits, u32 characters);
struct item proof_item(struct hp_job *job, const struct row *link);

/* resolver.c */
#define STAND_IN "\1A" /* for any label that does not exist: names are folded, so none has a capital */
void resolve(struct hp_job *job, struct name name, u16 type, bool dnssec);
u16 lowest_type(struct hp_job *job, struct node node);
struct name folded_name(const u8 *wire, u8 *room);

/* fragment.c */
struct mark {
	u32 used, pointers, records;
};
struct span {
	struct mark start, end;
	u32 cut_count;
	const struct mark *cuts; /* ascending: one before each optional set */
};
#define FRAGMENT_ROOM (sizeof(struct hp_fragment) + HP_MAX_BODY + 8 + HP_MAX_RELOCATIONS * 4 + HP_MAX_CUTS * 12)
bool put_set(struct compressor *c, struct name owner, const struct set *set, u32 ttl, u32 most);
u16 sum_of(const u8 *bytes, u32 length);
u32 write_fragment(const struct compressor *c, const struct span *span, u8 *out);
u32 lone_fragment(struct hp_job *job, const struct item *item, u32 ttl);
u32 proof_ref(struct hp_job *job, const struct item *proof);

/* plan.c */
enum purpose { FOR_NAME, FOR_BELOW };
struct planned {
	u32 plan; /* a ref, or 0 for a whole */
	u32 whole;
};
u32 pass_plan(struct hp_job *job, enum hp_outcome reason);
struct planned plan_answer(struct hp_job *job, struct name question, enum purpose purpose, u16 type);

/* tree.c */
u32 children_tree(struct hp_job *job, struct name encloser, u32 old);
u32 hashes_tree(struct hp_job *job, u32 old);

/* record.c */
void write_name(struct hp_job *job, struct place here);
void withdraw_name(struct hp_job *job, struct name name, bool is_mirror);
void write_row(struct hp_job *job);

/* changes.c */
void write_changes(struct hp_job *job, const u8 *const *subtrees, u32 count);

/* install.c */
void lay_out(struct hp_job *job, u32 spare_names, u64 spare_bytes);

#pragma GCC visibility pop
