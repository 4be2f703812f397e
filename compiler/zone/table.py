"""A sorted, immutable table of bytes, in two flat buffers plus a small overlay of edits.

A million names cost their bytes and six more each, where a dict would cost 150 more.
"""

import heapq
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from ctypes import c_void_p

from hairpin.compiler.library import quick_library

_FOLD_EDITS_AT = 20_000


class Table:
    """Entry i is `data[offsets[i]:offsets[i + 1]]`: a little-endian u16 key length, key, value."""

    __slots__ = ("_edit_keys", "data", "edits", "offsets")

    def __init__(
        self, data: bytes, offsets: "array[int]", edits: Mapping[bytes, bytes] | None = None
    ) -> None:
        self.data = data
        self.offsets = offsets
        self.edits = edits or {}  # an empty value deletes the key
        self._edit_keys = sorted(self.edits)

    @classmethod
    def from_sorted(cls, items: Iterable[tuple[bytes, bytes]]) -> "Table":
        data = bytearray()
        offsets = array("I", [0])
        for key, value in items:
            data += len(key).to_bytes(2, "little") + key + value
            offsets.append(len(data))
        return cls(bytes(data), offsets)

    @property
    def rows(self) -> int:
        """Entries in the flat buffers, edits aside."""
        return len(self.offsets) - 1

    def key_at(self, row: int) -> bytes:
        data, at = self.data, self.offsets[row]
        return data[at + 2 : at + 2 + (data[at] | data[at + 1] << 8)]

    def item_at(self, row: int) -> tuple[bytes, bytes]:
        data, at = self.data, self.offsets[row] + 2
        end = at + (data[at - 2] | data[at - 1] << 8)
        return data[at:end], data[end : self.offsets[row + 1]]

    def row_of(self, key: bytes) -> int:
        """The first row whose key is not less than `key`."""
        offsets, count = self.offsets.buffer_info()
        find = quick_library().hp_table_row
        return int(find(self.data, c_void_p(offsets), count - 1, key, len(key)))

    def get(self, key: bytes) -> bytes:
        """The value, or empty bytes."""
        if key in self.edits:
            return self.edits[key]
        row = self.row_of(key)
        if row < self.rows:
            found, value = self.item_at(row)
            if found == key:
                return value
        return b""

    def items(self, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """Ascending, from the first key not less than `start`."""
        edited = range(bisect_left(self._edit_keys, start), len(self._edit_keys))
        return self._merged(range(self.row_of(start), self.rows), edited, reverse=False)

    def items_before(self, end: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Descending, from the last key less than `end`."""
        edited = range(bisect_left(self._edit_keys, end) - 1, -1, -1)
        return self._merged(range(self.row_of(end) - 1, -1, -1), edited, reverse=True)

    def _merged(self, rows: range, edited: range, reverse: bool) -> Iterator[tuple[bytes, bytes]]:
        flat = map(self.item_at, rows)
        if not edited:
            return flat
        edits = self.edits
        kept = (item for item in flat if item[0] not in edits)
        added = (
            (key, edits[key]) for key in map(self._edit_keys.__getitem__, edited) if edits[key]
        )
        return heapq.merge(kept, added, reverse=reverse)

    def edited(self, edits: Mapping[bytes, bytes]) -> "Table":
        table = Table(self.data, self.offsets, {**self.edits, **edits})
        return table.flattened() if len(table.edits) > _FOLD_EDITS_AT else table

    def flattened(self) -> "Table":
        return Table.from_sorted(self.items()) if self.edits else self

    def differences(self, other: "Table") -> Iterator[bytes]:
        """The keys whose values differ. Quick when one table is an edit of the other."""
        edited = self.edits.keys() | other.edits.keys()
        for key in edited:
            if self.edits.get(key) is not other.edits.get(key) and self.get(key) != other.get(key):
                yield key
        if self.data is not other.data:
            yield from (key for key in self._flat_differences(other) if key not in edited)

    def _flat_differences(self, other: "Table") -> Iterator[bytes]:
        mine = theirs = 0
        stride = 1
        while run := min(stride, self.rows - mine, other.rows - theirs):
            # Equal runs are skipped with one comparison, in strides that double.
            if self._span(mine, run) == other._span(theirs, run):
                mine, theirs, stride = mine + run, theirs + run, min(stride * 2, 4096)
            elif run > 1:
                stride = 1
            else:
                my_key, their_key = self.key_at(mine), other.key_at(theirs)
                yield min(my_key, their_key)
                mine += my_key <= their_key
                theirs += their_key <= my_key
        yield from map(self.key_at, range(mine, self.rows))
        yield from map(other.key_at, range(theirs, other.rows))

    def _span(self, row: int, count: int) -> tuple[bytes, list[int]]:
        start, *ends = self.offsets[row : row + count + 1]
        return self.data[start : ends[-1]], [end - start for end in ends]
