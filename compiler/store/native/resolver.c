/* What a reply holds. answers/resolver.py and denial.py state it, and tests hold this to them. */
#include "job.h"

enum { NXDOMAIN = 3, SERVFAIL = 2, YXDOMAIN = 6 };

#define SMALLEST_RECORD 12
#define MAX_PROOFS (MAX_CHAIN + 8)

struct query {
	struct hp_job *job;
	struct answer *reply;
	u16 type;
	bool dnssec, proves;
	u32 authority_count;
	struct item authority[MAX_PROOFS]; /* these come after the last alias, whenever they are found */
	const struct set *hosts; /* whose addresses are to be added */
	struct name hosts_owner, cut;
};

struct name folded_name(const u8 *wire, u8 *room)
{
	u32 length = name_length(wire);

	for (u32 at = 0; at < length; at++)
		room[at] = fold_byte(wire[at]);
	return (struct name){ room, length };
}

static u8 *name_room(struct query *q)
{
	return q->reply->names[q->reply->name_count++];
}

static struct name with_label(const char *label, struct name name, u8 *room)
{
	memcpy(room, label, 2);
	memcpy(room + 2, name.wire, name.length);
	return (struct name){ room, name.length + 2 };
}

static struct item item_of(struct query *q, struct name owner, struct node node, const struct set *set,
			   enum hp_section section)
{
	const struct set *signatures = q->dnssec ? find_set(q->job, node, RRSIG, set->type) : 0;

	return (struct item){ .owner = owner, .set = set, .signatures = signatures, .section = section };
}

static void add_item(struct answer *reply, struct item item)
{
	if (reply->count == MAX_ITEMS)
		reply->is_too_long = true;
	else
		reply->items[reply->count++] = item;
}

/* A chain may come back to ask for the DNAME that it passed through. */
static void add_answer(struct query *q, struct item item)
{
	struct answer *reply = q->reply;

	for (u32 i = 0; item.role == DATA && item.set->type == DNAME && i < reply->count; i++)
		if (reply->items[i].set == item.set && reply->items[i].role == DATA)
			return;
	add_item(reply, item);
	reply->answers = reply->count;
}

static void add_authority(struct query *q, struct item item)
{
	for (u32 i = 0; i < q->authority_count; i++)
		if (q->authority[i].set == item.set && q->authority[i].role == item.role)
			return;
	item.section = HP_SECTION_AUTHORITY;
	q->authority[q->authority_count++] = item;
}

/* Adds the proof that matches or covers `name`, or only looks for a match. Returns whether it is one. */
static bool prove(struct query *q, struct name name, bool only_match)
{
	struct hp_job *job = q->job;
	const struct view *view = job->view;
	const struct place *here = &job->draft.here;
	bool is_hashed = view->chain == NSEC3_CHAIN, matches = true;
	struct row link = view->apex_link;
	u8 key[KEY_ROOM];

	if (!is_hashed || name.length > view->origin.length || !link.key) {
		u32 length;

		/* Every name below a leaf falls in the gap after it. */
		if (!is_hashed && !here->node.has_children && is_within(name, here->name) &&
		    find_set(job, here->node, NSEC, 0)) {
			u8 *kept = job->draft.key;

			link = (struct row){ kept, here->node.sets, here->node.end,
					     key_of_name(here->name.wire, kept) };
			add_authority(q, proof_item(job, &link));
			return name.length == here->name.length;
		}
		length = is_hashed ? hashed_key(job, name, key) : key_of_name(name.wire, key);
		if (!(link = link_at_or_before(job, key, length)).key)
			return false;
		depend(job, FACT_LINK, link.key, link.key_length);
		matches = !compare_keys(link.key, link.key_length, key, length);
	}
	if (matches || !only_match)
		add_authority(q, proof_item(job, &link));
	return matches;
}

