"""The master and shadow indexes: name to bucket, bucket to pilot, pilot to slot, slot to record."""

import secrets
from array import array
from collections.abc import Mapping
from ctypes import c_void_p

from hairpin.compiler.library import library
from hairpin.compiler.zone.name import Name

from . import layout
from .cells import move_records
from .packing import HEADER, ZONE_ROW
from .space import Store, StoreFull, address_of

_COPIES = (64, 512)  # where the two layout.Index structures lie
_NAMES_PER_PART = layout.PART_SLOTS * 3 // 4  # a part overflows 9 standard deviations above this
_PILOT_BYTES = 2 * layout.PART_BUCKETS
_SLOT_BYTES = 4 * layout.PART_SLOTS
_SEEDS_TO_TRY = 8


class Indexes:
    """Readers follow the master. Changes go to the shadow, and `flip` swaps the two."""

    def __init__(
        self, store: Store, records: Store, refs: "array[int]", rows: Mapping[int, bytes]
    ) -> None:
        """`refs` point into `records`, which can be dropped afterwards."""
        self._store = store
        self.row_capacity = 2 * len(rows) + 64
        parts = len(refs) // _NAMES_PER_PART + 2
        for ref in _COPIES:
            index = layout.Index(
                parts=parts,
                pilots=store.reserve_table(parts * _PILOT_BYTES),
                slots=store.reserve_table(parts * _SLOT_BYTES),
                zones=store.reserve_table(self.row_capacity * ZONE_ROW.size),
            )
            self._put(ref, index)
        self._master, self._shadow = _COPIES
        self._build(records, refs)
        move_records(store, self._shadow, records, refs)
        self.set_rows(rows)
        self._ahead = set(range(parts))  # parts in which the shadow is newer than the master
        self._behind: set[int] | None = None
        self.flip()
        self.catch_up()

    def _get(self, ref: int) -> layout.Index:
        return layout.Index.from_buffer_copy(self._store.memory, ref)

    def _put(self, ref: int, index: layout.Index) -> None:
        self._store.put(ref, bytes(index))

    def _build(self, records: Store, refs: "array[int]") -> None:
        for _ in range(_SEEDS_TO_TRY):
            index = self._get(self._shadow)
            index.seed = secrets.randbits(64) | 1
            self._put(self._shadow, index)
            store, keys = c_void_p(address_of(self._store.memory)), c_void_p(refs.buffer_info()[0])
            names = c_void_p(address_of(records.memory))
            result = library().hp_index_build(store, self._shadow, names, keys, len(refs))
            if result < 0:
                raise MemoryError("no memory to build the perfect hash")
            if result:
                return
        raise RuntimeError("no perfect hash exists: a name was compiled twice")

    def catch_up(self) -> None:
        """Make the shadow equal to the master. No reader may still be in the shadow."""
        if self._behind is None:
            return
        memory = self._store.memory
        master, shadow = self._get(self._master), self._get(self._shadow)
        for part in self._behind:
            for to, source, size in (
                (shadow.pilots, master.pilots, _PILOT_BYTES),
                (shadow.slots, master.slots, _SLOT_BYTES),
            ):
                memory.move(to + part * size, source + part * size, size)
        memory.move(shadow.zones, master.zones, self.row_capacity * ZONE_ROW.size)
        master.pilots, master.slots, master.zones = shadow.pilots, shadow.slots, shadow.zones
        self._put(self._shadow, master)
        self._behind = None

    def set_names(self, refs: Mapping[Name, int]) -> None:
        """A ref of 0 removes the name."""
        store = c_void_p(address_of(self._store.memory))
        for name, ref in sorted(refs.items(), key=lambda item: item[1]):
            part = library().hp_index_set(store, self._shadow, name, len(name), ref)
            if part < 0:
                raise StoreFull("the index has no free slots left")
            self._ahead.add(part)

    def set_rows(self, rows: Mapping[int, bytes]) -> None:
        table = self._get(self._shadow).zones
        for number, row in rows.items():
            self._store.put(table + number * ZONE_ROW.size, row)

    def flip(self) -> None:
        if self._behind is not None:
            return  # nothing was staged
        self._master, self._shadow = self._shadow, self._master
        self._behind, self._ahead = self._ahead, set()
        library().hp_publish(c_void_p(address_of(self._store.memory)), self._master)


def index_size(store: Store) -> int:
    """The bytes that one of the two indexes takes."""
    (live,) = HEADER.unpack_from(store.memory)
    index = layout.Index.from_buffer_copy(store.memory, live)
    return int(index.parts) * (_PILOT_BYTES + _SLOT_BYTES)
