"""Records between the text and the Zone, and the bindings to native/zone*.c.

They lie in anonymous mappings, which go back to the system whole when the reading ends.
"""

import ctypes
import mmap
import struct
from bisect import bisect_left
from collections.abc import Callable, Iterator
from ctypes import c_int32, c_int64, c_uint8, c_uint32, c_uint64, c_void_p
from functools import cache
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple, Self

from hairpin.compiler.library import library
from hairpin.compiler.zone.name import Name, sort_key
from hairpin.compiler.zone.rrset import SOA
from hairpin.compiler.zone.table import Run, Table
from hairpin.compiler.zone.zone import Zone

from . import limits as zonelimits
from .problems import LimitError, Place

_HEADER = struct.Struct("<IIHHHH")
_ITEM = struct.Struct("<8xQ")
_OFFSET = struct.Struct("<I")
_SCANNER_ROOM = 16 << 10  # more than ROOM in zone_scan.c
_SAFE_SET_SIZE = 65_000  # fits a message under any question


class Record(NamedTuple):
    key: bytes  # the owner's sort key
    rtype: int
    ttl: int
    rdata: bytes
    place: Place


class Scan(ctypes.Structure):
    """What one entry inherits from those before it. C and Python take turns with it."""

    _fields_ = (
        ("spool", c_void_p),
        *((name, c_uint64) for name in ("used", "capacity")),
        *((name, c_int64) for name in ("first_soa", "default_ttl", "last_ttl")),
        *((name, c_uint32) for name in ("records", "max_records", "max_entry")),
        *((name, c_uint32) for name in ("source", "line", "line_step")),
        ("_owner_length", c_int32),
        ("_owner", c_uint8 * 512),
        ("_origin_length", c_uint32),
        ("_origin", c_uint8 * 256),
    )
    _owner_length: int
    _origin_length: int

    @property
    def owner(self) -> bytes | None:
        """As a sort key."""
        return bytes(self._owner)[: self._owner_length] if self._owner_length >= 0 else None

    @owner.setter
    def owner(self, key: bytes | None) -> None:
        self._owner_length = -1 if key is None else len(key)
        self._owner[: len(key or b"")] = key or b""

    @property
    def origin(self) -> bytes | None:
        """In wire form, and in the letter case given."""
        return bytes(self._origin)[: self._origin_length] or None

    @origin.setter
    def origin(self, wire: bytes | None) -> None:
        self._origin_length = len(wire or b"")
        self._origin[: self._origin_length] = wire or b""

    @property
    def place(self) -> Place:
        return Place(self.source, self.line)


class _Rows(ctypes.Structure):
    _fields_ = (("data", c_void_p), ("offsets", c_void_p), ("rows", c_uint64))


class _Pack(ctypes.Structure):
    _fields_ = (
        ("items", c_void_p),
        *((name, c_uint64) for name in ("count", "next", "node_end")),
        ("apex", ctypes.c_char_p),
        *((name, c_uint32) for name in ("apex_length", "safe_set_size")),
        *((name, _Rows) for name in ("names", "hashed")),
    )


@cache
def _native() -> ctypes.CDLL:
    native = library()
    native.hp_zone_scan.argtypes = (ctypes.POINTER(Scan), ctypes.c_char_p, c_uint64, c_uint64)
    native.hp_zone_scan.restype = c_uint64
    native.hp_zone_sort.argtypes = (c_void_p, c_void_p, c_uint64)
    native.hp_zone_sort.restype = None
    native.hp_zone_pack.argtypes = (ctypes.POINTER(_Pack),)
    native.hp_zone_pack.restype = ctypes.c_bool
    return native


def _mapping(size: int) -> mmap.mmap:
    try:
        return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError:
        raise MemoryError from None


def _address(mapping: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(mapping))


class _TableWriter:
    """A Table's offsets and data while C and Python fill them, in part of a mapping."""

    def __init__(self, state: _Rows, memory: mmap.mmap, start: int, most_rows: int) -> None:
        self._state, self._memory = state, memory
        self._offsets, self._data = start, start + 4 * (most_rows + 1)
        base = _address(memory)
        state.offsets, state.data = base + self._offsets, base + self._data

    @property
    def _end(self) -> int:
        size: int = _OFFSET.unpack_from(self._memory, self._offsets + 4 * self._state.rows)[0]
        return self._data + size

    def append(self, table: Table) -> None:
        """Add the only row of `table`, if it has one."""
        if row := table.flat().data:
            end = self._end + len(row)
            self._memory[self._end : end] = row
            self._state.rows += 1
            _OFFSET.pack_into(self._memory, self._offsets + 4 * self._state.rows, end - self._data)

    def finish(self) -> Table:
        offsets = self._memory[self._offsets : self._offsets + 4 * (self._state.rows + 1)]
        return Table.of(Run(self._memory[self._data : self._end], offsets))


