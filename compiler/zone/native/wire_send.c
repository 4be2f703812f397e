/* Writing a transfer's messages. */
#include "compress.h"
#include "table.h"
#include "wire.h"

struct writer {
	struct compressor compressor;
	struct hp_sending *sending;
	u32 records; /* in this message */
	u32 room; /* for all but its OPT */
};

/* Whether the record written from `start` on stays. Names beyond a pointer's reach cannot be
 * pointed at, so a message goes on there only with owners that it has already spelt, such as glue.
 */
static bool keep(struct writer *writer, u32 start)
{
	struct compressor *c = &writer->compressor;
	u32 reach = c->message[start] >= POINTER_MARK >> 8 ? 2 * POINTER_REACH : POINTER_REACH;
	/* Some clients misread a first message that has nothing but the SOA record. */
	bool needed = writer->records < (writer->sending->begun ? 1 : 2);

	if (c->used > writer->room || (c->used > reach && !needed)) {
		c->used = start;
		return false;
	}
	writer->records++;
	return true;
}

/* Each returns false when the message is full. */
static bool send_row(struct writer *writer, const struct row *row)
{
	struct compressor *c = &writer->compressor;
	struct hp_sending *s = writer->sending;
	u8 name[255];
	u32 length = name_of_key(row->key, row->key_length, name), owner = 0;

	for (const u8 *set; (set = row->node + s->set) < row->end; s->set = s->at, s->sent = 0) {
		if (!s->sent)
			s->at = s->set + SET_HEAD_SIZE;
		for (; s->sent < AT16(set + 8); s->sent++, s->at += 2 + AT16(row->node + s->at)) {
			const u8 *record = row->node + s->at;
			u32 start = c->used;

			if (AT16(set) == SOA)
				continue;
			if (owner) {
				put_pointer(c, owner);
			} else {
				compress_name(c, name, length);
				if (c->message[start] >= POINTER_MARK >> 8)
					owner = swap16(AT16(c->message + start)) ^ POINTER_MARK;
				else if (length > 1 && start < POINTER_REACH)
					owner = start;
			}
			compress_data(c, AT16(set), AT32(set + 4), record + 2, AT16(record));
			if (!keep(writer, start))
				return false;
		}
	}
	s->set = 0;
	return true;
}

static bool send_table(struct writer *writer, const struct hp_table *table)
{
	struct cursor cursor = { .runs = table->runs, .count = table->count };
	u32 *sent = writer->sending->rows;
	struct row row;

	memcpy(cursor.at, sent, sizeof(cursor.at));
	for (; table_next(&cursor, &row); memcpy(sent, cursor.at, sizeof(cursor.at)))
		if (!send_row(writer, &row))
			return false;
	memset(sent, 0, sizeof(cursor.at));
	return true;
}

/* They may come from a journal, so they are checked. */
static bool send_records(struct writer *writer, const struct hp_part *part, bool *malformed)
{
	struct compressor *c = &writer->compressor;
	u8 data[0xffff + HP_MAX_GROWTH];
	struct hp_wire_record record;

	for (u32 *at = &writer->sending->at; *at < part->size; *at = record.end) {
		u32 start = c->used;

		if (hp_record_read(part->records, part->size, *at, &record, data) || record.rclass != CLASS_IN) {
			*malformed = true;
			return false;
		}
		compress_name(c, record.name, record.name_length);
		compress_data(c, record.type, record.ttl, data, record.length);
		if (!keep(writer, start))
			return false;
	}
	return true;
}

static enum hp_sent fill_message(struct writer *writer)
{
	struct hp_sending *s = writer->sending;
	bool malformed = false;

	for (; s->part < s->part_count; s->part++, s->at = 0) {
		const struct hp_part *part = s->parts + s->part;

		if (!(part->table ? send_table(writer, part->table) : send_records(writer, part, &malformed)))
			return malformed ? HP_SENT_MALFORMED : writer->records ? HP_SENT_SOME : HP_SENT_TOO_LARGE;
	}
	return HP_SENT_ALL;
}

enum hp_sent hp_send(struct hp_sending *s, u8 *out, u32 size)
{
	const u8 *question = s->empty + MESSAGE_HEADER;
	u32 length = name_length(question), head = MESSAGE_HEADER + length + 4, opt = s->empty_size - head;
	struct writer writer = { .sending = s, .room = s->room > opt ? s->room - opt : 0 };
	struct compressor *c = &writer.compressor;
	enum hp_sent sent = HP_SENT_SOME;

	for (s->used = 0; sent == HP_SENT_SOME && size - s->used >= HP_SEND_ROOM; s->begun = true) {
		c->message = memcpy(out + s->used + 2, s->empty, head);
		compress_start(c, question, length);
		writer.records = 0;
		sent = fill_message(&writer);
		if (!writer.records)
			break;
		AT16(c->message + 6) = swap16(writer.records);
		memcpy(c->message + c->used, s->empty + head, opt);
		AT16(out + s->used) = swap16(c->used + opt);
		s->used += 2 + c->used + opt;
	}
	return sent;
}
