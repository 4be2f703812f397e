/* A whole small zone in one call. A host has thousands, and Python's share was most of the time. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

#include "buffer.h"
#include "table.h"
#include "words.h"

#define MOST_BYTES (1 << 20) /* with its includes; about 10 ms */
#define MOST_INCLUDES 15     /* which also ends a cycle */

struct reading {
	struct hp_scan *scan;
	s64 bytes_left;
	u32 includes;
};

/* Opening a pipe would disturb its writer, so the file is looked at first. */
static bool load(struct reading *reading, const char *path, struct hp_buffer *text)
{
	struct stat status;

	if (stat(path, &status) || !S_ISREG(status.st_mode) ||
	    (reading->bytes_left -= status.st_size) < 0 || !buffer_room(text, status.st_size + 1))
		return false;
	int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);

	if (fd < 0)
		return false;
	s64 size = read(fd, text->data, status.st_size + 1);

	close(fd);
	if (size != status.st_size || memchr(text->data, 0, size))
		return false;
	text->data[size] = '\n';
	text->used = size + 1;
	return true;
}

/* As encoding.with_line_feeds does. */
static void drop_returns(struct hp_buffer *text)
{
	u8 *out = memchr(text->data, '\r', text->used), *end = text->data + text->used;

	if (!out)
		return;
	for (const u8 *at = out; at < end; at++)
		if (*at != '\r' || at[1] != '\n')
			*out++ = *at == '\r' ? '\n' : *at;
	text->used = out - text->data;
}

static bool read_file(struct reading *reading, const char *path);

static bool include(struct reading *reading, const char *outer_path, struct words *words)
{
	struct hp_scan *scan = reading->scan;
	struct hp_origin outer_origin = scan->origin;
	struct hp_key outer_owner = scan->owner;
	u32 source = scan->source, line = scan->line;
	char path[PATH_MAX];

	next_word(words);
	if (!words->more || words->word.quoted || !spells(&words->word, "$include"))
		return false;
	next_word(words);
	struct word file = words->word;
	const char *slash = strrchr(outer_path, '/');
	u32 folder = slash && *file.text != '/' ? slash + 1 - outer_path : 0;

	if (!words->more || file.joined || folder + file.length >= sizeof(path) ||
	    ++reading->includes > MOST_INCLUDES)
		return false;
	memcpy(path, outer_path, folder);
	memcpy(path + folder, file.text, file.length);
	path[folder + file.length] = 0;
	next_word(words);
	if (words->more) {
		s32 length = read_name(&words->word, &outer_origin, scan->origin.wire);

		if (length < 0 || words->word.quoted || words->word.joined)
			return false;
		scan->origin.length = length;
		next_word(words);
	}
	scan->source = reading->includes;
	if (words->more || words->broken || !buffer_add(&scan->includes, path, strlen(path) + 1) ||
	    !read_file(reading, path))
		return false;
	scan->origin = outer_origin;
	scan->owner = outer_owner;
	scan->source = source;
	scan->line = line + words->lines;
	return true;
}

static bool read_text(struct reading *reading, const char *path, struct hp_buffer *text)
{
	u64 at = text->used > 3 && !memcmp(text->data, "\xef\xbb\xbf", 3) ? 3 : 0;

	drop_returns(text);
	reading->scan->line = 1;
	while ((at = hp_scan_text(reading->scan, text->data, at, text->used)) < text->used) {
		struct words words = { .at = text->data + at, .end = text->data + text->used };

		if (*words.at != '$' || !include(reading, path, &words))
			return false;
		at = words.at - text->data;
	}
	return true;
}

static bool read_file(struct reading *reading, const char *path)
{
	struct hp_buffer text = { 0 };
	bool done = load(reading, path, &text) && read_text(reading, path, &text);

	hp_buffer_free(&text);
	return done;
}

enum hp_reading hp_read_small_file(struct hp_scan *scan, const u8 *path, const u8 *origin,
				   u32 origin_length)
{
	struct reading reading = { scan, MOST_BYTES, 0 };
	const struct hp_key *apex = &scan->apex;
	enum hp_packing packing;
	u8 key[HP_MAX_KEY];

	hp_scan_start(scan, origin, origin_length);
	if (!read_file(&reading, (const char *)path) || apex->length < 0 ||
	    (origin_length &&
	     compare_keys(key, key_of_name(origin, key), apex->bytes, apex->length)))
		return HP_READING_LEFT;
	scan->origin.length = name_of_key(apex->bytes, apex->length, scan->origin.wire);
	do
		packing = hp_spool_pack(&scan->spool, apex->bytes, apex->length);
	while (packing == HP_PACKING_MORE);
	if (packing != HP_PACKING_DONE)
		return HP_READING_LEFT;
	return scan->note_count || scan->spool.findings.used || reading.includes
		       ? HP_READING_REMARKABLE
		       : HP_READING_PLAIN;
}
