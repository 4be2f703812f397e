/*
 * What each record was made from, so that a change finds the few that it touches. A fact is known
 * by a hash: a collision only has a record written again for nothing.
 */
#include "store.h"

u32 fact_of(const struct hp_store *store, u32 row, enum fact kind, const u8 *bytes, u32 length)
{
	return hash_word(hash_bytes(bytes, length, store->seed), (u64)row << 8 | kind, store->seed) >> 32;
}

/* Chains the dependences from `from` on, or all of them if the table of facts must grow. */
bool link_dependences(struct hp_store *store, u64 from)
{
	struct dependence *items = store->dependences.items;

	if (!store->facts || store->dependences.count > 8ULL * store->fact_mask) {
		u32 size = 1024, *facts;

		while (size < store->dependences.count / 4)
			size *= 2;
		if (!(facts = calloc(size, sizeof(*facts))))
			return false;
		free(store->facts);
		store->facts = facts;
		store->fact_mask = size - 1;
		from = 0;
	}
	for (; from < store->dependences.count; from++) {
		u32 *head = &store->facts[items[from].fact & store->fact_mask];

		if (items[from].ref) {
			items[from].next = *head;
			*head = from + 1;
		}
	}
	return true;
}

/* The zone's record for the name in the newest version, or 0. */
u32 current_record(const struct hp_store *store, u32 row, struct name name)
{
	const struct hp_index *index = newest_index(store);
	u32 ref = find_record(store, index, name);

	if (ref && row_of(record_at(store, ref)) != row)
		ref = record_at(store, ref)->marks & HP_RECORD_APEX ?
			      rows_of(store, index)[row_of(record_at(store, ref))].cut : 0;
	return ref && row_of(record_at(store, ref)) == row ? ref : 0;
}

/* The next record in service that depends on the fact, or 0. `after` starts at 0. */
u32 next_dependent(struct hp_store *store, u32 fact, u32 *after)
{
	struct dependence *items = store->dependences.items;
	u32 *link = *after ? &items[*after - 1].next : &store->facts[fact & store->fact_mask];

	while (*link) {
		struct dependence *each = &items[*link - 1];
		const struct hp_record *record = record_at(store, each->ref);

		if (each->fact != fact) {
			link = &each->next;
		} else if (current_record(store, row_of(record), name_of(record)) == each->ref) {
			*after = *link;
			return each->ref;
		} else {
			each->ref = 0;
			*link = each->next;
		}
	}
	return 0;
}
