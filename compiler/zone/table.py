"""A sorted, immutable table of nodes, in which a change costs what it touches.

A table is a short stack of flat runs, newest first. An edit adds a run, and a run is merged into
the next once it is an eighth of its size. A name costs its bytes and six more, where a dict would
cost 150 more. C trusts a run's bytes, so those that C did not write come through `Table.checked`.
"""

import heapq
import struct
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from hairpin.compiler import _c
from hairpin.compiler.boundary import address_of, for_size

from .name import Name, sort_key

MAX_SIZE = (1 << 32) - 1  # offsets have 32 bits
_GROWTH = 8
_SMALL_RUN = 16 << 10  # bytes; copying this costs less than a further run would
_SPAN = struct.Struct("<II")
_KEY = itemgetter(0)
_FAULTS = (
    "a table's offsets do not span its data",
    "a row's key is not a name",
    "a row's name is outside the zone",
    "a table's rows are out of order",
    "a row's lengths do not match its size",
    "a row has a set that is empty, out of order, or of no type of data",
    "a record's data does not suit its type",
    "a SOA or NSEC3 record is out of its place",
)


class TableError(ValueError):
    """Bytes that are not a table, or too many for one."""


class Run(NamedTuple):
    """Row i is `data[offsets[i]:offsets[i + 1]]`: a u16 key length, a sort key, a packed node.

    Integers are little-endian, and offsets are u32. An empty node deletes its key from older runs.
    """

    data: bytes
    offsets: bytes

    @classmethod
    def from_sorted(cls, items: Iterable[tuple[bytes, bytes]]) -> "Run":
        data = bytearray()
        offsets = array("I", [0])
        for key, value in items:
            data += len(key).to_bytes(2, "little") + key + value
            offsets.append(len(data))
        return cls(bytes(data), offsets.tobytes())

    @classmethod
    def room_for(cls, out: _c.NewRun) -> "Run":
        """Points a measured `out` at new bytes. C fills them in place, which saves a copy."""
        if out.size > MAX_SIZE:
            raise TableError("the zone's data is over the limit of 4 GiB")
        if not out.rows:
            return NO_ROWS
        run = cls(bytes(out.size), bytes(4 * out.rows + 4))
        out.data, out.offsets = map(address_of, run)
        return run

    def native(self) -> _c.Run:
        """Good for as long as the run is kept."""
        return _c.Run(address_of(self.data), address_of(self.offsets), self.rows)

    @property
    def rows(self) -> int:
        return len(self.offsets) // 4 - 1

    def item_at(self, row: int) -> tuple[bytes, bytes]:
        data, offsets = self
        at, end = _SPAN.unpack_from(offsets, 4 * row)
        node = at + 2 + (data[at] | data[at + 1] << 8)
        return data[at + 2 : node], data[node:end]

    def row_of(self, key: bytes) -> int:
        """The first row whose key is not less than `key`."""
        data, offsets = self
        return _c.run_row(data, offsets, len(offsets) // 4 - 1, key, len(key))


NO_ROWS = Run(b"", bytes(4))


class Table:
    """Maps `sort_key(name)` to `pack_node(sets)`. The oldest run holds no empty node."""

    __slots__ = ("runs",)

    def __init__(self, runs: tuple[Run, ...]) -> None:
        self.runs = runs

    @staticmethod
    def of(run: Run) -> "Table":
        """For a run that C has written."""
        return Table((run,)) if run.data else EMPTY

    @staticmethod
    def checked(runs: Sequence[Run], origin: Name, hashed: bool, ttls: bool = False) -> "Table":
        """For bytes from anywhere. The flags name one of Zone's tables. Raises TableError."""
        for age, run in enumerate(runs, 1):
            _check(run, origin, hashed, age < len(runs), ttls)
        table = EMPTY
        for age, run in enumerate(reversed(runs)):
            table = table.stacked(_live_run(run) if age and run.data and not table.runs else run)
        return table

    @property
    def size(self) -> int:
        """In bytes, with the rows that newer ones hide."""
        return sum(len(run.data) for run in self.runs)

    @property
    def rows(self) -> int:
        """Exact for a flattened table, and otherwise an upper bound."""
        return sum(run.rows for run in self.runs)

    def native(self) -> _c.Table:
        """Good for as long as the table is kept."""
        table = _c.Table(count=len(self.runs))
        table.runs[: table.count] = [run.native() for run in self.runs]
        return table

    def get(self, key: bytes) -> bytes:
        """The packed node, or empty bytes."""
        for run in self.runs:
            if 4 * (row := run.row_of(key)) + 4 < len(run.offsets):
                found, value = run.item_at(row)
                if found == key:
                    return value
        return b""

    def items(self, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """Ascending, from the first key not less than `start`."""
        walks = [map(run.item_at, range(run.row_of(start), run.rows)) for run in self.runs]
        return walks[0] if len(walks) == 1 else _live(heapq.merge(*walks, key=_KEY))

    def items_before(self, end: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Descending, from the last key less than `end`."""
        walks = [map(run.item_at, reversed(range(run.row_of(end)))) for run in self.runs]
        return walks[0] if len(walks) == 1 else _live(heapq.merge(*walks, key=_KEY, reverse=True))

    def edited(self, edits: Mapping[bytes, bytes], origin: Name, hashed: bool) -> "Table":
        """An empty value deletes its key. Raises TableError as `checked` does."""
        if not edits:
            return self
        run = Run.from_sorted(sorted(edits.items()))
        _check(run, origin, hashed, tombstones=True)
        if not self.runs and not all(edits.values()):
            run = _live_run(run)
        return self.stacked(run)

    def stacked(self, run: Run) -> "Table":
        """With a sound run on top, which may delete only if the table has rows."""
        if not run.data:
            return self
        older = self.runs
        while older and (len(older) >= _c.MAX_RUNS or _rivals(run, older[0])):
            run, older = _merged(run, older[0], tombstones=len(older) > 1), older[1:]
        return Table((run, *older)) if run.data else EMPTY

    def flat(self) -> Run:
        """Every row, as one run."""
        run, *older = self.runs or [NO_ROWS]
        for age, below in enumerate(older, 1):
            run = _merged(run, below, tombstones=age < len(older))
        return run

    def flattened(self) -> "Table":
        return Table.of(self.flat()) if len(self.runs) > 1 else self

    def unshared_size(self, other: "Table") -> int:
        """The bytes that comparing the two may read."""
        mine, theirs = ({id(run.data): len(run.data) for run in t.runs} for t in (self, other))
        return sum(size for _, size in mine.items() ^ theirs.items())

    def edits_to(self, other: "Table") -> Run:
        """The run that makes `other` of this table."""
        if self.runs is other.runs:
            return NO_ROWS
        write, out = for_size(_c.changed_rows, self.unshared_size(other)), _c.NewRun()
        write(self.native(), other.native(), out)
        run = Run.room_for(out)
        write(self.native(), other.native(), out)
        return run

    def differences(self, other: "Table") -> Iterator[bytes]:
        """The keys whose values differ, ascending. Runs that both tables have cost nothing."""
        if self.runs is other.runs:
            return
        mine, theirs = self.native(), other.native()
        find = for_size(_c.table_differences, self.unshared_size(other))
        start, room = b"", 1 << 10
        while True:
            out = bytes(room)
            used = find(mine, theirs, start, len(start), out, room)
            at = 0
            while at < used:
                key = out[at + 2 : (at := at + 2 + (out[at] | out[at + 1] << 8))]
                yield key
            if room - used >= 2 + _c.MAX_KEY:
                return
            start, room = key + b"\0", min(room * 8, 1 << 18)


EMPTY = Table(())


def _live(items: Iterable[tuple[bytes, bytes]]) -> Iterator[tuple[bytes, bytes]]:
    """Of equal keys, the newest comes first."""
    return filter(itemgetter(1), (next(same) for _, same in groupby(items, _KEY)))


def _live_run(run: Run) -> Run:
    return _merged(run, NO_ROWS, tombstones=False)


def _rivals(newer: Run, older: Run) -> bool:
    """Rows count too, because a short row can delete a long one."""
    small = len(older.data) < max(_SMALL_RUN, _GROWTH * len(newer.data))
    return small or older.rows < _GROWTH * newer.rows


def _check(run: Run, origin: Name, hashed: bool, tombstones: bool, ttls: bool = False) -> None:
    if len(run.offsets) % 4 or not 4 <= len(run.offsets) <= MAX_SIZE:
        raise TableError(_FAULTS[0])
    apex, size = sort_key(origin), len(run.data)
    rules = _c.RunRules(address_of(apex), len(apex), hashed, tombstones, ttls)
    if fault := for_size(_c.run_check, size)(run.native(), size, rules):
        raise TableError(_FAULTS[fault - 1])


def _merged(newer: Run, older: Run, tombstones: bool) -> Run:
    merge = for_size(_c.run_merge, len(newer.data) + len(older.data))
    out = _c.NewRun()
    merge(newer.native(), older.native(), tombstones, out)
    run = Run.room_for(out)
    if out.rows:
        merge(newer.native(), older.native(), tombstones, out)
    return run
