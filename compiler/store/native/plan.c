/* From the resolver's answer to a whole, or to a plan and the arguments that it needs. */
#include "job.h"

#define FLAG_AA 0x0004
#define YXDOMAIN 6
/* A whole has no cuts, so one with optional records must fit 512 bytes with any OPT record. */
#define ALWAYS_FITS 320
#define MAX_INLINE_FRAGMENT 640
#define MAX_WHOLE_BYTES 512
#define MAX_OPTIONAL (HP_MAX_BODY / 12 + 1)

struct piece {
	const struct item *first;
	bool is_encoded;
	struct span span;
};

struct sketch {
	struct hp_job *job;
	struct compressor *c;
	struct name question;
	enum purpose purpose;
	u32 count, most;
	bool is_abridged;
	struct piece pieces[HP_MAX_PIECES];
	struct mark cuts[MAX_OPTIONAL];
};

enum fit { FITS, TOO_LONG, TOO_INTRICATE };

static u32 store_plan(struct hp_job *job, const struct hp_plan *plan)
{
	return share_for_good(job, plan, sizeof(*plan), AMONG_SHAPES);
}

u32 pass_plan(struct hp_job *job, enum hp_outcome reason)
{
	return store_plan(job, &(struct hp_plan){ .outcome = reason, .form = HP_FORM_PASS });
}

static bool is_asked(const struct sketch *s, const struct item *item)
{
	return item->role != PROOF && same_name(item->owner, s->question);
}

/* Whether names below one encloser get answers that no single plan describes. */
static bool varies_beyond_repair(const struct sketch *s, const struct answer *answer)
{
	const struct item *first = answer->items;

	for (const struct item *item = first + 1; item < first + answer->count; item++) {
		bool is_answer = item->section == HP_SECTION_ANSWER;

		/* A loop through the wildcard is a record shorter when the client asks for a name in it. */
		if (first->role == EXPANDED ? item->role == EXPANDED && item->set == first->set :
		    item->role == PROOF ||
		    (is_answer && !is_asked(s, item) && !memcmp(item->owner.wire, STAND_IN, 2)))
			return true;
	}
	return first->role != EXPANDED && answer->rcode == YXDOMAIN;
}

/* Whether the item is a piece that the plan only names. */
static bool stands_alone(const struct sketch *s, const struct item *item)
{
	if (item->role == SYNTHESIZED)
		return s->purpose == FOR_BELOW && is_asked(s, item);
	return item->role == NEGATIVE_SOA || item->role == PROOF || item->role == QUERY_PROOF ||
	       (item->set == s->job->view->soa && !is_asked(s, item));
}

static struct mark mark_of(const struct sketch *s, u32 records)
{
	return (struct mark){ s->c->used, s->c->pointer_count, records };
}

static struct piece *open_piece(struct sketch *s, const struct item *first, bool is_encoded)
{
	struct mark start = mark_of(s, 0);

	if (s->count == HP_MAX_PIECES)
		return 0;
	s->pieces[s->count] = (struct piece){ first, is_encoded, { start, start, 0, s->cuts } };
	return &s->pieces[s->count++];
}

static bool put_item_set(struct sketch *s, struct piece *piece, const struct item *item, const struct set *set)
{
	/* A cut's sets serve the names below it too, whose questions are longer. The root is shorter
	 * than a pointer. */
	bool is_question = is_asked(s, item) && !s->job->draft.is_cut && item->owner.length > 1;
	struct name owner = is_question ? (struct name){ 0 } : item->owner;
	u8 room[sizeof(struct set) + 2 + MAX_NAME];
	struct set *implied = (struct set *)room;

	if (item->role == SYNTHESIZED) {
		*implied = (struct set){ CNAME, 0, set->ttl, 1 };
		AT16(implied->records) = item->target.length;
		memcpy(implied->records + 2, item->target.wire, item->target.length);
		set = implied;
	}
	if (!put_set(s->c, owner, set, set->ttl, s->most))
		return false;
	piece->span.end = mark_of(s, piece->span.end.records + set->count);
	return true;
}

