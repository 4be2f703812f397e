/* What differs between two versions of a zone. */
#include "change_api.h"
#include "node.h"
#include "wire.h"

static void put_record(struct hp_records_out *out, const u8 *name, u32 length, const struct member *member)
{
	if (member->kind >> 16 == SOA)
		return;
	if (out->data) {
		u8 *fields = (u8 *)memcpy(out->data + out->size, name, length) + length;

		AT32(fields) = swap32((member->kind & 0xffff0000) | CLASS_IN);
		AT32(fields + 4) = swap32(member->ttl);
		AT16(fields + 8) = swap16(member->length);
		memcpy(fields + 10, member->data, member->length);
	}
	out->size += length + 10 + member->length;
}

void hp_changed_records(const struct hp_table *before, const struct hp_table *after, u64 most,
			struct hp_records_out *removed, struct hp_records_out *added)
{
	struct differences walk;
	struct row old_row, new_row;

	differences_start(&walk, before, after);
	while (removed->size + added->size <= most && differences_next(&walk, &old_row, &new_row)) {
		struct members olds = members_of(&old_row), news = members_of(&new_row);
		const struct member *old = next_member(&olds), *new = next_member(&news);
		u8 name[255];
		u32 length = name_of_key(new_row.key, new_row.key_length, name);

		while (old || new) {
			int order = !old ? 1 : !new ? -1 : compare_members(old, new);
			bool changed = order || old->ttl != new->ttl;

			if (order <= 0) {
				if (changed)
					put_record(removed, name, length, old);
				old = next_member(&olds);
			}
			if (order >= 0) {
				if (changed)
					put_record(added, name, length, new);
				new = next_member(&news);
			}
		}
	}
}

void hp_changed_rows(const struct hp_table *before, const struct hp_table *after, struct hp_new_run *out)
{
	struct differences walk;
	struct row old, new;

	out->size = out->rows = 0;
	for (differences_start(&walk, before, after); differences_next(&walk, &old, &new); out->rows++) {
		u64 size = new.end - new.key;

		if (out->data) {
			AT16(out->data + out->size) = new.key_length;
			memcpy(out->data + out->size + 2, new.key, size);
			out->offsets[out->rows + 1] = out->size + 2 + size;
		}
		out->size += 2 + size;
	}
}

/* RFC 4035 section 2.5 lets only DNSSEC's records stand beside a CNAME. */
static bool has_conflict(const struct row *row)
{
	struct members walk = members_of(row);
	bool alias = false, other = false;

	for (const struct member *member; (member = next_member(&walk));) {
		u32 type = member->kind >> 16;

		if (walk.left && (type == CNAME || type == DNAME))
			return true;
		alias |= type == CNAME;
		other |= type != CNAME && type != RRSIG && type != NSEC && type != KEY;
	}
	return alias && other;
}

u32 hp_changed_conflicts(const struct hp_table *before, const struct hp_table *after, u8 *out, u32 slots)
{
	struct differences walk;
	struct row old, new;
	u32 found = 0;

	differences_start(&walk, before, after);
	while (found < slots && differences_next(&walk, &old, &new))
		if (has_conflict(&new))
			name_of_key(new.key, new.key_length, out + 256 * found++);
	return found;
}