/* A proof about the very name asked varies below one encloser, so the packet path finds it. */
static void prove_no_closer_match(struct query *q, struct name name, const struct place *encloser, bool varies)
{
	bool is_hashed = q->job->view->chain == NSEC3_CHAIN;

	if (varies && (is_hashed || encloser->node.has_children)) {
		add_authority(q, (struct item){ .role = QUERY_PROOF });
		return;
	}
	while (is_hashed && parent_of(name).length > encloser->name.length)
		name = parent_of(name);
	prove(q, name, false);
}

/* The closest provable encloser, with its proof: under opt-out, not every name has a record. */
static struct name prove_encloser(struct query *q, struct name name)
{
	while (!prove(q, name, name.length > q->job->view->origin.length) &&
	       name.length > q->job->view->origin.length)
		name = parent_of(name);
	return name;
}

static void prove_no_data(struct query *q, struct name name)
{
	struct place provable = { .name = name };

	if (q->job->view->chain != NSEC3_CHAIN)
		prove(q, name, false);
	else if ((provable.name = prove_encloser(q, name)).length < name.length)
		prove_no_closer_match(q, name, &provable, false);
}

/* Returns the name whose wildcard is to be denied. */
static struct name prove_enclosed(struct query *q, struct name name, struct place encloser, bool varies)
{
	struct name closest = encloser.name;

	if (q->job->view->chain == NSEC3_CHAIN)
		encloser.name = prove_encloser(q, closest);
	prove_no_closer_match(q, name, &encloser, varies && encloser.name.length == closest.length);
	return encloser.name;
}

static void deny(struct query *q, enum hp_outcome outcome)
{
	q->reply->outcome = outcome;
	add_authority(q, (struct item){ .set = q->job->view->soa, .role = NEGATIVE_SOA,
					.signatures = q->dnssec ? q->job->view->soa : 0 });
}

static void refer(struct query *q, const struct place *cut)
{
	const struct set *servers = find_set(q->job, cut->node, NS, 0), *ds;

	if (!q->reply->answers) {
		q->reply->is_authoritative = false;
		q->reply->outcome = HP_OUTCOME_REFERRAL;
	}
	add_authority(q, (struct item){ .owner = cut->name, .set = servers });
	if (q->dnssec && (ds = find_set(q->job, cut->node, DS, 0)))
		add_authority(q, item_of(q, cut->name, cut->node, ds, HP_SECTION_AUTHORITY));
	else if (q->proves)
		prove_no_data(q, cut->name);
	q->hosts = servers;
	q->cut = cut->name;
}

/* RFC 6672 section 3.2. */
static struct name redirect(struct query *q, struct name name, const struct place *owner)
{
	const struct set *dname = find_set(q->job, owner->node, DNAME, 0);
	u32 prefix = name.length - owner->name.length;
	struct name target = { 0 };
	u8 *room;

	if (!q->reply->answers)
		q->reply->outcome = HP_OUTCOME_DNAME;
	add_answer(q, item_of(q, owner->name, owner->node, dname, HP_SECTION_ANSWER));
	if (prefix + AT16(dname->records) > MAX_NAME) {
		q->reply->rcode = YXDOMAIN;
		return target;
	}
	memcpy(room = name_room(q), name.wire, prefix);
	target = (struct name){ room, prefix + folded_name(dname->records + 2, room + prefix).length };
	add_answer(q, (struct item){ name, dname, 0, SYNTHESIZED, HP_SECTION_ANSWER, target });
	return q->type == CNAME || q->type == ANY ? (struct name){ 0 } : target;
}

/* RFC 8482 section 4.1: one set is enough for ANY. Returns 0 if there is none. */
u16 lowest_type(struct hp_job *job, struct node node)
{
	const struct set *first = (const void *)node.sets;
	struct node past;

	if (node.sets == node.end)
		return 0;
	if (first->type != RRSIG && first->type != NSEC)
		return first->type;
	past = sets_from(job, node, NSEC + 1, 0);
	return past.sets < past.end ? ((const struct set *)past.sets)->type :
	       find_set(job, node, NSEC, 0) ? NSEC : 0;
}

