"""Filling a store from zones, and keeping it up to date as they change."""

from array import array
from bisect import bisect_left
from collections.abc import Callable, Mapping
from typing import TypeAlias

from hairpin.compiler.answers.denial import PAST_THE_END
from hairpin.compiler.answers.resolver import enclosing_zone
from hairpin.compiler.answers.view import SHAPE, Fact
from hairpin.compiler.zone.name import (
    MAX_LENGTH,
    ROOT,
    Name,
    from_sort_key,
    is_within,
    parent,
    sort_key,
)
from hairpin.compiler.zone.zone import Zone

from .changes import Changes
from .leaves import LeafWriter
from .perfect_hash import Indexes
from .records import RecordWriter
from .space import Store, StoreFull
from .walk import hides_children, newly_reached

Progress: TypeAlias = Callable[[int, int], None]


class Builder:
    def __init__(self, zones: Mapping[Name, Zone], progress: Progress | None = None) -> None:
        self.store = Store()
        self._zones = zones
        self._rows = {origin: number for number, origin in enumerate(zones)}
        self._proofs: dict[Name, dict[Name, int]] = {}
        self._mirrors: dict[Name, list[Name]] = {}
        # Most facts have one dependent, and a set for each would triple the memory.
        self._dependents: dict[Fact, Name | set[Name]] = {}
        self._resolved = 0

        writer = self._writer(zones, Store())
        refs = array("I")
        rows = {}
        children: dict[Name, list[bytes]] = {origin: [] for origin in zones}
        for origin in zones:
            if origin != ROOT and (above := enclosing_zone(zones, parent(origin))):
                children[above.origin].append(sort_key(origin))
        total = sum(zone.names.rows for zone in zones.values())
        done = 0

        def report(row: int) -> None:
            if progress:
                progress(min(done + row, total), total)

        for origin, zone in zones.items():
            self._write_zone(writer, zone, sorted(children[origin]), refs, report)
            rows[self._rows[origin]] = writer.planner(zone).zone_row()
            done += zone.names.rows
        self._indexes = Indexes(self.store, writer.records, refs, rows)
        self.store.seal()
        # Past this many names, writing them one by one is slower than starting afresh.
        self._budget = 2000 + self._resolved // 2 + len(refs) // 100

    def _writer(self, zones: Mapping[Name, Zone], records: Store) -> RecordWriter:
        return RecordWriter(self.store, records, zones, self._rows, self._proofs)

    def _write_zone(
        self,
        writer: RecordWriter,
        zone: Zone,
        children: list[bytes],
        refs: "array[int]",
        report: Callable[[int], None],
    ) -> None:
        table = zone.names.flat()
        apex = sort_key(zone.origin)
        refs.extend(ref for _, ref in self._write(writer, zone, zone.origin))
        stops = [*(table.row_of(child) for child in children), table.rows]
        served_apart = set(children)
        leaves = None
        signed = writer.planner(zone).resolver.view.signed
        if table.rows > 1 and not signed and len(zone.origin) + 2 <= MAX_LENGTH:
            leaves = LeafWriter(writer.records, table, writer.leaf_rest(zone))
        row, previous = 0, apex
        while row < table.rows:
            if leaves and row and (run := leaves.write(row, stops[bisect_left(stops, row)])):
                refs.extend(run)
                row += len(run)
                previous = table.item_at(row - 1)[0]
                report(row)
                continue
            key, packed = table.item_at(row)
            skipped = key if hides_children(packed, key == apex) else None
            for reached in newly_reached(key, previous, apex):
                if reached in served_apart:
                    skipped = reached
                    break
                refs.extend(ref for _, ref in self._write(writer, zone, from_sort_key(reached)))
            previous = key
            row = row + 1 if skipped is None else table.row_of(skipped + PAST_THE_END)
            report(row)

    def _write(self, writer: RecordWriter, zone: Zone, name: Name) -> list[tuple[Name, int]]:
        written = writer.write(zone, name)
        self._resolved += len(written)
        if len(written) > 1:
            self._mirrors[name] = [mirror for mirror, _ in written[1:]]
        for fact in writer.take_reads():
            # Changes at or below a name, and cuts above it, touch it without being listed.
            if is_within(fact[0], name) or (fact[1] == SHAPE and is_within(name, fact[0])):
                continue
            known = self._dependents.setdefault(fact, name)
            if isinstance(known, set):
                known.add(name)
            elif known != name:
                self._dependents[fact] = {known, name}
        return written

    def stage(self, zones: Mapping[Name, Zone]) -> None:
        """Write what differs into free space, and point the shadow index at it."""
        changes = Changes(self._zones, zones, self._budget)
        for fact in changes.facts:
            dependents = self._dependents.pop(fact, set())
            changes.touch(dependents if isinstance(dependents, set) else [dependents])
        for origin in changes.replaced:
            self._proofs.pop(origin, None)
            if self._rows.setdefault(origin, len(self._rows)) >= self._indexes.row_capacity:
                raise StoreFull("the table of zones has no free rows left")
        for origin, names in changes.edited.items():
            for name in names:
                self._proofs.get(origin, {}).pop(name, None)

        stale = [mirror for name in changes.names for mirror in self._mirrors.pop(name, ())]
        refs = dict.fromkeys([*changes.names, *stale], 0)
        writer = self._writer(zones, self.store)
        for mirrors in self._mirrors.values():
            writer.mirrors_left -= len(mirrors)
            for mirror in mirrors:
                refs.pop(mirror, None)
        for name in sorted(changes.names, key=sort_key):
            if zone := enclosing_zone(zones, name):
                refs.update(self._write(writer, zone, name))
        rows = {
            self._rows[origin]: writer.planner(zones[origin]).zone_row()
            for origin in (changes.replaced | changes.edited.keys()) & zones.keys()
        }
        self._indexes.catch_up()
        self._indexes.set_names(refs)
        self._indexes.set_rows(rows)
        self._zones = zones

    def flip(self) -> None:
        self._indexes.flip()
