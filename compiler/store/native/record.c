/* One record for each name: its answers for every type, and for all that lies below it. */
#include "job.h"

#define MAX_TYPES 48
#define UNUSED_TYPE 0

struct types {
	u32 count;
	bool has_more; /* only the lowest are listed */
	u16 list[MAX_TYPES + 1];
};

struct choices {
	u32 other[2], count;
	struct hp_choice list[HP_MAX_CHOICES];
};

static void add_type(struct types *types, u16 type)
{
	u32 at = types->count;

	while (at && types->list[at - 1] > type)
		at--;
	if (at && types->list[at - 1] == type)
		return;
	for (u32 i = types->count++; i > at; i--)
		types->list[i] = types->list[i - 1];
	types->list[at] = type;
	if (types->count > MAX_TYPES) {
		types->count--;
		types->has_more = true;
	}
}

/* Every type whose answer may differ from the one in hand, which is for a type that no name has. */
static void list_types(struct hp_job *job, struct types *types)
{
	const struct answer *sample = &job->answer;

	types->count = types->has_more = 0;
	if (sample->answers)
		add_type(types, CNAME);
	for (const struct place *place = sample->visited; place < sample->visited + sample->steps; place++) {
		if (place->reach == CUT)
			add_type(types, DS);
		if (place->reach == CUT || place->reach == REDIRECTED)
			continue;
		for (struct node left = place->node; left.sets < left.end;) {
			u16 type = ((const struct set *)left.sets)->type;

			if (types->has_more && type > types->list[MAX_TYPES - 1])
				break;
			add_type(types, type);
			left = sets_from(job, left, type + 1, 0);
		}
	}
}

/* Returns false if there is no room for another choice. */
static bool serve(struct hp_job *job, struct choices *choices, u16 type, u32 serves, struct planned planned)
{
	bool is_any = serves >= HP_SERVES_ANY_PLAIN, has_do = serves & (HP_SERVES_DO | HP_SERVES_ANY_DO);
	struct hp_choice *choice = choices->list;

	if (!planned.plan) {
		job->draft.wholes[planned.whole].serves |= serves;
		return true;
	}
	if (planned.plan == choices->other[has_do])
		return true;
	while (choice < choices->list + choices->count &&
	       (choice->plan != planned.plan || !(is_any || choice->type == type)))
		choice++;
	if (choice == choices->list + HP_MAX_CHOICES)
		return false;
	if (choice == choices->list + choices->count)
		choices->list[choices->count++] = (struct hp_choice){ type, 0, planned.plan };
	choice->serves |= serves;
	return true;
}

static struct planned plan_type(struct hp_job *job, struct name question, enum purpose purpose,
				u16 type, bool dnssec)
{
	resolve(job, question, type, dnssec);
	return plan_answer(job, question, purpose, type);
}

/* The type whose reply ANY gets, additional records aside, or 0. */
static u16 twin_of_any(struct hp_job *job)
{
	const struct place *first = job->answer.visited;

	return !job->answer.steps || first->reach == CUT ? 0 :
	       first->reach == REDIRECTED ? CNAME : lowest_type(job, first->node);
}

static void choose(struct hp_job *job, struct name question, enum purpose purpose, struct choices *choices)
{
	u32 forms = 1 + job->view->is_signed, both = forms == 1 ? HP_SERVES_DO : 0;
	struct types types;
	bool is_whole;
	u16 twin;

	choices->count = 0;
	choices->other[0] = choices->other[1] = plan_type(job, question, purpose, UNUSED_TYPE, false).plan;
	list_types(job, &types);
	twin = twin_of_any(job);
	if (forms == 2)
		choices->other[1] = plan_type(job, question, purpose, UNUSED_TYPE, true).plan;
	is_whole = !types.has_more;
	for (u32 i = 0; i < types.count; i++) {
		for (u32 dnssec = 0; dnssec < forms; dnssec++) {
			u32 serves = HP_SERVES_PLAIN << dnssec | both;
			struct planned planned = plan_type(job, question, purpose, types.list[i], dnssec);

			is_whole &= serve(job, choices, types.list[i], serves, planned);
			if (types.list[i] != twin)
				continue;
			if (job->answer.count &&
			    job->answer.items[job->answer.count - 1].section == HP_SECTION_ADDITIONAL)
				planned = plan_type(job, question, purpose, ANY, dnssec);
			is_whole &= serve(job, choices, ANY, serves * HP_SERVES_ANY_PLAIN, planned);
		}
	}
	if (!is_whole)
		choices->other[0] = choices->other[1] = pass_plan(job, HP_OUTCOME_PASS_NO_TEMPLATE);
}

