/* One record of a message, read in two steps so that its data can go straight to its place. */
#pragma once
#include "wire_api.h"

enum { CLASS_IN = 1 };
enum { CNAME = 5, SOA = 6, KEY = 25, NXT = 30, DNAME = 39, OPT = 41, RRSIG = 46, NSEC = 47 };
enum { NSEC3 = 50, TSIG = 250 };

u32 read_record_head(const u8 *wire, u32 size, u32 at, struct hp_wire_record *record);
u32 read_record_data(const u8 *wire, struct hp_wire_record *record, u8 *data);