/*
 * Pieces end with their section, so that glue is shared. The name's own sets and signatures are
 * pieces by themselves, so that its answers with and without DO, and for RRSIG, share them.
 */
static enum fit encode(struct sketch *s, const struct answer *answer)
{
	struct piece *piece = 0;
	bool splits = !s->job->draft.is_cut &&
		(answer->items->set->type != RRSIG || answer->answers <= HP_MAX_PIECES - 2);
	bool was_own = false;
	s32 fixed_targets = -1; /* those whose distance from the question is known, once some are not */

	for (const struct item *item = answer->items; item < answer->items + answer->count; item++) {
		bool is_own, fits;
		struct mark before;

		if (stands_alone(s, item)) {
			fixed_targets = fixed_targets < 0 ? (s32)s->c->target_count : fixed_targets;
			piece = 0;
			if (!open_piece(s, item, false))
				return TOO_INTRICATE;
			continue;
		}
		is_own = splits && item->section == HP_SECTION_ANSWER && is_asked(s, item);
		if (!piece || is_own || was_own || piece->first->section != item->section ||
		    item->section == HP_SECTION_AUTHORITY) {
			if (fixed_targets >= 0)
				compress_forget(s->c, fixed_targets);
			if (!(piece = open_piece(s, item, true)))
				return TOO_INTRICATE;
		}
		was_own = is_own;
		before = piece->span.end;
		fits = put_item_set(s, piece, item, item->set);
		if (fits && item->signatures) {
			if (is_own && !(piece = open_piece(s, item, true)))
				return TOO_INTRICATE;
			fits = put_item_set(s, piece, item, item->signatures);
		}
		if (fits && piece->span.end.pointers - piece->span.start.pointers <= HP_MAX_RELOCATIONS) {
			if (item->role == OPTIONAL)
				s->cuts[piece->span.cut_count++] = before;
		} else if (item->role == OPTIONAL) {
			piece->span.end = before;
			s->count -= !before.records;
			s->is_abridged = true;
			break;
		} else {
			return fits ? TOO_INTRICATE : TOO_LONG;
		}
	}
	return FITS;
}

/* Through an alias, only the types that most queries ask are worth a copy beside each name. */
static bool is_worth_a_whole(const struct sketch *s, const struct answer *answer, u16 type)
{
	if (s->purpose != FOR_NAME || s->job->draft.is_cut || answer->outcome != HP_OUTCOME_ANSWER ||
	    answer->rcode || !type || type == RRSIG || type == NSEC || s->is_abridged)
		return false;
	for (u32 i = 0; i < answer->count; i++)
		if (answer->items[i].signatures || answer->items[i].section == HP_SECTION_AUTHORITY)
			return false;
	return answer->items->set->type != CNAME || type == A || type == AAAA || type == HTTPS;
}

/* Returns 1 + its number, or 0 if the reply cannot be a whole. */
static u32 add_whole(struct sketch *s, u16 type)
{
	struct draft *draft = &s->job->draft;
	u32 start = s->pieces->span.start.used, length = s->c->used - start, counts[2] = { 0 };
	const u8 *bytes = s->c->message + start;
	struct hp_whole *whole;

	for (const struct piece *piece = s->pieces; piece < s->pieces + s->count; piece++) {
		if (!piece->is_encoded)
			return 0;
		counts[piece->first->section == HP_SECTION_ADDITIONAL] += piece->span.end.records;
	}
	if (length > 255 || (counts[0] | counts[1]) > 15 || (counts[1] && s->c->used > ALWAYS_FITS))
		return 0;
	for (whole = draft->wholes; whole < draft->wholes + draft->whole_count; whole++)
		if (whole->type == type && whole->length == length &&
		    !memcmp(draft->whole_data + 4 * whole->at, bytes, length))
			return whole - draft->wholes + 1;
	if (draft->whole_count == HP_MAX_WHOLES || draft->whole_bytes + length > MAX_WHOLE_BYTES)
		return 0;
	*whole = (struct hp_whole){ type, 0, counts[0] | counts[1] << 4, sum_of(bytes, length), length,
				    draft->whole_bytes / 4 };
	AT32(draft->whole_data + draft->whole_bytes + length) = 0;
	memcpy(draft->whole_data + draft->whole_bytes, bytes, length);
	draft->whole_bytes += round_up(length, 4);
	return ++draft->whole_count;
}

