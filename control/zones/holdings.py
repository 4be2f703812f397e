"""All the zones held, and the one way in which they change: disk, then queries, then NOTIFY."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone

from .change import Change, serial
from .files import Progress
from .holding import Holding
from .journal_format import JournalError
from .ledger import Entry, Ledger
from .scheduler import Scheduler
from .serial import is_newer, later
from .shelf import Shelf
from .state import State

_CLOSING_SECONDS = 0.5
_LEDGER_SECONDS = 1  # that it may lag behind updates, which then need no second sync

log = logging.getLogger(__name__)


class CommitError(Exception):
    """A new version was not taken into service. The last good one stays, on disk too."""


class Publisher(Protocol):
    def submit(
        self, changes: Mapping[Name, Zone | None], progress: Progress | None = None
    ) -> Future[None]: ...

    def set_deadline(self, origin: Name, when: float | None) -> None: ...


class Step(NamedTuple):
    """A holding whose new state is stored and adopted, and the state to go back to."""

    holding: Holding
    before: State | None


@dataclass(frozen=True)
class _Compaction:
    holding: Holding

    def __call__(self) -> None:
        holding = self.holding
        with holding.lock:
            if holding.retired or holding.state is None or not holding.journal.overgrown:
                return
            run = holding.journal.compaction(holding.state)
        try:
            run(holding.lock)
        except JournalError as error:
            log.error("%s", error)


class Holdings:
    """Zones share no lock. Take a holding's own before calling anything here that changes it.

    `on_change` hears of each zone that has gone or has a new version. It must not block.
    """

    def __init__(self, state_dir: str, on_change: Callable[[Holding], None]) -> None:
        self.by_origin: dict[Name, Holding] = {}
        self.shelf = Shelf(f"{state_dir}/zones")
        self.ledger = Ledger(f"{state_dir}/serials")
        self.publisher: Publisher | None = None  # None: the first load, which the caller serves
        self.closed = False
        self._on_change = on_change
        self._compactor = Scheduler("compaction", 1)
        self._updated: set[Holding] = set()  # since the ledger last heard of them

    def all(self) -> list[Holding]:
        return list(self.by_origin.values())

    def serve_with(self, publisher: Publisher) -> None:
        self.publisher = publisher
        for holding in self.by_origin.values():
            if holding.spec.primaries:
                self.set_deadline(holding)

    def lock(self, holding: Holding) -> None:
        """Raises CommitError if the zone or the server goes, before or during the wait."""
        while not self.closed:
            if holding.lock.acquire(timeout=0.1):
                if not holding.retired and not self.closed:
                    return
                holding.lock.release()
                break
        raise CommitError("the server is stopping" if self.closed else "the zone has been removed")

    @contextmanager
    def locked(self, holding: Holding) -> Iterator[None]:
        self.lock(holding)
        try:
            yield
        finally:
            holding.lock.release()

    def commit(self, holding: Holding, state: State | None, change: Change | None) -> None:
        """Store and serve `state`: one `change` on, or else wholly new. Raises CommitError."""
        self.submit(holding, state, change).result()

    def submit(self, holding: Holding, state: State | None, change: Change | None) -> Future[None]:
        """As `commit`, without waiting to be served. Keep the lock until the future is done."""
        before = holding.state
        try:
            if before and state and change:
                self.ledger.save(holding.origin)
                holding.journal.append(before, state.checked_at, change)
            else:
                holding.store(state)
        except JournalError as error:
            if not holding.spec.primaries:
                raise CommitError(str(error)) from None
            holding.journal.forget()  # the copy on disk is behind, so no step can follow it
            log.error("%s: serving from memory: %s", holding.name, error)
        holding.adopt(state)
        doubts = state and state.doubt, before and before.doubt
        if state and not change and (state.filed or doubts != (None, None)):
            self.ledger.note(holding.origin, Entry.of(state))
        if not change:
            self._save_ledger(holding.origin)
        elif not holding.spec.primaries and holding not in self._updated:
            self._updated.add(holding)
            self._compactor.schedule(self._record_updates, _LEDGER_SECONDS)
        return self.publish([Step(holding, before)])

    def _save_ledger(self, origin: Name | None = None) -> None:
        try:
            self.ledger.save(origin)
        except JournalError as error:
            log.error("%s", error)  # the zone's next step tries again, and waits for it

    def _record_updates(self) -> None:
        """Should a journal be lost, its serials come again, and name other records."""
        for holding in list(self._updated):
            with holding.lock:
                self._note_updates(holding)
        self._save_ledger()

    def _note_updates(self, holding: Holding) -> None:
        if holding in self._updated:
            self._updated.remove(holding)
            if not holding.retired and (state := holding.state) and state.has_updates:
                self.ledger.note(holding.origin, Entry.after_updates(state))

    def confirm(self, holding: Holding, state: State, checked_at: float) -> Future[None]:
        """A primary vouches for the version held. Keep the lock until the future is done."""
        if checked_at > state.checked_at + 0.5 or holding.journal_problem:
            holding.adopt(replace(state, checked_at=checked_at))
            known = holding.journal_problem
            try:
                holding.journal.append(state, checked_at, None)
            except JournalError as error:
                if str(error) != known:
                    log.error("%s: serving from memory: %s", holding.name, error)
        return self.publish([Step(holding, holding.state)])

    def publish(
        self,
        steps: Sequence[Step],
        leaving: Sequence[Holding] = (),
        progress: Progress | None = None,
    ) -> Future[None]:
        """Serve what the holdings now have, all of them or none. The future has any CommitError."""
        changes: dict[Name, Zone | None] = {holding.origin: None for holding in leaving}
        for holding, _ in steps:
            if (zone := holding.due_zone()) is not holding.served:
                changes[holding.origin] = zone
        done: Future[None] = Future()

        def finish(error: BaseException | None) -> None:
            try:
                if error is None:
                    self._served(steps, leaving, changes)
                elif not self.closed:  # else what is stored is served by the next start
                    for step in steps:
                        self._roll_back(*step)
            finally:
                if error is None:
                    done.set_result(None)
                else:
                    cause = "the server is stopping" if self.closed else error
                    done.set_exception(CommitError(f"cannot serve the new version: {cause}"))

        if changes and self.publisher:
            published = self.publisher.submit(changes, progress)
            published.add_done_callback(lambda outcome: finish(_failure(outcome)))
        else:
            finish(None)
        return done

    def _served(
        self, steps: Sequence[Step], leaving: Sequence[Holding], changes: Mapping[Name, Zone | None]
    ) -> None:
        for holding in leaving:
            holding.retire()
            holding.expires_at = math.inf
            if changes[holding.origin] is None:
                del self.by_origin[holding.origin]
            self._on_change(holding)
            if holding.spec.primaries:
                self.set_deadline(holding)
        for holding, _ in steps:
            self.by_origin[holding.origin] = holding
            if holding.spec.primaries:
                self.set_deadline(holding)
            if zone := changes.get(holding.origin):
                holding.served = zone
                if self.publisher:
                    self._on_change(holding)
            if holding.known_journal and holding.known_journal.overgrown:
                self._compactor.schedule(_Compaction(holding))

    def set_deadline(self, holding: Holding) -> None:
        if self.publisher:
            when = holding.expires_at
            self.publisher.set_deadline(holding.origin, None if when == math.inf else when)

    def _roll_back(self, holding: Holding, state: State | None) -> None:
        failed, holding.sources = holding.state, None
        if failed is state or self.by_origin.get(holding.origin) is not holding:
            return
        if failed and state:
            # A secondary may have fetched the failed version meanwhile, and its serial comes again.
            number = serial(failed.zone)
            doubt = later(state.doubt, number) if is_newer(number, serial(state.zone)) else None
            state = replace(state, doubt=failed.doubt if doubt is None else doubt)
            self.ledger.note(holding.origin, Entry.of(state))
        holding.adopt(state)
        with suppress(JournalError):  # it shows in the status, and the next write starts afresh
            holding.journal.forget()
            holding.journal.rewrite(state if holding.needs_journal(state) else None)
            self.ledger.save()

    def close(self) -> None:
        """Changes under way get a moment to end. A journal stays sound wherever it is cut off."""
        self.closed = True
        self._compactor.close()
        deadline = time.monotonic() + _CLOSING_SECONDS
        for holding in self.all():
            if holding.lock.acquire(timeout=max(deadline - time.monotonic(), 0)):
                self._note_updates(holding)
                holding.retire()
                holding.lock.release()
        self._save_ledger()


def _failure(outcome: Future[None]) -> BaseException | None:
    return CommitError("it was cancelled") if outcome.cancelled() else outcome.exception()