class Spool:
    """Add every record, then sort, then pack."""

    def __init__(self) -> None:
        self.scan = Scan(first_soa=-1, default_ttl=-1, last_ttl=-1)
        self.scan.max_records, self.scan.max_entry = zonelimits.RECORDS, zonelimits.ENTRY_BYTES
        self.scan.owner = None
        self._records = _mapping(4 * _SCANNER_ROOM)
        self._items = 0  # where the sorted index starts, behind the records

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._records.close()

    def _grow(self, size: int) -> None:
        if size > len(self._records):
            try:
                self._records.resize(size)
            except OSError:
                raise MemoryError from None
        self.scan.spool, self.scan.capacity = _address(self._records), len(self._records)

    def _reserve(self, size: int) -> None:
        size += self.scan.used
        if size > zonelimits.DATA_BYTES:
            limit = zonelimits.DATA_BYTES >> 30
            raise LimitError(f"the zone's data is over the limit of {limit} GiB")
        if size > self.scan.capacity:
            self._grow(min(size * 5 // 4, zonelimits.DATA_BYTES))

    def add_ordinary(self, text: bytes, start: int) -> int:
        """Let C add entries. Returns the position of the first that it leaves."""
        while True:
            self._reserve(_SCANNER_ROOM)
            start = int(_native().hp_zone_scan(self.scan, text, start, len(text)))
            if self.scan.capacity - self.scan.used >= _SCANNER_ROOM:
                return start

    def add(self, record: Record) -> None:
        key, rtype, ttl, rdata, (source, line) = record
        scan = self.scan
        if scan.records == scan.max_records:
            raise LimitError(f"the zone has more than the limit of {scan.max_records:,} records")
        packed = _HEADER.pack(ttl, line, source, rtype, len(key), len(rdata)) + key + rdata
        self._reserve(len(packed))
        self._records[scan.used : scan.used + len(packed)] = packed
        if rtype == SOA and scan.first_soa < 0:
            scan.first_soa = scan.used
        scan.used += len(packed)
        scan.records += 1

    @property
    def first_soa(self) -> Record | None:
        return self._record_at(self.scan.first_soa) if self.scan.first_soa >= 0 else None

    def _record_at(self, at: int) -> Record:
        ttl, line, source, rtype, key_length, length = _HEADER.unpack_from(self._records, at)
        body = self._records[at + _HEADER.size : at + _HEADER.size + key_length + length]
        return Record(body[:key_length], rtype, ttl, body[key_length:], Place(source, line))

    def sort(self) -> None:
        scan = self.scan
        self._items = scan.used + -scan.used % _ITEM.size
        self._grow(self._items + _ITEM.size * scan.records)
        _native().hp_zone_sort(scan.spool, scan.spool + self._items, scan.records)

    def _sorted(self, row: int) -> Record:
        (address,) = _ITEM.unpack_from(self._records, self._items + row * _ITEM.size)
        return self._record_at(address - self.scan.spool)

    def nearest(self, name: Name) -> Iterator[Record]:
        """The records of `name`, or of the first name below it if it has none."""
        key, rows = sort_key(name), range(self.scan.records)
        start = bisect_left(rows, key, key=lambda row: self._sorted(row).key)
        found, records = next(groupby(map(self._sorted, rows[start:]), itemgetter(0)), (key, ()))
        return iter(records if found.startswith(key) else ())

    def pack(self, origin: Name, merge: Callable[[Iterator[Record]], Zone]) -> Zone:
        """Uses up the spool. `merge` gets the records of each owner that C has doubts about."""
        apex = sort_key(origin)
        pack = _Pack(self.scan.spool + self._items, self.scan.records, 0, 0, apex, len(apex))
        pack.safe_set_size = _SAFE_SET_SIZE
        # Either table may get everything; pages that stay untouched cost nothing.
        each = 4 * (self.scan.records + 2 + self.scan.used // 4)
        with _mapping(2 * each) as memory:
            names = _TableWriter(pack.names, memory, 0, self.scan.records)
            hashed = _TableWriter(pack.hashed, memory, each, self.scan.records)
            while _native().hp_zone_pack(pack):
                merged = merge(map(self._sorted, range(pack.next, pack.node_end)))
                names.append(merged.names)
                hashed.append(merged.hashed)
                pack.next = pack.node_end
            self.close()  # before the copies, which lowers the peak
            return Zone(origin, names.finish(), hashed.finish())
