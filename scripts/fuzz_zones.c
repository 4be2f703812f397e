/* Runs the zone reader's and writer's C under the sanitizers, for fuzz_zones.py.
 *
 * Standard input holds texts, each behind a u32 length. Every buffer is a heap block of exactly
 * the size that the C is promised, so that one byte too many is caught.
 */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "text_api.h"

static const u8 ORIGIN[] = "\7example\3org", APEX[] = "org\0example";

static void check_and_write(const struct hp_buffer *rows, const struct hp_buffer *offsets,
			    bool hashed)
{
	if (!rows->used)
		return;
	struct hp_run run = { rows->data, (u32 *)offsets->data, offsets->used / 4 - 1 };
	struct hp_table table = { { run }, 1 };
	struct hp_run_rules rules = { .apex = APEX, .apex_length = sizeof(APEX), .hashed = hashed };
	struct hp_writing writing = { 0 };

	assert(!hp_run_check(&run, rows->used, &rules));
	while (writing.next.length >= 0) {
		assert(hp_write_rows(&writing, &table, 1));
		hp_buffer_free(&writing.text);
	}
}

static u64 scan_in_memory(const u8 *text, u32 length)
{
	struct hp_scan scan = { 0 };
	struct hp_spool *spool = &scan.spool;

	hp_scan_start(&scan, ORIGIN, sizeof(ORIGIN));
	for (u64 at = 0; at < length;) {
		at = hp_scan_text(&scan, text, at, length);
		const u8 *line_end = memchr(text + at, '\n', length - at);

		at = line_end ? line_end + 1 - text : length;
	}
	while (hp_spool_pack(spool, APEX, sizeof(APEX)) == HP_PACKING_MORE)
		;
	hp_spool_nearest(spool, APEX, sizeof(APEX), 2);
	check_and_write(&spool->names, &spool->name_offsets, false);
	check_and_write(&spool->hashed, &spool->hashed_offsets, true);
	hp_scan_free(&scan);
	return spool->count;
}

static void scan_as_a_file(const u8 *text, u32 length)
{
	struct hp_scan scan = { 0 };
	FILE *file = fopen("main", "w");

	assert(file && fwrite(text, 1, length, file) == length && !fclose(file));
	hp_read_small_file(&scan, (const u8 *)"main", ORIGIN, sizeof(ORIGIN));
	hp_scan_free(&scan);
	remove("main");
}

int main(void)
{
	u64 records = 0;

	for (u32 length; fread(&length, 4, 1, stdin) == 1;) {
		u8 *text = malloc(length);

		assert(fread(text, 1, length, stdin) == length);
		records += scan_in_memory(text, length);
		scan_as_a_file(text, length);
		free(text);
	}
	printf("%llu\n", records);
	return 0;
}
