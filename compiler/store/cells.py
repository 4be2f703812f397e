"""Laying a fresh compile's records out in the order of their slots.

In a large zone the slot and the record each miss the cache. Where most records are about one size,
each slot gets a cell, so that the processor can fetch a record while it still waits for the slot.
"""

from array import array
from ctypes import c_uint32, c_void_p

from hairpin.compiler.library import library

from . import layout
from .layout import ALIGN, CHUNK, MAX_RECORD
from .space import MAX_SIZE, Store, TooLarge, address_of

_CELL_SIZES = (32, 64, 96, 128)
_LEAST_SHARE = 0.75  # of the records; with fewer, the processor's guess costs more than it saves
_MOST_GROWTH = 1.5  # in the space that records take
_NO_CELLS = 0xFFFF_FFFF  # equals no ref


def _choose_cell_size(counts: dict[int, int], slots: int) -> int:
    """`counts` gives the number of records of each size. Returns 0 if cells are not worth it."""
    packed = sum(size * count for size, count in counts.items())
    for cell in _CELL_SIZES:
        larger = {size: count for size, count in counts.items() if size > cell}
        if sum(larger.values()) <= (1 - _LEAST_SHARE) * sum(counts.values()):
            space = slots * cell + sum(size * count for size, count in larger.items())
            return cell if space <= min(_MOST_GROWTH * packed, MAX_SIZE / 2) else 0
    return 0


def move_records(store: Store, index_ref: int, records: Store, refs: "array[int]") -> None:
    """Copy the records at `refs`, which the index points to, into the store."""
    source = c_void_p(address_of(records.memory))
    units = (c_uint32 * (MAX_RECORD // ALIGN + 1))()
    library().hp_count_sizes(source, c_void_p(refs.buffer_info()[0]), len(refs), units)
    index = layout.Index.from_buffer_copy(store.memory, index_ref)
    slots = index.parts * layout.PART_SLOTS
    index.cell_size = _choose_cell_size({n * ALIGN: count for n, count in enumerate(units)}, slots)
    index.cells = store.reserve_table(slots * index.cell_size) if index.cell_size else _NO_CELLS
    store.put(index_ref, bytes(index))

    store.ensure(min(store.used + 2 * records.used + CHUNK, MAX_SIZE))
    move = library().hp_move_records
    move.restype = c_uint32
    room = c_uint32(store.used), c_uint32(len(store.memory))
    store.used = move(c_void_p(address_of(store.memory)), index_ref, source, *room)
    if not store.used:
        raise TooLarge
