"""Runs of plain leaves, written by compiler/store/native/leaves.c."""

import ctypes
from array import array
from ctypes import c_char_p, c_uint32, c_void_p

from hairpin.compiler.library import library
from hairpin.compiler.zone.table import Run

from .layout import CHUNK
from .space import Store, address_of

_BATCH = 4096  # rows; each takes at most a kilobyte


class _Job(ctypes.Structure):
    _fields_ = (
        *((name, c_char_p) for name in ("data", "offsets")),
        *((name, c_void_p) for name in ("store", "refs")),
        *((name, c_uint32) for name in ("row", "stop", "rows", "used", "size", "rest")),
    )


class LeafWriter:
    def __init__(self, store: Store, table: Run, rest: int) -> None:
        self._store = store
        self._table = table
        self._refs = array("I", bytes(4 * min(_BATCH, table.rows)))
        self._job = _Job(table.data, table.offsets, rows=table.rows, rest=rest)

    def write(self, row: int, stop: int) -> "array[int]":
        """The records' refs for as many rows from `row` on as are plain leaves, up to a batch."""
        store, job = self._store, self._job
        store.ensure(store.used + CHUNK)
        job.store, job.refs = address_of(store.memory), self._refs.buffer_info()[0]
        job.row, job.stop = row, min(stop, row + _BATCH)
        job.used, job.size = store.used, len(store.memory)
        library().hp_write_leaves(ctypes.byref(job))
        store.used = job.used
        return self._refs[: job.row - row]
