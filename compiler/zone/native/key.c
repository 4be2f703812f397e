/* Names to sort keys and back. name.sort_key explains the form. */
#include "table.h"

u32 key_of_name(const u8 *wire, u8 *key)
{
	u8 starts[128], *out = key;
	u32 labels = 0;

	for (u32 at = 0; wire[at]; at += wire[at] + 1)
		starts[labels++] = at;
	while (labels--) {
		const u8 *label = wire + starts[labels];

		for (u32 at = 1, length = *label; at <= length; at++) {
			u8 byte = label[at];

			if (unlikely(byte < 2)) {
				*out++ = 1;
				byte++;
			}
			*out++ = byte | ((u8)(byte - 'A') < 26) << 5;
		}
		*out++ = 0;
	}
	return out - key;
}

u32 name_of_key(const u8 *key, u32 length, u8 *wire)
{
	u8 *out = wire;

	while (length) {
		u32 end = --length;
		u8 *label = out++;

		while (length && key[length - 1])
			length--;
		for (u32 at = length; at < end; at++)
			*out++ = likely(key[at] != 1) ? key[at] : key[++at] - 1;
		*label = out - label - 1;
	}
	*out++ = 0;
	return out - wire;
}