/* These return an hp_source, or -1 if the record cannot have the argument. */
static int new_argument(struct draft *draft, u32 value, u32 size)
{
	if (draft->argument_count == MAX_ARGUMENTS)
		return -1;
	draft->arguments[draft->argument_count] = value;
	draft->argument_sizes[draft->argument_count] = size;
	return HP_SOURCE_ARGUMENT + draft->argument_count++;
}

static int ref_argument(struct draft *draft, u32 ref)
{
	for (u32 i = 0; i < draft->argument_count; i++)
		if (draft->arguments[i] == ref && !draft->argument_sizes[i])
			return HP_SOURCE_ARGUMENT + i;
	return ref ? new_argument(draft, ref, 0) : -1;
}

static int fragment_argument(struct sketch *s, const struct piece *piece, u16 type)
{
	struct draft *draft = &s->job->draft;
	_Alignas(8) u8 fragment[FRAGMENT_ROOM];
	u32 size = write_fragment(s->c, &piece->span, fragment);
	bool is_seldom_asked = type == RRSIG || type == NSEC || type == ANY || (draft->is_cut && type);
	int source;

	for (u32 i = 0; i < draft->argument_count; i++)
		if (draft->argument_sizes[i] == size &&
		    !memcmp(draft->inlined + draft->arguments[i], fragment, size))
			return HP_SOURCE_ARGUMENT + i;
	if (is_seldom_asked || piece->first->section == HP_SECTION_ADDITIONAL ||
	    !(is_asked(s, piece->first) || same_name(piece->first->owner, draft->name)) ||
	    size > MAX_INLINE_FRAGMENT || draft->inline_bytes + size > MAX_INLINE)
		return ref_argument(draft,
				    share(s->job, fragment, size, is_seldom_asked ? PACKED : ON_FEW_LINES));
	if ((source = new_argument(draft, draft->inline_bytes, size)) >= 0) {
		memcpy(draft->inlined + draft->inline_bytes, fragment, size);
		draft->inline_bytes += size;
	}
	return source;
}

static int rewrite_argument(struct hp_job *job, const struct item *item)
{
	struct hp_rewrite rewrite = { item->set->ttl, item->target.length - 2, { 0 } };
	u32 size = __builtin_offsetof(struct hp_rewrite, target) + rewrite.length;

	memcpy(rewrite.target, item->target.wire + 2, rewrite.length);
	return ref_argument(&job->draft, share(job, &rewrite, size, PACKED));
}

/* The tree that the name's record in service has, from which an unchanged part can be kept. */
static u32 old_tree(struct hp_job *job, struct name name)
{
	const struct hp_store *store = job->store;
	u32 ref, link = 0;

	if (!job->is_patching)
		return 0;
	lock_store(job);
	if ((ref = current_record(store, job->view->row, name))) {
		const struct hp_record *record = record_at(store, ref);
		const struct hp_rest *rest = (const void *)(store->memory + record->rest);
		const struct hp_whole *wholes =
			(const void *)((const u8 *)(record + 1) + round_up(name.length, 8));

		if (rest->tree)
			link = ((const u32 *)(wholes + (record->marks & HP_MAX_WHOLES)))[rest->tree - 1];
	}
	unlock_store(job);
	return link;
}