static u32 store_rest(struct hp_job *job, const struct choices *own, const struct choices *below)
{
	_Alignas(8) u8 room[sizeof(struct hp_rest) + 2 * sizeof(own->list)];
	struct hp_rest *rest = (struct hp_rest *)room;

	*rest = (struct hp_rest){ { own->other[0], own->other[1] }, { below->other[0], below->other[1] },
				  own->count, below->count, job->draft.tree, { 0 } };
	memcpy(rest->choices, own->list, own->count * sizeof(*own->list));
	memcpy(rest->choices + own->count, below->list, below->count * sizeof(*own->list));
	return share_for_good(job, rest, (u8 *)(rest->choices + own->count + below->count) - room, AMONG_SHAPES);
}

/* A record's head and name. Returns where the rest of its `size` bytes go. */
static u8 *open_record(struct hp_job *job, struct name name, u32 rest, u32 marks, u32 size, bool is_mirror)
{
	u32 head = sizeof(struct hp_record) + round_up(name.length, 8), room = head + round_up(size, 8);
	u8 *record;

	if (job->records.count + room > job->store->limits.size)
		fail(job, HP_FAILURE_TOO_LARGE);
	if (rest && round_up(room, HP_ALIGN) > job->allowance)
		fail(job, HP_FAILURE_NO_SPACE);
	job->allowance -= rest ? round_up(room, HP_ALIGN) : 0;
	*append(job, job->made, 1) =
		(struct made){ job->records.count / 8, 0, rest ? head + size : 0, is_mirror };
	record = append(job, job->records, room);
	*(struct hp_record *)record = (struct hp_record){ rest, job->view->row << HP_RECORD_ZONE_SHIFT | marks };
	AT64(record + head - 8) = 0;
	memcpy(record + sizeof(struct hp_record), name.wire, name.length);
	return record + head;
}

void withdraw_name(struct hp_job *job, struct name name, bool is_mirror)
{
	open_record(job, name, 0, 0, 0, is_mirror);
}

static void finish_record(struct hp_job *job, u32 rest)
{
	const struct draft *draft = &job->draft;
	u32 list_bytes = draft->whole_count * sizeof(struct hp_whole);
	u32 argument_bytes = draft->argument_count * sizeof(u32);
	u32 marks = draft->whole_count | draft->is_cut * HP_RECORD_CUT |
		    (draft->name.length == job->view->origin.length) * HP_RECORD_APEX;
	u8 *list = open_record(job, draft->name, rest, marks,
			       list_bytes + argument_bytes + draft->whole_bytes + draft->inline_bytes,
			       draft->is_mirror);
	u32 *arguments = (u32 *)(list + list_bytes);

	for (u32 i = 0; i < draft->whole_count; i++) {
		((struct hp_whole *)list)[i] = draft->wholes[i];
		((struct hp_whole *)list)[i].at += (list_bytes + argument_bytes) / 4;
	}
	for (u32 i = 0; i < draft->argument_count; i++)
		arguments[i] = draft->arguments[i] +
			(draft->argument_sizes[i] ? argument_bytes + draft->whole_bytes : 0);
	memcpy(list + list_bytes + argument_bytes, draft->whole_data, draft->whole_bytes);
	memcpy(list + list_bytes + argument_bytes + draft->whole_bytes, draft->inlined, draft->inline_bytes);
}

static void write_record(struct hp_job *job, struct name name, bool plans_below)
{
	struct draft *draft = &job->draft;
	struct choices own, below;
	u8 stand_in[MAX_NAME + 1];

	draft->name = name;
	draft->is_mirror = name.wire != draft->here.name.wire;
	draft->is_cut = draft->here.reach == CUT;
	draft->whole_count = draft->whole_bytes = draft->argument_count = draft->inline_bytes = draft->tree = 0;
	choose(job, name, FOR_NAME, &own);
	below.count = 0;
	if (draft->is_cut) {
		memcpy(below.other, own.other, sizeof(own.other));
	} else if (plans_below && name.length + 2 <= MAX_NAME) {
		memcpy(stand_in, STAND_IN, 2);
		memcpy(stand_in + 2, name.wire, name.length);
		choose(job, (struct name){ stand_in, name.length + 2 }, FOR_BELOW, &below);
	} else {
		below.other[0] = below.other[1] = pass_plan(job, HP_OUTCOME_PASS_NO_TEMPLATE);
	}
	finish_record(job, store_rest(job, &own, &below));
}

/*
 * Names under a DNAME's target get a record under its owner too, a mirror, so that the packet path
 * never has to look a second name up. Past the limits, userspace answers below that DNAME.
 */
