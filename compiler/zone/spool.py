"""Records in any order, sorted and packed into a Zone by native/spool*.c."""

import ctypes
from collections.abc import Callable
from typing import NamedTuple, Self

from hairpin.compiler import _c
from hairpin.compiler._c import Oddity, Packing
from hairpin.compiler.boundary import address_of

from .name import Name, from_sort_key, sort_key
from .table import EMPTY, Run, Table, TableError
from .zone import Zone

_COPIED_AT_ONCE = 8 << 20
_Memory = ctypes.c_char * (1 << 40)  # sliced, it copies with less ado than ctypes.string_at


class Spooled(NamedTuple):
    """A record, less its owner and data."""

    rtype: int
    ttl: int
    source: int
    line: int

    @classmethod
    def of(cls, record: _c.Spooled) -> "Spooled":
        return cls(record.type, record.ttl, record.source, record.line)


class Finding(NamedTuple):
    """native/spool_api.h says what each oddity means, and what becomes of its records."""

    oddity: Oddity
    name: Name
    record: Spooled
    other: Spooled  # the record itself, where only one is concerned


class Spool:
    """Add every record, then pack. Memory goes back to the system when it is closed."""

    def __init__(self, native: _c.Spool | None = None) -> None:
        self.native = _c.Spool() if native is None else native

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        _c.spool_drop_records(self.native)
        _c.spool_free(self.native)

    def add(self, key: bytes, rtype: int, ttl: int, rdata: bytes) -> None:
        """`key` is the owner's sort key. The data must be sound for its type."""
        record = _c.Spooled(ttl=ttl, type=rtype, length=len(rdata))
        if not _c.spool_add(self.native, key, len(key), record, rdata):
            raise MemoryError

    def sort(self, origin: Name, pulse: Callable[[], object]) -> None:
        """The first half of `pack`, after which `nearest` works."""
        apex = sort_key(origin)
        while (state := _c.spool_pack(self.native, apex, len(apex))) == Packing.MORE:
            pulse()
        if state == Packing.NO_MEMORY:
            raise MemoryError
        if state == Packing.TOO_LARGE:
            raise TableError("the zone's data is over the limit of 4 GiB")

    def nearest(self, name: Name, rtype: int) -> Spooled | None:
        """A record at `name`, or else at the first name below it; of `rtype` if there is one."""
        key = sort_key(name)
        record = _c.spool_nearest(self.native, key, len(key), rtype)
        return None if record is None else Spooled.of(record)

    def pack(self, origin: Name, pulse: Callable[[], object]) -> tuple[Zone, list[Finding]]:
        """Uses up the spool, outside the GIL. Whatever `pulse` raises between slices ends it.

        Duplicates are merged. `native.found` counts the findings, with those that are not listed.
        """
        self.sort(origin, pulse)
        native = self.native
        found = findings(native)
        _c.spool_drop_records(native)  # before the copies, which lowers the peak
        tables = []
        for rows in (native.names, native.name_offsets), (native.hashed, native.hashed_offsets):
            tables.append(Table.of(Run(*(taken(buffer, pulse) for buffer in rows))))
        return Zone(origin, *tables), found


def findings(spool: _c.Spool) -> list[Finding]:
    found = []
    start = spool.findings.data
    for address in range(start, start + spool.findings.used, ctypes.sizeof(_c.Finding)):
        each = _c.Finding.from_address(address)
        name = from_sort_key(ctypes.string_at(each.key, each.key_length))
        both = map(_c.Spooled.from_address, (each.record, each.other or each.record))
        found.append(Finding(Oddity(each.oddity), name, *map(Spooled.of, both)))
    return found


def contents(buffer: _c.Buffer) -> bytes:
    """A copy, made with the GIL held."""
    copy: bytes = _Memory.from_address(buffer.data)[: buffer.used]  # type: ignore[assignment]
    return copy


def small_zone(spool: _c.Spool, origin: Name) -> Zone:
    """From a spool that C has packed."""
    names = hashed = EMPTY
    if (rows := spool.names).used:
        names = Table((Run(contents(rows), contents(spool.name_offsets)),))
    if (rows := spool.hashed).used:
        hashed = Table((Run(contents(rows), contents(spool.hashed_offsets)),))
    return Zone(origin, names, hashed)


def taken(buffer: _c.Buffer, pulse: Callable[[], object]) -> bytes:
    if (size := buffer.used) <= _COPIED_AT_ONCE:
        return contents(buffer)
    copy = bytes(size)
    for at in range(0, size, _COPIED_AT_ONCE):
        ctypes.memmove(address_of(copy) + at, buffer.data + at, min(size - at, _COPIED_AT_ONCE))
        pulse()
    _c.buffer_free(buffer)
    return copy