static int tree_argument(struct hp_job *job)
{
	struct draft *draft = &job->draft;
	int source;

	if (draft->tree)
		return HP_SOURCE_ARGUMENT + draft->tree - 1;
	if ((source = ref_argument(draft, children_tree(job, draft->name, old_tree(job, draft->name)))) >= 0)
		draft->tree = source - HP_SOURCE_ARGUMENT + 1;
	return source;
}

static int vary(struct hp_plan *plan, enum hp_variable variable, int argument)
{
	plan->variable = variable;
	plan->argument = argument - HP_SOURCE_ARGUMENT;
	return argument < 0 ? -1 : variable == HP_VARIABLE_CNAME ? HP_SOURCE_CNAME : HP_SOURCE_PROOF;
}

static int source_of(struct sketch *s, const struct piece *piece, u16 type, struct hp_plan *plan)
{
	struct hp_job *job = s->job;
	const struct item *item = piece->first;

	if (piece->is_encoded)
		return fragment_argument(s, piece, type);
	switch (item->role) {
	case PROOF:
		if (item->owner.wire == job->view->apex_link.key)
			return HP_SOURCE_APEX_PROOF;
		return ref_argument(&job->draft, proof_ref(job, item));
	case QUERY_PROOF:
		return job->view->chain == NSEC3_CHAIN ? vary(plan, HP_VARIABLE_NSEC3, HP_SOURCE_ARGUMENT) :
							 vary(plan, HP_VARIABLE_NSEC, tree_argument(job));
	case SYNTHESIZED:
		return vary(plan, HP_VARIABLE_CNAME, rewrite_argument(job, item));
	default:
		return (item->role == NEGATIVE_SOA ? HP_SOURCE_NEGATIVE_SOA : HP_SOURCE_SOA) + !!item->signatures;
	}
}

/* Of job->answer. Below the record's name, `question` is that name after the STAND_IN. */
struct planned plan_answer(struct hp_job *job, struct name question, enum purpose purpose, u16 type)
{
	const struct answer *answer = &job->answer;
	struct hp_plan plan = { .flags = FLAG_AA * answer->is_authoritative | answer->rcode << 8,
				.outcome = answer->outcome };
	enum fit fit = answer->is_too_long ? TOO_LONG : FITS;
	struct sketch s;
	u32 whole;

	s.job = job, s.c = job->compressors, s.question = question, s.purpose = purpose;
	s.count = 0, s.is_abridged = false;
	if (purpose == FOR_BELOW && answer->answers && varies_beyond_repair(&s, answer))
		return (struct planned){ pass_plan(job, HP_OUTCOME_PASS_NO_TEMPLATE), 0 };
	compress_start(s.c, job->draft.name.wire, job->draft.name.length);
	s.most = s.c->used + HP_MAX_BODY;
	if (fit == FITS && answer->count)
		fit = encode(&s, answer);
	if (fit == FITS && is_worth_a_whole(&s, answer, type) && (whole = add_whole(&s, type)))
		return (struct planned){ 0, whole - 1 };
	for (; fit == FITS && plan.count < s.count; plan.count++) {
		int source = source_of(&s, &s.pieces[plan.count], type, &plan);

		plan.pieces[plan.count] = (struct hp_piece){ source, s.pieces[plan.count].first->section };
		fit = source < 0 ? TOO_INTRICATE : FITS;
	}
	if (fit == TOO_INTRICATE)
		return (struct planned){ pass_plan(job, HP_OUTCOME_PASS_NO_TEMPLATE), 0 };
	if (plan.variable == HP_VARIABLE_NSEC3 && swap16(AT16(job->view->hashing)) > HP_MAX_ITERATIONS)
		return (struct planned){ pass_plan(job, HP_OUTCOME_PASS_NSEC3_ITERATIONS), 0 };
	plan.form = fit == FITS ? HP_FORM_PIECES : HP_FORM_TOO_LONG;
	plan.abridged = s.is_abridged;
	return (struct planned){ store_plan(job, &plan), 0 };
}
