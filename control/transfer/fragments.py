"""Records compressed ahead of a transfer, and placed in its messages by relocation.

A fragment is compressed as if it stood first in a message whose question is the zone's name.
Placing it anywhere else is a copy, and one addition for each pointer into the fragment itself.
Fragments span many names, because much of a transfer's saving lies between names: with one
fragment a name, every name server's name would be spelled out again for each delegation.
"""

from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hairpin.compiler.store.template import MAX_HOPS
from hairpin.compiler.zone.name import Name, end_of, from_sort_key, suffixes
from hairpin.compiler.zone.rrset import SOA, unpack_node
from hairpin.compiler.zone.table import Table
from hairpin.compiler.zone.zone import Zone
from hairpin.control.zones.records import COMPRESSIBLE, FIELDS, HEADER_SIZE, IN, Record

POINTER_LIMIT = 1 << 14
_POINTER = 0xC000
_MAX_SOA = 2 + FIELDS.size + 2 * 255 + 20
# The SOA record must fit ahead of any fragment: some clients misread a first message that has
# nothing else.
_FRAGMENT_END = POINTER_LIMIT - _MAX_SOA


class Fragment(NamedTuple):
    data: bytes
    records: int
    relocations: "array[int]"  # offsets in `data` of the pointers that move with it

    def moved(self, distance: int) -> bytes:
        if not distance:
            return self.data
        data = bytearray(self.data)
        for at in self.relocations:
            pointer = (data[at] << 8 | data[at + 1]) + distance
            data[at], data[at + 1] = pointer >> 8, pointer & 0xFF
        return bytes(data)


class Compressor:
    """Fills fragments one after another. Names match in exact case (RFC 5936 section 3.4)."""

    def __init__(self, origin: Name) -> None:
        self._base = HEADER_SIZE + len(origin) + 4
        self._question = {
            suffix: (HEADER_SIZE + len(origin) - len(suffix), 0) for suffix in suffixes(origin)
        }
        self._capacity = _FRAGMENT_END - self._base
        self._done: list[Fragment] = []
        self._reset()

    def _reset(self) -> None:
        self._data = bytearray()
        self._records = 0
        self._relocations = array("H")
        self._targets = dict(self._question)  # each name's offset, and the pointers within it

    @property
    def has_overflowed(self) -> bool:
        return bool(self._done)

    def has_room(self, size: int) -> bool:
        return not self._records or len(self._data) + size <= self._capacity

    def add(self, name: Name, rtype: int, ttl: int, rdata: bytes) -> None:
        """A record too large for a fragment gets one to itself."""
        if not self.has_room(len(name) + FIELDS.size + len(rdata)):
            self._close()
        data = self._data
        self._records += 1
        self._put_name(name)
        data += FIELDS.pack(rtype, IN, ttl, len(rdata))
        shape = COMPRESSIBLE.get(rtype)
        if shape is None:
            data += rdata
            return
        start, at = len(data), shape.before
        data += rdata[:at]
        for _ in range(shape.names):
            end = end_of(rdata, at)
            self._put_name(rdata[at:end])
            at = end
        data += rdata[at:]
        data[start - 2 : start] = (len(data) - start).to_bytes(2)

    def _put_name(self, name: bytes) -> None:
        data, targets = self._data, self._targets
        start, at = self._base + len(data), 0
        spelled = []
        while name[at] and name[at:] not in targets:
            spelled.append(at)
            at += name[at] + 1
        hops = 0
        if name[at]:
            offset, hops = targets[name[at:]]
            hops += 1
            if offset >= self._base:
                self._relocations.append(len(data) + at)
            data += name[:at] + (_POINTER | offset).to_bytes(2)
        else:
            data += name
        if hops < MAX_HOPS:
            for at in spelled:
                targets[name[at:]] = start + at, hops

    def _close(self) -> None:
        if self._records:
            self._done.append(Fragment(bytes(self._data), self._records, self._relocations))
            self._reset()

    def take(self, flush: bool = True) -> list[Fragment]:
        """The fragments filled so far and, with `flush`, the one begun."""
        if flush:
            self._close()
        done, self._done = self._done, []
        return done


def compress(origin: Name, records: Iterable[Record]) -> Iterator[Fragment]:
    compressor = Compressor(origin)
    for record in records:
        compressor.add(record.name, record.rtype, record.ttl, record.rdata)
        if compressor.has_overflowed:
            yield from compressor.take(flush=False)
    yield from compressor.take()


def assemble(origin: Name, fragments: Iterable[Fragment]) -> Iterator[tuple[bytes, int]]:
    """The answer section of each message, and its count of records."""
    # Where all of a message is within a pointer's reach, so is every target.
    capacity = POINTER_LIMIT - (HEADER_SIZE + len(origin) + 4)
    body, records = b"", 0
    for fragment in fragments:
        if body and len(body) + len(fragment.data) > capacity:
            yield body, records
            body, records = b"", 0
        body += fragment.moved(len(body))
        records += fragment.records
    yield body, records


class _Run(NamedTuple):
    """The records of the keys from `start` up to the next run's start."""

    start: bytes
    fragments: list[Fragment]

    @property
    def is_short(self) -> bool:
        return sum(len(fragment.data) for fragment in self.fragments) < POINTER_LIMIT // 2


def _compress_keys(origin: Name, table: Table, start: bytes, end: bytes | None) -> Iterator[_Run]:
    compressor = Compressor(origin)
    for key, packed in table.items(start):
        if end is not None and key >= end:
            break
        name, node = from_sort_key(key), unpack_node(packed)
        size = len(name) + len(packed) + FIELDS.size * sum(len(rrset.rdatas) for rrset in node)
        if compressor.has_overflowed or not compressor.has_room(size):
            yield _Run(start, compressor.take())
            start = key
        for rtype, _, ttl, rdatas in node:
            if rtype != SOA:
                for rdata in rdatas:
                    compressor.add(name, rtype, ttl, rdata)
    yield _Run(start, compressor.take())


def _runs(origin: Name, table: Table, old: Table | None, known: list[_Run]) -> Iterator[_Run]:
    """Runs for `table`, compressing again only those in which it differs from `old`."""
    if old is None:
        yield from _compress_keys(origin, table, b"", None)
        return
    starts = [run.start for run in known]
    stale = {bisect_right(starts, key) - 1 for key in table.differences(old)}
    at = 0
    while at < len(known):
        end = at + 1
        if at in stale:
            # Taking in short neighbours keeps repeated edits from leaving many small fragments.
            while end < len(known) and (end in stale or known[end].is_short):
                end += 1
            stop = starts[end] if end < len(known) else None
            yield from _compress_keys(origin, table, starts[at], stop)
        else:
            yield known[at]
        at = end


class FragmentCache:
    """The fragments of the version of a zone that was last transferred. Needs no lock."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[Table, list[_Run]]] = {}

    def fragments(self, zone: Zone) -> Iterator[Fragment]:
        """Everything but the SOA record. Fragments are handed out as they are made."""
        for which, table in enumerate((zone.names, zone.hashed)):
            old, known = self._kept.get(which, (None, []))
            runs = []
            for run in _runs(zone.origin, table, old, known):
                runs.append(run)
                yield from run.fragments
            self._kept[which] = table, runs
