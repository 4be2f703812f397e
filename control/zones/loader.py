"""Bringing the holdings into line with the configuration and the zone files."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

from hairpin.compiler.zone.name import Name, to_text

from . import files
from .files import Progress, Reading
from .holding import LARGE_ZONE_BYTES, Holding
from .holdings import CommitError, Holdings, Step
from .intake import Intake, LoadReport
from .spec import ZoneSpec

Stages: TypeAlias = Callable[[str], Progress]  # begins the stage of that name

_SHARES = 1000  # of the progress, for each zone
_BATCH_SECONDS = 0.01


class _Renewal(NamedTuple):
    holding: Holding
    spec: ZoneSpec
    reading: Reading


@dataclass
class _Batch:
    """Zones that are served together, or not at all."""

    steps: list[Step] = field(default_factory=list)
    leaving: list[Holding] = field(default_factory=list)
    locked: list[Holding] = field(default_factory=list)

    def release(self, _: object = None) -> None:
        while self.locked:
            self.locked.pop().lock.release()


class Scope(NamedTuple):
    only: Name | None = None  # no other zone is read or touched
    resident: bool = False  # it is held already, so this load adds and removes nothing
    thaw: bool = False  # it may be frozen


class Loader:
    """One load or reload. Files are read with no lock held, so updates go on meanwhile.

    Loads that may add or remove zones must take turns; any other may run beside them. Where two
    meet at one zone, that with the higher `ticket` wins.
    """

    def __init__(
        self,
        holdings: Holdings,
        ticket: int,
        scope: Scope,
        stages: Stages | None = None,
        dry: bool = False,
    ) -> None:
        self.report = LoadReport()
        self.nameless: dict[str, str] = {}  # broken files whose zone is not known, and the error
        self.reconfigured: list[Holding] = []  # have other primaries, or secondaries to tell
        self._holdings, self._ticket, self._stages = holdings, ticket, stages
        self._only, self._resident, self._thaw = scope
        self._intake = Intake(holdings, self.report, dry)
        self._held = holdings.by_origin
        self._wanted: dict[Name, Holding] = {}
        self._rest = _Batch()
        self._renewals: list[_Renewal] = []
        self._under_way: list[tuple[Future[None], list[Step]]] = []
        self._progress: Progress | None = None

    @cached_property
    def _by_file(self) -> dict[str | None, Holding]:
        return {each.spec.file: each for each in self._holdings.all() if each.spec.file}

    @cached_property
    def _reader(self) -> files.Reader:
        return files.Reader()

    def run(self, specs: Sequence[ZoneSpec]) -> None:
        try:
            self._visit_all(specs)
            self._finish()
        except CommitError as error:
            self.report.errors.append(str(error))
        finally:
            self._rest.release()
        for future, steps in self._under_way:
            if failure := future.exception():
                self.report.add_error(str(failure))
                for holding, _ in steps:
                    holding.error = str(failure)
        self._intake.finish(tidy=self._only is None and not self.nameless)

    def _visit_all(self, specs: Sequence[ZoneSpec]) -> None:
        show = self._stages("reading zones") if self._stages else None
        done, total = 0, _SHARES * len(specs)
        if show:
            self._progress = lambda read, size: show(done + _SHARES * read // (size or 1), total)
        stride = len(specs) // _SHARES + 1
        for start in range(0, len(specs), stride):
            if self._holdings.closed:
                raise CommitError("the server is stopping")
            for spec in specs[start : start + stride]:
                self._visit(spec)
                done += _SHARES
            if show:
                show(done, total)

    def _known(self, origin: Name, spec: ZoneSpec) -> Holding | None:
        known = self._held.get(origin)
        return known if known and bool(known.spec.primaries) == bool(spec.primaries) else None

    def _visit(self, spec: ZoneSpec) -> None:
        origin = spec.preloaded.origin if spec.preloaded else spec.origin
        if origin is None and (known := self._by_file.get(spec.file)):
            origin = known.origin
        if self._only and origin not in (None, self._only):
            return
        known = self._known(origin, spec) if origin in self._held and origin else None
        if reading := self._read(spec, known):
            if reading.zone and reading.zone.origin != origin:
                origin = reading.zone.origin
                known = self._known(origin, spec)
            if self._only and origin != self._only:
                return
            self.report.errors += reading.errors
            self.report.warnings += reading.warnings
        if origin is None:
            self.nameless[str(spec.file)] = reading.errors[0] if reading else ""
        elif origin in self._wanted:
            self.report.errors.append(f"{to_text(origin)} is given twice; the first is used")
        elif known:
            self._wanted[origin] = known
            self._renew(known, spec, reading)
        elif self._resident:
            raise CommitError(f"another reload has just removed {to_text(origin)}")
        else:
            holding = Holding(origin, spec, self._holdings.shelf.folder, self._ticket)
            self._wanted[origin] = holding
            self._intake.take(holding, reading)
            self._rest.steps.append(Step(holding, None))

    def _read(self, spec: ZoneSpec, known: Holding | None) -> Reading | None:
        """None: the data stays as it is."""
        if spec.primaries:
            return None
        if known and _same_rights(known.spec, spec) and not known.journal_problem:
            if spec.preloaded and spec.preloaded is known.spec.preloaded and not known.error:
                return None
            if spec.file and not spec.preloaded and files.are_current(known.sources, spec.file):
                return None
        if known and known.frozen and not self._thaw:
            self._leave_frozen(known)
            return None
        if spec.preloaded:
            return Reading(spec.preloaded)
        if spec.file is None:
            return Reading(None, errors=("a zone needs a file or primaries",))
        return self._reader.read(spec.file, spec.origin, self._progress)

    def _leave_frozen(self, holding: Holding) -> None:
        note = f"{holding.name} is frozen; `hairpin zone thaw {holding.name}` reads its file"
        (self.report.errors if self._only else self.report.warnings).append(note)

    def _renew(self, holding: Holding, spec: ZoneSpec, reading: Reading | None) -> None:
        if reading is None:
            self._reconfigure(holding, spec)
            return
        renewal = _Renewal(holding, spec, reading)
        if reading.zone and reading.zone.size > LARGE_ZONE_BYTES:
            self._publish_apart([renewal])
        else:
            self._renewals.append(renewal)

    def _reconfigure(self, holding: Holding, spec: ZoneSpec) -> bool:
        if holding.ticket > self._ticket:
            return False
        was, holding.spec, holding.ticket = holding.spec, spec, self._ticket
        if (was.notify, was.primaries) != (spec.notify, spec.primaries):
            self.reconfigured.append(holding)
        return True

    def _join(self, batch: _Batch, renewal: _Renewal) -> None:
        holding, spec, reading = renewal
        self._holdings.lock(holding)
        batch.locked.append(holding)
        if self._reconfigure(holding, spec) or self._thaw:
            if holding.frozen and not self._thaw:
                self._leave_frozen(holding)
                return
            before = holding.state
            self._intake.take(holding, reading, self._thaw)
            batch.steps.append(Step(holding, before))

    def _publish_apart(self, renewals: list[_Renewal]) -> None:
        """In batches so short that an update to one of their zones hardly waits."""
        while renewals:
            batch, end = _Batch(), time.monotonic() + _BATCH_SECONDS
            try:
                while renewals and (not batch.locked or time.monotonic() < end):
                    self._join(batch, renewals.pop())
                self._publish(batch)
            except BaseException:
                batch.release()
                raise

    def _publish(self, batch: _Batch) -> None:
        self._intake.save()
        progress = self._stages("compiling") if self._stages and self._holdings.publisher else None
        future = self._holdings.publish(batch.steps, batch.leaving, progress)
        future.add_done_callback(batch.release)
        self._under_way.append((future, batch.steps))

    def _finish(self) -> None:
        only, rest = self._only, self._rest
        self._publish_apart([each for each in self._renewals if each.spec.allow_update])
        if only is None:
            candidates = self._holdings.all()
        elif self._resident:
            candidates = []
        elif held := self._held.get(only):
            candidates = [held]
        else:
            candidates = []
            if not self._wanted:
                self.report.errors.append(f"no zone {to_text(only)} is configured")
        for holding in candidates:
            if self._wanted.get(holding.origin) is not holding:
                self._holdings.lock(holding)
                rest.locked.append(holding)
                rest.leaving.append(holding)
                self._intake.see_off(holding, self._wanted.get(holding.origin))
        for renewal in self._renewals:
            if not renewal.spec.allow_update:
                self._join(rest, renewal)
        self._publish(rest)
        self._rest = _Batch()


def _same_rights(one: ZoneSpec, other: ZoneSpec) -> bool:
    """They decide what is stored."""
    same_updates = bool(one.allow_update) == bool(other.allow_update)
    return same_updates and bool(one.allow_transfer) == bool(other.allow_transfer)
