/* From the records of a transfer or a journal into a spool. */
#include "edit.h"

static enum hp_editing take_soa(struct hp_edit *edit, u32 serial)
{
	if (edit->deleting)
		edit->serial = serial;
	else if (edit->serial == edit->goal)
		return HP_EDITING_CLOSING;
	else if (edit->serial != serial)
		return HP_EDITING_WRONG_SERIAL;
	edit->deleting = !edit->deleting;
	return HP_EDITING_DONE;
}

enum hp_editing hp_edit_read(struct hp_edit *edit, const u8 *wire, u32 size)
{
	u8 data[0xffff + HP_MAX_GROWTH], key[HP_MAX_KEY];
	struct hp_wire_record record;

	for (; edit->left && edit->at < size; edit->left--, edit->at = record.end) {
		if (hp_record_read(wire, size, edit->at, &record, data) || record.rclass != CLASS_IN ||
		    is_meta_type(record.type))
			return HP_EDITING_BAD_RECORD;
		u32 length = key_of_name(record.name, key);
		bool within = length >= edit->apex_length && !memcmp(key, edit->apex, edit->apex_length);

		edit->size += record.name_length + 10 + record.length;
		if (record.type == SOA) {
			if (!within || length != edit->apex_length)
				return HP_EDITING_BAD_RECORD;
			enum hp_editing stop = take_soa(edit, swap32(AT32(data + record.length - 20)));

			if (stop)
				return stop;
			if (edit->deleting)
				continue; /* the new one replaces it */
		}
		struct hp_spooled head = { .ttl = record.ttl, .source = edit->deleting ? DELETED : ADDED,
					   .type = record.type, .length = record.length };

		if (within && !hp_spool_add(&edit->spool, key, length, &head, data))
			return HP_EDITING_NO_MEMORY;
	}
	return HP_EDITING_DONE;
}
