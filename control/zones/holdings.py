"""All the zones held, and the one way in which they change: disk, then queries, then NOTIFY."""

import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone
from hairpin.control.transfer.notifier import Notifier
from hairpin.control.transfer.peer import Limits

from .change import Change
from .holding import Holding
from .journal_format import JournalError
from .scheduler import Scheduler
from .state import State

log = logging.getLogger(__name__)


class CommitError(Exception):
    """A new version was not taken into service. The last good one stays, on disk too."""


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


class Catalog:
    """Take a holding's lock before calling anything here that changes it."""

    def __init__(self, publish: Callable[[list[Zone]], None], limits: Limits) -> None:
        self.holdings: Mapping[Name, Holding] = {}
        self.notifier = Notifier(limits)
        self._publish = publish
        self._lock = threading.Lock()
        self._served: dict[Name, Zone] = {}
        self._waiting: set[Holding] = set()  # in `show`, and so locked by their callers
        self._compactor = Scheduler("compaction", 1)

    @property
    def zones(self) -> list[Zone]:
        return list(self._served.values())

    def replace(
        self, holdings: Mapping[Name, Holding], changed: Mapping[Name, Zone], publish: bool
    ) -> None:
        """Hold another set of zones, in which `changed` are new or newer. Raises CommitError."""
        with self._lock:
            served = {origin: changed.get(origin) or self._served[origin] for origin in holdings}
            if publish and served != self._served:
                self._serve(served)
            self._served, self.holdings = served, holdings

    def show(self, holding: Holding) -> None:
        """Serve what one holding now has. Raises CommitError.

        A flip waits for the readers of the one before, so those in the queue share the next.
        """
        self._waiting.add(holding)
        with self._lock:
            queued = {each.origin: each.served for each in self._waiting.copy()}
            self._waiting.remove(holding)
            if len(queued) > 1 and self._served[holding.origin] is not holding.served:
                with suppress(CommitError):  # each then tries alone, and only the culprit fails
                    self._serve(self._served | queued)
            if self._served[holding.origin] is not holding.served:
                self._serve(self._served | {holding.origin: holding.served})

    def _serve(self, served: dict[Name, Zone]) -> None:
        try:
            self._publish(list(served.values()))
        except Exception as error:  # whatever the cause, the journals must be put back
            raise CommitError(f"cannot serve the new version: {error}") from error
        self._served = served

    def commit(self, holding: Holding, state: State, change: Change | None) -> None:
        """Store and serve `state`: one `change` on, or else wholly new. Raises CommitError."""
        if holding.retired:
            raise CommitError("the zone is no longer served")
        before, expired = holding.state, holding.expired
        try:
            if before and change:
                holding.journal.append(before, state.checked_at, change)
            else:
                holding.store(state)
        except JournalError as error:
            raise CommitError(str(error)) from None
        holding.adopt(state)
        holding.expired = False
        try:
            self.show(holding)
        except CommitError:
            holding.expired = expired
            self.roll_back(holding, before)
            raise
        self.notifier.announce(holding)
        self.tidy(holding)

    def roll_back(self, holding: Holding, state: State | None) -> None:
        holding.adopt(state)
        with suppress(JournalError):  # it shows in the status, and the next write starts afresh
            holding.journal.forget()
            holding.store(state)

    def tidy(self, holding: Holding) -> None:
        if holding.journal.overgrown:
            self._compactor.schedule(_Compaction(holding))

    def close(self) -> None:
        """Returns once no change is under way."""
        self.notifier.close()
        self._compactor.close()
        for holding in self.holdings.values():
            with holding.lock:
                holding.retire()
