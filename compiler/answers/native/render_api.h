/* Compressing the replies that Python makes. */
#pragma once
#include <stdbool.h>

#include "types.h"

/*
 * `records` are sound and uncompressed, and follow a question for `name`. `body` is as long as they
 * are, and ends[n] gets the length of the first n. Returns false when out of memory.
 */
QUICK bool hp_compress_reply(const u8 *name, const u8 *records, u32 length, u8 *body, u32 *ends);
