/* Filling, searching and freeing a spool. */
#include "spool.h"

bool hp_spool_add(struct hp_spool *spool, const u8 *key, u32 key_length,
		  const struct hp_spooled *record, const u8 *rdata)
{
	struct hp_buffer *records = &spool->records;
	u8 *out = buffer_room(records,
			      sizeof(struct owner) + key_length + sizeof(*record) + record->length);

	if (!out)
		return false;
	struct owner *owner = (struct owner *)(records->data + spool->last_owner);

	if (!spool->owners || !has_key(owner, key, key_length)) {
		owner = (struct owner *)out;
		*owner = (struct owner){ 0, key_length };
		memcpy(owner->key, key, key_length);
		out = owner->key + key_length;
		spool->last_owner = records->used;
		spool->owners++;
	}
	memcpy(out, record, sizeof(*record));
	memcpy(out + sizeof(*record), rdata, record->length);
	records->used = out + sizeof(*record) + record->length - records->data;
	owner->count++;
	spool->count++;
	return true;
}

const struct hp_spooled *hp_spool_nearest(const struct hp_spool *spool, const u8 *key,
					  u32 key_length, u16 type)
{
	const struct item *items = (const struct item *)spool->items.data;
	const struct hp_spooled *best = 0;
	u32 low = 0;

	for (u32 high = spool->owners; low < high;) {
		u32 middle = low + (high - low) / 2;
		const struct owner *owner = items[middle].owner;

		if (compare_keys(owner->key, owner->key_length, key, key_length) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	if (low == spool->owners || !is_under(items[low].owner, key, key_length))
		return 0;
	for (const struct owner *name = items[low].owner;
	     low < spool->owners && has_key(items[low].owner, name->key, name->key_length); low++) {
		const struct hp_spooled *record = first_record(items[low].owner);

		for (u32 left = items[low].owner->count; left; left--, record = next_record(record))
			if (!best ||
			    ((record->type == type) == (best->type == type) ? record < best
									    : record->type == type))
				best = record;
	}
	return best;
}

void hp_spool_drop_records(struct hp_spool *spool)
{
	hp_buffer_free(&spool->records);
	hp_buffer_free(&spool->items);
	hp_buffer_free(&spool->ranges);
	hp_buffer_free(&spool->node);
	hp_buffer_free(&spool->findings);
	spool->owners = spool->listed = spool->packed = 0;
}

void hp_spool_free(struct hp_spool *spool)
{
	hp_spool_drop_records(spool);
	hp_buffer_free(&spool->names);
	hp_buffer_free(&spool->name_offsets);
	hp_buffer_free(&spool->hashed);
	hp_buffer_free(&spool->hashed_offsets);
}
