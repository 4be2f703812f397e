"""A zone as text that NSD, Knot, BIND and Hairpin all read as the same records."""

from collections.abc import Iterator
from typing import BinaryIO

from hairpin.compiler import _c
from hairpin.compiler.zone.spool import contents
from hairpin.compiler.zone.zone import Zone

_PIECE_BYTES = 1 << 20


def zone_text(zone: Zone) -> Iterator[bytes]:
    """Whole lines of ASCII, the SOA first. Each has its absolute owner and its TTL."""
    for table in (zone.names, zone.hashed):
        writing, rows = _c.Writing(), table.native()
        try:
            while table.runs and writing.next.length >= 0:
                if not _c.write_rows(writing, rows, _PIECE_BYTES):
                    raise MemoryError
                yield contents(writing.text)
        finally:
            _c.buffer_free(writing.text)


def write_zone(zone: Zone, file: BinaryIO) -> None:
    file.writelines(zone_text(zone))
