/* Bisection in a table.Table. In Python it was a tenth of the time to compile a signed zone. */
#include <string.h>
#include "types.h"

/* The first row whose key is not less than `key`. */
u32 hp_table_row(const u8 *data, const u32 *offsets, u32 rows, const u8 *key, u32 length)
{
	u32 low = 0;

	while (low < rows) {
		u32 middle = low + (rows - low) / 2;
		const u8 *entry = data + offsets[middle];
		u32 stored = AT16(entry);
		int order = memcmp(entry + 2, key, stored < length ? stored : length);

		if (order < 0 || (!order && stored < length))
			low = middle + 1;
		else
			rows = middle;
	}
	return low;
}
