/* What reading an edit tells applying it. */
#pragma once
#include "edit_api.h"
#include "rdata.h"
#include "spool.h"
#include "wire.h"

enum { ADDED, DELETED }; /* a spooled record's `source` */