struct mirroring {
	struct name owner, target;
	s64 count, most;
};

static bool count_mirror(struct hp_job *job, struct name name, struct node node, void *context)
{
	struct mirroring *m = context;

	(void)job, (void)name, (void)node;
	return ++m->count <= m->most;
}

static bool write_mirror(struct hp_job *job, struct name name, struct node node, void *context)
{
	const struct mirroring *m = context;
	u32 prefix = name.length - m->target.length;
	u8 wire[MAX_NAME + 1];

	(void)node;
	if (!prefix || prefix + m->owner.length > MAX_NAME)
		return true;
	memcpy(wire, name.wire, prefix);
	memcpy(wire + prefix, m->owner.wire, m->owner.length);
	*append(job, job->dependences, 1) = (struct dependence){
		fact_of(job->store, job->view->row, FACT_MIRROR, m->owner.wire, m->owner.length),
		job->made.count, 0 };
	write_record(job, (struct name){ wire, prefix + m->owner.length }, true);
	return true;
}

static void write_dname(struct hp_job *job, struct name owner, const struct set *dname)
{
	u8 wire[MAX_NAME + 1];
	struct mirroring m = { owner, folded_name(dname->records + 2, wire), 0, job->store->limits.mirrors };

	if (!is_within(m.target, job->view->origin)) {
		write_record(job, owner, !is_within(job->view->origin, m.target));
		return;
	}
	depend_on_name(job, FACT_SUBTREE, m.target);
	if (m.most > job->mirrors_left)
		m.most = job->mirrors_left > 1 ? job->mirrors_left : 1;
	visit_names(job, m.target, count_mirror, &m);
	job->mirrors_left -= m.count;
	write_record(job, owner, m.count <= m.most);
	if (m.count <= m.most)
		visit_names(job, m.target, write_mirror, &m);
}

/* `here` is a name that queries can reach. */
void write_name(struct hp_job *job, struct place here)
{
	const struct set *dname = here.reach == EXACT && job->view->soa ? find_set(job, here.node, DNAME, 0) : 0;

	job->draft.here = here;
	job->subject = here.name;
	job->subject_number = job->made.count;
	if (dname)
		write_dname(job, here.name, dname);
	else
		write_record(job, here.name, true);
	job->subject.wire = 0;
}

static u32 store_hashing(struct hp_job *job)
{
	const struct view *view = job->view;
	_Alignas(8) u8 room[sizeof(struct hp_hashing) + HP_MAX_SALT];
	struct hp_hashing *hashing = (struct hp_hashing *)room;
	const struct hp_store *store = job->store;
	u32 old = 0;

	if (job->is_patching) {
		lock_store(job);
		if ((old = rows_of(store, newest_index(store))[view->row].hashing))
			old = ((const struct hp_hashing *)(store->memory + old))->tree;
		unlock_store(job);
	}
	*hashing = (struct hp_hashing){ hashes_tree(job, old), view->hashing[1], view->hashing[2] };
	memcpy(hashing->salt, view->hashing + 3, hashing->salt_length);
	return share(job, hashing, hashing->salt + hashing->salt_length - room, AMONG_SHAPES);
}

void write_row(struct hp_job *job)
{
	const struct view *view = job->view;
	struct hp_zone_row row = { 0 };

	for (u32 dnssec = 0; view->soa && dnssec <= view->is_signed; dnssec++) {
		/* RFC 2308 section 3: a negative answer's TTL is the lesser of the SOA's own and MINIMUM. */
		u32 minimum = swap32(AT32(view->soa->records + 2 + AT16(view->soa->records) - 4));
		struct item item = { .owner = view->origin, .set = view->soa, .role = NEGATIVE_SOA,
				     .signatures = dnssec ? find_set(job, view->apex, RRSIG, SOA) : 0 };

		row.pieces[HP_SOURCE_NEGATIVE_SOA + dnssec] =
			lone_fragment(job, &item, minimum < view->soa->ttl ? minimum : view->soa->ttl);
		item.role = DATA;
		row.pieces[HP_SOURCE_SOA + dnssec] = lone_fragment(job, &item, 0);
	}
	if (view->apex_link.key) {
		struct item proof = proof_item(job, &view->apex_link);

		row.pieces[HP_SOURCE_APEX_PROOF] = proof_ref(job, &proof);
	}
	if (view->chain == NSEC3_CHAIN && swap16(AT16(view->hashing)) <= HP_MAX_ITERATIONS)
		row.hashing = store_hashing(job);
	*append(job, job->rows, 1) = (struct made_row){ view->row, view->is_held, row };
}
