/* Damaged transfers and journal runs through every native reader, built with sanitizers.
 *
 * Usage: fuzz_wire SEEDS ROUNDS SEED. SEEDS holds messages, each after a u16 size, for the zone
 * "example."; the first is the whole of the version that the others change. Whatever is accepted
 * must pass the check for runs, and survive a trip through AXFR and through IXFR.
 */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "change_api.h"
#include "edit.h"

#define APEX "example"
#define MAX_SEEDS 16
#define SOA_TO(serial) "\7example\0\0\6\0\1\0\0\0\1\0\26\0\0\0\0\0" serial "\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0"

struct bytes {
	u8 *data;
	u32 size;
};

struct version {
	struct hp_edit edit; /* owns the newest runs */
	struct hp_table tables[HP_WHICH_COUNT];
};

static const struct version nothing;
static const u8 opening[] = SOA_TO("\1"), closing[] = SOA_TO("\2");
static u64 state;

static u32 below(u32 limit)
{
	state = state * 6364136223846793005 + 1442695040888963407;
	return (state >> 33) % limit;
}

/* Of exactly that size, so that reading one byte more is caught. */
static struct bytes copy_of(const void *data, u32 size)
{
	return (struct bytes){ memcpy(malloc(size), data, size), size };
}

static struct bytes damaged(struct bytes from, bool may_resize)
{
	static const u8 telling[] = { 0, 1, 2, 5, 6, 15, 35, 39, 41, 46, 50, 63, 64, 'A', 192, 250, 255 };
	u8 data[from.size + 200];
	u32 size = from.size;

	memcpy(data, from.data, size);
	for (u32 left = 1 + below(2) * below(4); left && size > 40; left--) {
		u32 length = 1 + below(30), at = below(size - length), other = below(size - length);

		switch (below(may_resize ? 8 : 5)) {
		case 0: data[at] = below(256); break;
		case 1: data[at] = telling[below(sizeof(telling))]; break;
		case 2: data[at + length] += below(5) - 2; break;
		case 3: AT16(data + at) = swap16(0xc000 | other); break;
		case 4: memmove(data + at, data + other, length); break;
		case 5: memmove(data + at, data + at + length, (size -= length) - at); break;
		case 6: memmove(data + at + length, data + at, size - at), size += length; break;
		case 7: size = at + length; break;
		}
	}
	return copy_of(data, size);
}

static bool is_sound(const struct hp_run *run, u64 size, u32 which, bool tombstones)
{
	struct hp_run_rules rules = { (const u8 *)APEX, sizeof(APEX), which == HP_WHICH_HASHED,
				      tombstones, which == HP_WHICH_TTLS };

	return !hp_run_check(run, size, &rules);
}

static void begin(struct version *next, const struct version *base, s64 goal)
{
	next->edit = (struct hp_edit){ .apex = (const u8 *)APEX, .apex_length = sizeof(APEX), .serial = 1,
				       .goal = goal, .deleting = base == &nothing };
	memcpy(next->edit.base, base->tables, sizeof(base->tables));
}

static enum hp_editing feed(struct version *next, const u8 *wire, u32 size, u32 at, u32 count)
{
	next->edit.at = at;
	next->edit.left = count;
	return hp_edit_read(&next->edit, wire, size);
}

static bool finish(struct version *next)
{
	struct hp_edit *edit = &next->edit;
	enum hp_editing stop;

	while ((stop = hp_edit_apply(edit)) == HP_EDITING_MORE)
		;
	for (u32 which = 0; which < HP_WHICH_COUNT && !stop; which++) {
		struct hp_table *table = next->tables + which, *base = edit->base + which;
		struct hp_run run = { edit->data[which].data, (u32 *)edit->offsets[which].data,
				      edit->offsets[which].used / 4 - 1 };

		table->count = 0;
		if (edit->data[which].used) {
			assert(is_sound(&run, edit->data[which].used, which, base->count));
			table->runs[table->count++] = run;
		}
		for (u32 older = 0; older < base->count; older++)
			table->runs[table->count++] = base->runs[older];
	}
	return !stop;
}

static bool receive(struct version *next, const struct version *base, struct bytes message)
{
	struct hp_outline outline;

	begin(next, base, base == &nothing ? 1 : 3);
	hp_message_outline(message.data, message.size, &outline);
	if (!outline.question_end)
		return false;
	enum hp_editing stop = feed(next, message.data, message.size, outline.question_end, ~0u);

	return (!stop || stop == HP_EDITING_CLOSING) && finish(next);
}

/* Whether they hold the same records, SOA aside. */
static bool agree(const struct version *a, const struct version *b)
{
	struct hp_records_out removed = { 0 }, added = { 0 };

	for (u32 which = 0; which < HP_WHICH_TTLS; which++)
		hp_changed_records(a->tables + which, b->tables + which, ~0ULL, &removed, &added);
	return !removed.size && !added.size;
}

