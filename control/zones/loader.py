"""Bringing the catalog into line with the configuration and the zone files."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.zone import Zone
from hairpin.control.transfer.secondary import time_to_expiry

from . import files
from .change import is_same, serial
from .files import Progress, Reading
from .holding import Holding, ZoneStatus
from .holdings import Catalog, CommitError
from .journal_format import JournalError
from .merge import ConflictError, merge
from .serial import is_newer
from .spec import ZoneSpec
from .state import State


@dataclass(frozen=True)
class LoadReport:
    zones: list[Zone] = field(default_factory=list)  # all that are now held
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class _Plan(NamedTuple):
    holding: Holding
    spec: ZoneSpec
    reading: Reading | None  # None: the data stays as it is


class Loader:
    """One load or reload. Files are read with no lock held, so updates go on meanwhile."""

    def __init__(
        self, catalog: Catalog, folder: Path, only: Name | None, progress: Progress | None
    ) -> None:
        self.report = LoadReport()
        self.nameless: list[ZoneStatus] = []  # broken files whose zone is not known
        self.changed: list[Holding] = []  # have a new version, or new secondaries to tell
        self._catalog, self._folder, self._only, self._progress = catalog, folder, only, progress
        self._held = catalog.holdings
        self._by_file = {h.spec.file: h for h in self._held.values() if h.spec.file}

    def run(self, specs: Iterable[ZoneSpec], publish: bool) -> None:
        plans: dict[Name, _Plan] = {}
        for plan in self._plans(specs):
            if plans.setdefault(plan.holding.origin, plan) is not plan:
                self.report.errors.append(f"{plan.holding.name} is given twice; the first is used")
        if self._only:
            if self._only not in plans and self._only not in self._held:
                self.report.errors.append(f"no zone {to_text(self._only)} is configured")
            for origin, holding in self._held.items():
                if origin != self._only:
                    plans.setdefault(origin, _Plan(holding, holding.spec, None))
        self._carry_out(plans, publish)
        self.report.zones.extend(self._catalog.zones)

    def _plans(self, specs: Iterable[ZoneSpec]) -> Iterator[_Plan]:
        for spec in specs:
            origin = spec.preloaded.origin if spec.preloaded else spec.origin
            known = self._held.get(origin) if origin else self._by_file.get(spec.file or Path())
            origin = origin or (known.origin if known else None)
            if known and bool(known.spec.primaries) != bool(spec.primaries):
                known = None
            if self._only and origin not in (None, self._only):
                if known:
                    yield _Plan(known, spec, None)
                continue
            reading = self._read(spec, known)
            if reading and reading.zone:
                origin = reading.zone.origin
                known = self._held.get(origin)
                known = None if known and known.spec.primaries else known
            if self._only not in (None, origin):
                continue
            if reading:
                self.report.errors.extend(reading.errors)
                self.report.warnings.extend(reading.warnings)
            if origin:
                yield _Plan(known or Holding(origin, spec, self._folder), spec, reading)
            elif reading and spec.file:
                status = ZoneStatus(spec.file.name, None, str(spec.file), None, reading.errors[0])
                self.nameless.append(status)

    def _read(self, spec: ZoneSpec, known: Holding | None) -> Reading | None:
        if spec.primaries:
            return None
        if spec.preloaded:
            return Reading(spec.preloaded)
        if spec.file is None:
            return Reading(None, errors=("a zone needs a file or primaries",))
        if known and known.sources and known.sources.are_current(spec.file):
            same_rights = bool(known.spec.allow_update) == bool(spec.allow_update)
            if same_rights and not known.journal.problem:
                return None
        return files.read(spec.file, spec.origin, self._progress)

    def _carry_out(self, plans: dict[Name, _Plan], publish: bool) -> None:
        holdings = {origin: plan.holding for origin, plan in plans.items()}
        leaving = [h for origin, h in self._held.items() if holdings.get(origin) is not h]
        shown: dict[Name, Zone] = {}
        undo: list[tuple[Holding, State | None]] = []
        specs = [(holding, holding.spec) for holding in holdings.values()]
        with ExitStack() as locks:
            for holding in leaving:
                locks.enter_context(holding.lock)
            for origin, (holding, spec, reading) in plans.items():
                is_new = self._held.get(origin) is not holding
                tell = is_new or spec.notify != holding.spec.notify
                holding.spec = spec
                if is_new or reading:
                    locks.enter_context(holding.lock)
                    if is_new:
                        self._restore(holding)
                    before, was_served = holding.state, holding.served
                    if reading:
                        self._take(holding, reading, is_new)
                    if holding.state is not before:
                        undo.append((holding, before))
                    shown[origin] = holding.served
                    tell = tell or holding.served is not was_served
                if tell:
                    self.changed.append(holding)
            try:
                self._catalog.replace(holdings, shown, publish)
            except CommitError as error:
                self.report.errors.append(str(error))
                self.changed.clear()
                for holding, state in undo:
                    self._catalog.roll_back(holding, state)
                    holding.sources, holding.error = None, str(error)
                for holding, spec in specs:
                    holding.spec = spec
                return
            for holding in leaving:
                holding.retire()

    def _restore(self, holding: Holding) -> None:
        state = holding.journal.read()
        if state and holding.spec.primaries:
            state = replace(state, checked_at=min(state.checked_at, time.time()))
            holding.expired = time_to_expiry(state) <= 0
        holding.state = state
        if problem := holding.journal.problem:
            (self.report.errors if holding.journal.frozen else self.report.warnings).append(problem)

    def _take(self, holding: Holding, reading: Reading, is_new: bool) -> None:
        """Make the file's version the holding's, or leave the last good one and say why."""
        holding.sources = None
        if reading.zone is None:
            more = len(reading.errors) - 1
            holding.error = reading.errors[0] + (f" (and {more} more)" if more else "")
            return
        holding.error = None
        before, journal = holding.state, holding.journal
        try:
            state = self._next_state(holding, reading.zone)
        except ConflictError as error:
            holding.error = f"{holding.spec.file or holding.name}: {error}"
            self.report.errors.append(holding.error)
            return
        # A torn end needs no repair: the next step overwrites it.
        needs_repair = journal.problem is not None and not is_new
        if state is not before or needs_repair or holding.needs_journal(state) > journal.started:
            try:
                holding.store(state)
            except JournalError as error:
                if str(error) not in self.report.errors:
                    self.report.errors.append(str(error))
                if before:
                    return
        holding.adopt(state)
        holding.sources = reading.sources
        is_twin = state.zone is not reading.zone and not state.has_updates
        if is_twin and (is_new or holding.spec.preloaded):
            # An image has this very object compiled already.
            holding.state = State(reading.zone, reading.zone, state.history, time.time())

    def _next_state(self, holding: Holding, filed: Zone) -> State:
        state, spec = holding.state, holding.spec
        if state is None or state.filed is None:
            return State(filed, filed, (), time.time())
        if is_same(state.filed, filed):
            return state
        zone, notes = filed, list[str]()
        if state.has_updates:
            zone, notes = merge(state.filed, state.zone, filed)
            if zone is state.zone and is_same(zone, filed):
                filed = zone
        elif spec.allow_transfer and not is_newer(serial(filed), serial(state.zone)):
            notes = [
                f"the zone changed but serial {serial(filed)} is not newer than "
                f"{serial(state.zone)}, so secondaries will not fetch it"
            ]
        self.report.warnings.extend(f"{spec.file or holding.name}: {note}" for note in notes)
        history = state.history_to(zone) if spec.allow_transfer else ()
        return State(zone, filed, history, time.time())