/* Adds the node's sets for the type asked. Returns the first, or null. */
static const struct set *add_data(struct query *q, struct name owner, struct node node, enum role role)
{
	const struct set *first = 0;
	struct item item;

	if (q->type == RRSIG) {
		if (node.sets == q->job->view->apex.sets)
			depend_on_name(q->job, FACT_SERIAL, q->job->view->origin);
		for (struct node left = sets_from(q->job, node, RRSIG, 0); left.sets < left.end;) {
			const struct set *set = (const void *)left.sets;

			if (set->type != RRSIG)
				break;
			add_answer(q, (struct item){ .owner = owner, .set = set, .role = role,
						     .section = HP_SECTION_ANSWER });
			first = first ? first : set;
			if ((q->reply->is_too_long |= set->count > HP_MAX_BODY / SMALLEST_RECORD))
				break;
			left.sets = end_of_set(set);
		}
		if (first)
			return first;
	}
	if (!(first = find_set(q->job, node, q->type == ANY ? lowest_type(q->job, node) : q->type, 0)) &&
	    !(first = find_set(q->job, node, CNAME, 0)))
		return 0;
	item = item_of(q, owner, node, first, HP_SECTION_ANSWER);
	item.role = role;
	add_answer(q, item);
	return first;
}

/* Adds what the zone says of one name. Returns the alias to follow, if any. */
static struct name step(struct query *q, struct name name, struct place *visited)
{
	struct hp_job *job = q->job;
	struct answer *reply = q->reply;
	struct place place = *visited = locate(job, name);
	struct name source = name, none = { 0 };
	bool is_first = !reply->answers;
	const struct set *set;
	u8 room[MAX_NAME + 3];

	if (place.reach == REDIRECTED)
		return redirect(q, name, &place);
	if (place.reach == CUT && (q->type != DS || place.name.length < name.length)) {
		refer(q, &place);
		return none;
	}
	if (place.reach == MISSING) {
		source = with_label("\1*", place.name, room);
		visited->node = place.node.may_have_wildcard ? find_node(job, source) : (struct node){ 0 };
		depend_on_name(job, FACT_NODE, source);
		if (!visited->node.exists) {
			reply->rcode = NXDOMAIN;
			deny(q, HP_OUTCOME_NXDOMAIN);
			if (q->proves)
				prove(q, with_label("\1*", prove_enclosed(q, name, place, is_first), room),
				      false);
			return none;
		}
	}
	if (!(set = add_data(q, name, visited->node, place.reach == MISSING ? EXPANDED : DATA))) {
		deny(q, HP_OUTCOME_NODATA);
		if (q->proves)
			prove_no_data(q, source);
		if (q->proves && place.reach == MISSING)
			prove_enclosed(q, name, place, is_first);
		return none;
	}
	if (place.reach == MISSING && q->proves)
		prove_no_closer_match(q, name, &place, is_first);
	if (place.reach == MISSING && is_first)
		reply->outcome = HP_OUTCOME_WILDCARD;
	if (set->type == CNAME && q->type != CNAME && q->type != ANY)
		return folded_name(set->records + 2, name_room(q));
	if (q->type == NS || q->type == MX || q->type == SRV || q->type == SVCB || q->type == HTTPS) {
		q->hosts = set;
		q->hosts_owner = name;
	}
	return none;
}

/* The host that a record names, if it names one. No reader vouches for the data of SVCB. */
static struct name host_of(struct query *q, const u8 *data, u32 length, u8 *room)
{
	u16 type = q->hosts->type;
	u32 start = type == NS ? 0 : type == SRV ? 6 : 2, at = start;

