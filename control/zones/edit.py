"""Making a version of a zone from another, and records in IXFR's order. C does the loops."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self, TypeAlias

from hairpin.compiler import _c
from hairpin.compiler._c import Editing
from hairpin.compiler.boundary import address_of, for_size
from hairpin.compiler.zone.name import end_of, sort_key
from hairpin.compiler.zone.spool import taken
from hairpin.compiler.zone.table import EMPTY, NO_ROWS, Run, Table, TableError
from hairpin.compiler.zone.zone import Zone

from .change import Change, MismatchError, TooLargeError, check_storable
from .records import describe, read_record
from .serial import serial_of

Pulse: TypeAlias = Callable[[], object]  # called between slices of work; it may raise to end it

_ALL = 0xFFFF_FFFF
_EXPANSION = 64  # how much longer a message's records can be, with their names expanded


def never() -> None:
    """The pulse of work that nobody cancels."""


class Edit:
    """Read every record, then finish. Raises MalformedError, MismatchError or MemoryError.

    On an unavailable zone, the records are a whole version and begin with its SOA. With a `goal`,
    reading stops at the SOA record that follows that serial's additions.
    """

    def __init__(self, base: Zone, goal: int | None = None) -> None:
        self._base, self._apex = base, sort_key(base.origin)
        self._tables = base.names, base.hashed, base.ttls
        self._native = native = _c.Edit(apex=address_of(self._apex), apex_length=len(self._apex))
        native.goal = -1 if goal is None else goal
        if (serial := base.serial) is None:
            native.deleting = True
        else:
            native.serial = serial
            native.base[:] = [table.native() for table in self._tables]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for_size(_c.edit_free, self.size)(self._native)

    @property
    def size(self) -> int:
        """Of the records read, with their names expanded."""
        return self._native.size

    def read(self, wire: bytes, at: int, count: int) -> tuple[int, int]:
        """Returns where it stopped, and how many records are left from there."""
        native = self._native
        native.at, native.left = at, count
        stop = for_size(_c.edit_read, _EXPANSION * len(wire))(native, wire, len(wire))
        if stop in (Editing.BAD_RECORD, Editing.WRONG_SERIAL):
            record, _ = read_record(wire, native.at)
            check_storable(record, self._base.origin)
            theirs = serial_of(record.rdata)
            raise MismatchError(f"a change to serial {theirs} came at serial {native.serial}")
        if stop == Editing.NO_MEMORY:
            raise MemoryError
        return native.at, native.left

    def follow(self, change: Change) -> None:
        self.read(change.wire, 0, _ALL)
        if self._native.deleting:
            raise MismatchError("a change has no new SOA record")

    def finish(self, pulse: Pulse = never) -> Zone:
        native = self._native
        # A small change may touch a large node, so the zone's size counts too.
        apply = for_size(_c.edit_apply, self.size + self._base.size)
        while (stop := apply(native)) == Editing.MORE:
            pulse()
        if stop != Editing.DONE:
            raise self._failure(stop)
        tables = list(self._tables)
        for which, data in enumerate(native.data):
            if data.used:
                run = Run(taken(data, pulse), taken(native.offsets[which], pulse))
                try:
                    tables[which] = tables[which].stacked(run)
                except TableError as error:
                    raise TooLargeError(str(error)) from None
        return Zone(self._base.origin, *tables)

    def _failure(self, stop: Editing) -> Exception:
        if stop == Editing.NO_MEMORY:
            return MemoryError()
        if stop == Editing.TOO_LARGE:
            return TooLargeError("the zone's data is over the limit of 4 GiB")
        name = bytes(self._native.name)
        which = describe(name[: end_of(name)], self._native.type)
        if stop == Editing.ABSENT:
            return MismatchError(f"a change deletes a record of {which} that is not there")
        return TooLargeError(f"{which} is over the limit of {_c.MAX_SET_RECORDS:,} records")


def applied(zone: Zone, changes: Sequence[Change]) -> Zone:
    """The zone itself if there are none. Raises TableError, or as Edit does."""
    if not changes:
        return zone
    # A change has the TTLs that are served, and the primary's own apart from them.
    with Edit(replace(zone, ttls=EMPTY)) as edit:
        for change in changes:
            edit.follow(change)
        result = edit.finish()
    runs = [*(change.ttls for change in reversed(changes)), *zone.ttls.runs]
    runs = [*(run for run in runs if run is not NO_ROWS), NO_ROWS]
    return replace(result, ttls=Table.checked(runs, zone.origin, hashed=False, ttls=True))
