/* Making a version of a zone from another, and the records of a transfer or a journal. */
#pragma once
#include "spool_api.h"
#include "table_api.h"

enum hp_which { HP_WHICH_NAMES, HP_WHICH_HASHED, HP_WHICH_TTLS, HP_WHICH_COUNT };

enum hp_editing {
	HP_EDITING_DONE,
	HP_EDITING_MORE,
	HP_EDITING_NO_MEMORY,
	HP_EDITING_TOO_LARGE, /* a table */
	/* Reading stopped before a record. */
	HP_EDITING_CLOSING,
	HP_EDITING_BAD_RECORD,
	HP_EDITING_WRONG_SERIAL,
	/* Applying stopped at the set that `name` and `type` give. */
	HP_EDITING_ABSENT,
	HP_EDITING_TOO_MANY,
};

/* A whole zone is one step, with no deletions, from tables that have no runs. */
struct hp_edit {
	struct hp_table base[HP_WHICH_COUNT];
	const u8 *apex; /* the origin's sort key */
	u32 apex_length;
	u32 serial; /* the one reached */
	s64 goal; /* the serial after whose step a SOA record closes the transfer, or -1 */
	bool deleting;
	u32 at, left; /* the next record to read, and how many at most */
	/* The rest starts as zeros. */
	u64 size; /* of the records read, with names expanded */
	struct hp_spool spool;
	struct hp_buffer data[HP_WHICH_COUNT], offsets[HP_WHICH_COUNT]; /* runs to stack on `base` */
	u16 type;
	u8 name[256];
};

/* Reads records in IXFR's order, and ignores those outside the zone. Nothing is trusted. */
enum hp_editing hp_edit_read(struct hp_edit *edit, const u8 *wire, u32 size);

/* Works for some milliseconds on the runs. Once it is done, the spool has been freed. */
enum hp_editing hp_edit_apply(struct hp_edit *edit);

void hp_edit_free(struct hp_edit *edit);
