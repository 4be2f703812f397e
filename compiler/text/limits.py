"""How much the zone reader takes. docs/limits.md states the same figures."""

from hairpin.compiler import _c

RECORDS = 100_000_000
TEXT_BYTES = 8 << 30  # the file, its includes and what $GENERATE expands to
DATA_BYTES = 3 << 30  # in wire form; a Table's offsets have 32 bits
ENTRY_BYTES = _c.ENTRY_BYTES
INCLUDE_DEPTH = 16
INCLUDES = 10_000  # depth alone would allow an exponential number
GENERATED = 1 << 22
ERRORS = 10_000
WARNINGS = 100
