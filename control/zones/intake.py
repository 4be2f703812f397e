"""Taking one zone in, from its journal and its file, and letting one go."""

import os
import time
from dataclasses import dataclass, field, replace
from functools import cached_property

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone

from .change import is_same, is_signed, serial
from .files import Reading
from .holding import LARGE_ZONE_BYTES, Holding
from .holdings import Holdings
from .journal import file_name
from .journal_format import JournalError
from .ledger import Entry, plain_text
from .merge import ConflictError, merge, refuse_older
from .serial import is_newer, later
from .shelf import LEFT, is_journal
from .state import State


@dataclass
class LoadReport:
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_error(self, error: str) -> None:
        """For those that several zones, or several steps of one, may meet in a row."""
        if error not in self.errors[-3:]:
            self.errors.append(error)


def _source(holding: Holding) -> str:
    spec = holding.spec
    return os.path.abspath(spec.file) if spec.file and not spec.preloaded else spec.source


def _journal_name(holding: Holding) -> str:
    return file_name(holding.origin, not holding.spec.primaries)


def unfetched(ours: int, theirs: int) -> str:
    return (
        f"the zone changed but serial {theirs} is not newer than {ours}, "
        "so secondaries will not fetch it"
    )


class Intake:
    """For one load. With `dry` it reports the same, and writes nothing."""

    def __init__(self, holdings: Holdings, report: LoadReport, dry: bool) -> None:
        self._holdings, self._report, self._dry = holdings, report, dry
        self._shelf, self._ledger = holdings.shelf, holdings.ledger
        self._leaving: list[Holding] = []
        self._began = time.time()

    @cached_property
    def _listing(self) -> set[str] | None:
        """None: any zone may have a journal."""
        try:
            listing = self._shelf.listing()
        except OSError as error:
            if not self._dry:
                return None
            cause = f"{self._shelf.folder}: {error.strerror}"
            self._report.warnings.append(f"{cause}, so the files were not compared with journals")
            return set()
        if not self._dry and self._holdings.publisher is None:
            self._shelf.sweep(listing)
        return listing

    @cached_property
    def _entries(self) -> dict[Name, bytes]:
        entries = self._ledger.read()
        if self._ledger.problem and not self._dry:
            self._report.warnings.append(self._ledger.problem)
        return entries

    def take(self, holding: Holding, reading: Reading | None, thaw: bool = False) -> None:
        """Give the holding its file's version, or leave the last good one and say why."""
        is_new, zone = holding.state is None, reading and reading.zone
        if is_new and reading and zone and self._is_plain(holding, zone):
            holding.state = State(zone, zone, (), self._began)
            holding.sources, holding.error = reading.sources, None
            if holding.spec.allow_transfer and holding.origin not in self._entries:
                self._ledger.note(holding.origin, Entry.of(holding.state))
            return
        noted = self._open(holding, zone) if is_new else None
        before = holding.state
        if reading and (state := self._from_file(holding, reading, thaw)):
            # A torn end needs no repair: the next step overwrites it.
            stale = state is not before or (holding.journal_problem and not is_new)
            if stale or holding.needs_journal(state) > holding.has_journal:
                try:
                    if not self._dry:
                        holding.store(state)
                except JournalError as error:
                    if holding.journal.is_precious or (before and before.has_updates):
                        self._report.add_error(str(error))
                        if before:
                            return
                    else:  # the file has it all, and only the history for IXFR is not stored
                        holding.journal.forget()
                        self._report.warnings.append(str(error))
            if is_new and reading.zone and state.zone is not reading.zone and not state.has_updates:
                state = replace(state, zone=reading.zone, filed=reading.zone)  # an image keeps it
            holding.adopt(state)
            holding.sources, holding.former = reading.sources, None
        if state := holding.state:
            is_wanted = holding.spec.allow_transfer or holding.has_journal
            if state.doubt is not None or (is_wanted and state.filed):
                entry = Entry.of(state)
                if entry != noted and (is_new or not state.has_updates or state is not before):
                    self._ledger.note(holding.origin, entry)

    def _is_plain(self, holding: Holding, zone: Zone) -> bool:
        """Whether the file is all there is to the zone, as it is for most of a host's thousands."""
        listing, text = self._listing, self._entries.get(holding.origin)
        if listing is None or self._ledger.problem or holding.known_journal:
            return False
        if (listing and _journal_name(holding) in listing) or (text and text != plain_text(zone)):
            return False
        return not holding.spec.allow_update or zone.size <= LARGE_ZONE_BYTES

    def _open(self, holding: Holding, filed: Zone | None) -> Entry | None:
        """Take up what is stored. Returns the ledger's entry."""
        text = self._entries.get(holding.origin)
        noted = holding.former = Entry.from_text(text) if text else None
        listing = self._listing
        if listing is not None and (not listing or _journal_name(holding) not in listing):
            return noted
        journal = holding.journal
        state, name = journal.read(), os.path.basename(journal.path)
        if listing and name + LEFT in listing and not self._returns(holding, name, state, filed):
            return noted
        if problem := journal.problem:
            (self._report.errors if journal.is_precious else self._report.warnings).append(problem)
        if state:
            if state.checked_at > time.time():
                state = replace(state, checked_at=time.time())
            holding.adopt(noted.recalled_in(state) if noted else self._unrecalled(state))
        return noted

    def _unrecalled(self, state: State) -> State:
        return replace(state, doubt=serial(state.zone)) if self._ledger.problem else state

    def _returns(
        self, holding: Holding, name: str, state: State | None, filed: Zone | None
    ) -> bool:
        """Whether a zone that left is back as it was, and not another of the same name."""
        primary, source = not holding.spec.primaries, self._shelf.former_source(name)
        if primary:
            same_file = bool(state and state.filed and filed and is_same(state.filed, filed))
            is_back = same_file and source in ("", _source(holding))
        else:
            is_back = source == _source(holding)
        if not is_back:
            is_precious, holding.known_journal = holding.journal.is_precious, None
            if state:
                former = holding.former
                entry = Entry.of(former.recalled_in(state) if former else state)
                holding.former = entry
            if primary and filed is None:
                return False  # the file is broken, so the choice waits
        try:
            if is_back and not self._dry:
                self._shelf.resume(name)
            elif not is_back:
                keep = is_precious or bool(state and state.has_updates)
                path = "its journal" if self._dry else self._shelf.set_aside(name, keep)
                if keep:
                    self._report.warnings.append(
                        f"{holding.name} is back with another file, so the dynamic updates from "
                        f"before it was removed are not served; they are kept in {path}"
                    )
        except JournalError as error:
            self._report.add_error(str(error))
            # Whatever were written to the journal now would bear the mark of the zone that left.
            holding.journal.is_precious, holding.journal.problem = primary, str(error)
        return is_back

    def _from_file(self, holding: Holding, reading: Reading, thaw: bool) -> State | None:
        holding.sources = holding.error = None
        if reading.zone is None:
            more = len(reading.errors) - 1
            holding.error = reading.errors[0] + (f" (and {more} more)" if more else "")
            return None
        try:
            state, notes = self._next_state(holding, reading.zone, thaw)
        except ConflictError as error:
            holding.error = f"{holding.spec.file or holding.name}: {error}"
            self._report.errors.append(holding.error)
            return None
        for note in notes:
            self._report.warnings.append(f"{holding.spec.file or holding.name}: {note}")
        return state

    def _next_state(self, holding: Holding, filed: Zone, thaw: bool) -> tuple[State, list[str]]:
        state, spec, former = holding.state, holding.spec, holding.former
        if state is None or state.filed is None:
            state = holding.first_state(filed)
            if former and state.doubt is not None and spec.allow_transfer:
                lapsed = former.contradicts(filed)
                return state, [unfetched(former.serial, serial(filed))] if lapsed else []
            return state if former else self._unrecalled(state), []
        if is_same(state.filed, filed):
            return state, []
        zone, notes = filed, list[str]()
        if state.has_updates or (spec.allow_update and holding.has_journal):
            refuse_older(state, state.filed, filed)
        if state.has_updates or (thaw and spec.allow_update and not is_signed(filed)):
            zone, notes = merge(state, state.filed, filed)
            if zone is state.zone and is_same(zone, filed):
                filed = zone
        elif spec.allow_transfer and not is_newer(serial(filed), serial(state.zone)):
            notes = [unfetched(serial(state.zone), serial(filed))]
        return state.replaced_by(zone, filed, bool(spec.allow_transfer or spec.allow_update)), notes

    def see_off(self, holding: Holding, successor: Holding | None) -> None:
        """The zone is about to leave, or to change between primary and secondary."""
        self._leaving.append(holding)
        if not (state := holding.state) or not (holding.spec.allow_transfer or holding.has_journal):
            return
        entry = Entry.of(state)
        if successor and successor.state:
            if entry.contradicts(successor.state.zone):
                doubt = later(successor.state.doubt, later(entry.doubt, entry.serial))
                successor.adopt(replace(successor.state, doubt=doubt))
            entry = Entry.of(successor.state)
        elif successor:
            successor.former = entry
        self._ledger.note(holding.origin, entry)

    def save(self) -> None:
        """Before anything that was taken in is served."""
        try:
            if not self._dry:
                self._ledger.save()
        except JournalError as error:
            if str(error) not in self._report.warnings:
                self._report.warnings.append(str(error))

    def finish(self, tidy: bool) -> None:
        """Mark the journals of the zones that left; with `tidy`, also while no server ran."""
        if self._dry or self._holdings.closed:
            return
        left = {
            _journal_name(holding): _source(holding)
            for holding in self._leaving
            if holding.retired and holding.known_journal
        }
        if tidy and self._holdings.publisher is None and (listing := self._listing):
            held = (each.known_journal for each in self._holdings.all())
            unclaimed = listing - {os.path.basename(journal.path) for journal in held if journal}
            left |= {
                name: "" for name in unclaimed if is_journal(name) and name + LEFT not in listing
            }
        left = {name: each for name, each in left.items() if self._exists(name)}
        try:
            if left:
                self._shelf.mark_left(left)
        except JournalError as error:
            self._report.warnings.append(str(error))

    def _exists(self, name: str) -> bool:
        return os.path.lexists(f"{self._shelf.folder}/{name}")
