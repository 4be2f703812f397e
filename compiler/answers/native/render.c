#include <stdlib.h>

#include "compress.h"
#include "render_api.h"

bool hp_compress_reply(const u8 *name, const u8 *records, u32 length, u8 *body, u32 *ends)
{
	u32 start = MESSAGE_HEADER + name_length(name) + 4;
	struct compressor *c = calloc(1, sizeof(*c) + start + length);

	if (!c)
		return false;
	c->message = (u8 *)(c + 1);
	c->folds = true;
	compress_start(c, name, name_length(name));
	for (const u8 *at = records; at < records + length; *++ends = c->used - start) {
		const u8 *fixed = at + name_length(at);
		u32 size = swap16(AT16(fixed + 8));

		compress_name(c, at, fixed - at);
		compress_data(c, swap16(AT16(fixed)), swap32(AT32(fixed + 4)), fixed + 10, size);
		at = fixed + 10 + size;
	}
	memcpy(body, c->message + start, c->used - start);
	free(c);
	return true;
}
