/* What differs between two versions of a zone. */
#pragma once
#include "table_api.h"

/* Where uncompressed records are written. With no `data` they are only measured. */
struct hp_records_out {
	u8 *data;
	u64 size;
};

/* Adds to each list the records, SOA aside, that one table has and the other lacks. A record
 * whose TTL has changed is in both. Gives up once they are over `most` bytes together.
 */
void hp_changed_records(const struct hp_table *before, const struct hp_table *after, u64 most,
			struct hp_records_out *removed, struct hp_records_out *added);

/* The rows that make `after` of `before`. */
void hp_changed_rows(const struct hp_table *before, const struct hp_table *after,
		     struct hp_new_run *out);

/* Of the names that differ, writes those with a CNAME beside other data, or with several CNAME
 * or DNAME records, into slots of 256 bytes. Returns how many.
 */
u32 hp_changed_conflicts(const struct hp_table *before, const struct hp_table *after, u8 *out,
			 u32 slots);
