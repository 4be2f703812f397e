"""One zone as the server holds it."""

import math
import threading
import time

from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.zone import Zone

from .files import Sources
from .journal import Journal
from .ledger import Entry
from .spec import ZoneSpec
from .state import State

# A smaller zone's snapshot is written so quickly that the first update can wait for it.
LARGE_ZONE_BYTES = 256 << 10


class Holding:
    """Whoever changes the state or the journal holds `lock`. Readers take `state` as it is.

    There may be many thousands, so each is small, and has a journal only once it needs one.
    """

    __slots__ = (
        "_folder",
        "error",
        "expires_at",
        "former",
        "frozen",
        "known_journal",
        "lock",
        "origin",
        "retired",
        "served",
        "sources",
        "spec",
        "state",
        "ticket",
    )

    def __init__(self, origin: Name, spec: ZoneSpec, folder: str, ticket: int) -> None:
        self.origin = origin
        self.spec = spec
        self.ticket = ticket  # of the newest load that has dealt with the zone
        self.lock = threading.Lock()
        self.state: State | None = None
        self.former: Entry | None = None  # what was last served, while there is no state
        self.served: Zone | None = None  # what queries get; it lags while a change is published
        self.expires_at = math.inf  # by the wall clock, which alone runs while the server is down
        self.sources: Sources | None = None
        self.error: str | None = None  # from the file
        self.frozen = False  # by the operator
        self.retired = False  # no longer the server's: nothing may be written or published
        self.known_journal: Journal | None = None
        self._folder = folder

    @property
    def name(self) -> str:
        return to_text(self.origin)

    @property
    def journal(self) -> Journal:
        if self.known_journal is None:
            self.known_journal = Journal(self._folder, self.origin, not self.spec.primaries)
        return self.known_journal

    @property
    def has_journal(self) -> bool:
        return self.known_journal is not None and self.known_journal.started

    @property
    def journal_problem(self) -> str | None:
        return self.known_journal.problem if self.known_journal else None

    @property
    def expired(self) -> bool:
        return self.expires_at <= time.time()

    @property
    def live(self) -> State | None:
        return None if self.expired else self.state

    def due_zone(self) -> Zone:
        """What queries should get."""
        state = self.live
        if state:
            return state.zone
        served = self.served
        return served if served and not served.size else Zone.unavailable(self.origin)

    def first_state(self, zone: Zone) -> State:
        state = State(zone, None if self.spec.primaries else zone, (), time.time())
        return self.former.recalled_in(state) if self.former else state

    def needs_journal(self, state: State | None) -> bool:
        if state is None:
            return False
        spec = self.spec
        if spec.primaries or state.history or state.has_updates:
            return True
        return bool(spec.allow_update) and (self.has_journal or state.zone.size > LARGE_ZONE_BYTES)

    def store(self, state: State | None) -> None:
        """Write the journal afresh, or remove it. Raises JournalError."""
        if self.needs_journal(state):
            self.journal.rewrite(state)
        elif self.known_journal:
            self.known_journal.rewrite(None)

    def adopt(self, state: State | None) -> None:
        self.state = state
        if self.spec.primaries:
            self.expires_at = state.checked_at + state.timers.expire if state else math.inf

    def retire(self) -> None:
        self.retired = True
        if self.known_journal:
            self.known_journal.forget()