static enum hp_sent send_to(struct version *next, const struct hp_part *parts, u32 count)
{
	static const u8 empty[] = "\0\0\x84\0\0\1\0\0\0\0\0\0\7example\0\0\xfc\0\1";
	static u8 out[HP_SEND_ROOM];
	struct hp_sending sending = { .parts = parts, .part_count = count, .empty = empty,
				      .empty_size = sizeof(empty) - 1, .room = 300 << below(8) };
	struct hp_outline outline;
	enum hp_sent sent;

	do {
		sent = hp_send(&sending, out, sizeof(out));
		if (!sending.used)
			break;
		assert(sending.used - 2 <= sending.room);
		assert(!hp_message_outline(out + 2, sending.used - 2, &outline));
		if (next && feed(next, out + 2, sending.used - 2, outline.question_end, ~0u)) {
			struct hp_wire_record record;

			/* A run may hold any bytes as NXT, but a transfer may not. */
			assert(!read_record_head(out + 2, sending.used - 2, next->edit.at, &record));
			assert(record.type == NXT);
			return HP_SENT_MALFORMED;
		}
	} while (sent == HP_SENT_SOME);
	return sent;
}

static void pass_on(const struct version *held, const struct version *version, bool is_exact)
{
	const struct hp_table *tables = version->tables;
	struct hp_records_out removed = { 0 }, added = { 0 };
	struct version next, served = *held;
	u8 names[4 * 256];

	hp_changed_conflicts(held->tables, tables, names, 4);
	for (u32 pass = 0; pass < 2; pass++) {
		if (pass) {
			removed = (struct hp_records_out){ malloc(removed.size), 0 };
			added = (struct hp_records_out){ malloc(added.size), 0 };
		}
		for (u32 which = 0; which < HP_WHICH_TTLS; which++)
			hp_changed_records(held->tables + which, tables + which, ~0ULL, &removed, &added);
	}
	struct hp_part whole[] = { { 0, opening, sizeof(opening) }, { tables, 0, 0 }, { tables + 1, 0, 0 } };
	struct hp_part step[] = { whole[0], { 0, removed.data, removed.size },
				  { 0, closing, sizeof(closing) }, { 0, added.data, added.size } };

	begin(&next, &nothing, -1);
	if (send_to(&next, whole, 3) == HP_SENT_ALL)
		assert((finish(&next) && agree(&next, version)) || !is_exact);
	hp_edit_free(&next.edit);
	served.tables[HP_WHICH_TTLS].count = 0;
	begin(&next, &served, -1);
	if (send_to(&next, step, 4) == HP_SENT_ALL)
		assert((finish(&next) && agree(&next, version)) || !is_exact);
	hp_edit_free(&next.edit);
	free(removed.data);
	free(added.data);
}

/* As a journal could have it. Such a set may hold one record in two spellings. */
static bool try_run(const struct version *held, struct bytes change)
{
	u32 which = below(HP_WHICH_COUNT);
	const struct hp_run *good = held->tables[which].runs;
	struct bytes data = { (u8 *)good->data, good->offsets[good->rows] };
	struct bytes offsets = copy_of(good->offsets, 4 * good->rows + 4);
	struct version forged = *held, next;

	data = damaged(data, !below(4));
	if (!below(4))
		AT32(offsets.data + 4 * below(good->rows + 1)) += below(2) ? below(9) - 4 : state;
	if (below(2))
		AT32(offsets.data + 4 * good->rows) = data.size;
	forged.tables[which].runs[0] = (struct hp_run){ data.data, (u32 *)offsets.data, good->rows };
	bool sound = is_sound(forged.tables[which].runs, data.size, which, false);

	if (sound) {
		pass_on(held, &forged, false);
		receive(&next, &forged, change);
		hp_edit_free(&next.edit);
	}
	free(data.data);
	free(offsets.data);
	return sound;
}

int main(int count, char **arguments)
{
	static u8 file[1 << 18];
	assert(count == 4);
	FILE *stream = fopen(arguments[1], "rb");
	u32 size = fread(file, 1, sizeof(file), stream), seed_count = 0, transfers = 0, runs = 0;
	struct bytes seeds[MAX_SEEDS];
	struct version held, next;

	for (u32 at = 0; at < size; at += 2 + seeds[seed_count++].size)
		seeds[seed_count] = (struct bytes){ file + at + 2, AT16(file + at) };
	assert(receive(&held, &nothing, seeds[0]) && held.tables[HP_WHICH_TTLS].count);
	state = atoll(arguments[3]);
	for (u64 left = atoll(arguments[2]); left; left--) {
		u32 which = below(seed_count);
		struct bytes message = damaged(seeds[which], true);

		if (receive(&next, which ? &held : &nothing, message)) {
			pass_on(&held, &next, true);
			transfers++;
		}
		hp_edit_free(&next.edit);
		send_to(0, &(struct hp_part){ 0, message.data + below(2) * message.size / 2, message.size / 2 }, 1);
		free(message.data);
		runs += try_run(&held, seeds[1 + below(seed_count - 1)]);
	}
	hp_edit_free(&held.edit);
	fclose(stream);
	printf("%u %u\n", transfers, runs);
	return 0;
}
