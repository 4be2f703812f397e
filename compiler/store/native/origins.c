/* The zones that a store holds: each one's row, which encloses which, and their deadlines. */
#include "store.h"

static u32 *slot_of(const struct hp_store *store, struct name origin)
{
	for (u32 at = hash_bytes(origin.wire, origin.length, store->seed) >> 32;; at++) {
		u32 *slot = &store->origin_slots[at & store->origin_mask];
		const struct origin *known;

		if (!*slot)
			return slot;
		known = &store->origins.items[*slot - 1];
		if (same_name(origin, (struct name){ store->origin_names.items + known->name_at, known->length }))
			return slot;
	}
}

u32 find_row(const struct hp_store *store, struct name origin)
{
	return *slot_of(store, origin) - 1;
}

u32 claim_row(struct hp_store *store, struct name origin, u32 *failure)
{
	u32 *slot = slot_of(store, origin);

	if (*slot)
		return *slot - 1;
	if (store->origins.count == store->row_capacity) {
		*failure = HP_FAILURE_NO_ROWS;
		return NO_ROW;
	}
	if (!make_room(store->origins, 1) || !make_room(store->origin_names, origin.length)) {
		*failure = HP_FAILURE_MEMORY;
		return NO_ROW;
	}
	store->origins.items[store->origins.count] =
		(struct origin){ .name_at = store->origin_names.count, .length = origin.length };
	memcpy(store->origin_names.items + store->origin_names.count, origin.wire, origin.length);
	store->origin_names.count += origin.length;
	return (*slot = ++store->origins.count) - 1;
}

/* Of the held zone with the longest origin that `name` is within. The root's parent is in none. */
u32 enclosing_row(const struct hp_store *store, struct name name)
{
	for (; name.length; name = parent_of(name)) {
		u32 row = find_row(store, name);

		if (row != NO_ROW && store->origins.items[row].is_held)
			return row;
	}
	return NO_ROW;
}

static void set_earliest(struct hp_store *store, u32 when)
{
	__atomic_store_n(&index_at(store, store->master)->deadline, when, __ATOMIC_RELEASE);
	__atomic_store_n(&index_at(store, store->shadow)->deadline, when, __ATOMIC_RELEASE);
}

/*
 * None is earlier than `bound`. Many zones may share it and be put off one by one, so the search
 * starts beside the last and ends at the next.
 */
static u32 find_earliest(const struct hp_store *store, u32 row, u32 bound)
{
	const struct hp_zone_row *rows = rows_of(store, index_at(store, store->master));
	u32 earliest = 0;

	for (u64 left = store->origins.count; left && earliest != bound; left--) {
		row = row + 1 < store->origins.count ? row + 1 : 0;
		if (rows[row].deadline - 1 < earliest - 1)
			earliest = rows[row].deadline;
	}
	return earliest;
}

void hp_store_set_deadline(struct hp_store *store, const u8 *origin, u32 when)
{
	struct hp_zone_row *rows[2];
	u32 row, before, earliest, failure;

	pthread_mutex_lock(&store->lock);
	rows[0] = rows_of(store, index_at(store, store->master));
	rows[1] = rows_of(store, index_at(store, store->shadow));
	earliest = index_at(store, store->master)->deadline;
	/* With no row left, the zone can only come with a new store, which is told again. */
	if ((row = claim_row(store, (struct name){ origin, name_length(origin) }, &failure)) != NO_ROW) {
		before = rows[0][row].deadline;
		for (int i = 0; i < 2; i++)
			__atomic_store_n(&rows[i][row].deadline, when, __ATOMIC_RELEASE);
		/* Less one, no deadline is the latest of all. */
		if (when - 1 < earliest - 1) {
			set_earliest(store, when);
		} else if (before == earliest && when != before) {
			set_earliest(store, find_earliest(store, row, before));
		}
	}
	pthread_mutex_unlock(&store->lock);
}