	while (at < length && data[at] && data[at] < 64)
		at += data[at] + 1;
	if (at >= length || data[at] || at - start >= MAX_NAME)
		return (struct name){ 0 };
	/* RFC 9460 section 2.5: the root means the owner, or with priority 0 that there is no service. */
	if (at == start && (type == SVCB || type == HTTPS))
		return AT16(data) ? q->hosts_owner : (struct name){ 0 };
	return folded_name(data + start, room);
}

static void add_additional(struct query *q, struct name host, struct node node, u16 type, enum role role)
{
	const struct set *set = find_set(q->job, node, type, 0);
	struct item item;

	for (u32 i = 0; set && i < q->reply->count; i++)
		if (q->reply->items[i].set == set && q->reply->items[i].role != EXPANDED)
			return;
	if (set) {
		item = item_of(q, host, node, set, HP_SECTION_ADDITIONAL);
		item.role = role;
		add_item(q->reply, item);
	}
}

static void add_hosts(struct query *q, enum role role)
{
	const u8 *record = q->hosts->records;
	u16 type = q->hosts->type;

	for (u32 left = q->hosts->count; left; left--, record += 2 + AT16(record)) {
		struct name host = host_of(q, record + 2, AT16(record), q->reply->names[q->reply->name_count]);
		struct place place = { .reach = EXACT };

		if (!host.wire || !is_within(host, q->job->view->origin) ||
		    (q->cut.wire && is_within(host, q->cut)) != (role == DATA))
			continue;
		q->reply->name_count++;
		/* Only name servers are given addresses from beneath a cut. */
		if (type == NS) {
			place.node = find_node(q->job, host);
			depend_on_name(q->job, FACT_NODE, host);
		} else if ((place = locate(q->job, host)).reach != EXACT) {
			continue;
		}
		add_additional(q, host, place.node, A, role);
		add_additional(q, host, place.node, AAAA, role);
		if (type == SVCB || type == HTTPS)
			add_additional(q, host, place.node, type, role);
	}
}

/* Into job->answer. `name` is within the zone. */
void resolve(struct hp_job *job, struct name name, u16 type, bool dnssec)
{
	struct answer *reply = &job->answer;
	const struct view *view = job->view;
	struct name asked[MAX_CHAIN];
	struct query q;

	q.job = job, q.reply = reply, q.type = type, q.authority_count = 0, q.hosts = 0, q.cut.wire = 0;
	q.dnssec = dnssec && view->is_signed;
	q.proves = q.dnssec && view->chain != NO_CHAIN;
	reply->rcode = view->soa ? 0 : SERVFAIL;
	reply->outcome = view->soa ? HP_OUTCOME_ANSWER : HP_OUTCOME_SERVFAIL;
	reply->is_authoritative = view->soa;
	reply->is_too_long = false;
	reply->count = reply->answers = reply->steps = reply->name_count = 0;
	for (bool goes_on = view->soa; goes_on;) {
		asked[reply->steps] = name;
		name = step(&q, name, &reply->visited[reply->steps++]);
		goes_on = name.wire && reply->steps < MAX_CHAIN && is_within(name, view->origin);
		for (u32 i = 0; goes_on && i < reply->steps; i++)
			goes_on = !same_name(name, asked[i]);
	}
	for (enum role rank = NEGATIVE_SOA; q.authority_count && rank <= QUERY_PROOF; rank++)
		for (u32 i = 0; i < q.authority_count; i++)
			if (q.authority[i].role == rank || (q.authority[i].role == DATA && rank == NEGATIVE_SOA))
				add_item(reply, q.authority[i]);
	if (!q.hosts)
		return;
	if (q.hosts->count > HP_MAX_BODY / SMALLEST_RECORD) {
		reply->is_too_long = true;
		return;
	}
	/* Glue inside the cut comes first and must fit (RFC 9471); the rest is optional. */
	if (q.cut.wire)
		add_hosts(&q, DATA);
	add_hosts(&q, OPTIONAL);
}
