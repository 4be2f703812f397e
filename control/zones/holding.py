"""One zone as the server holds it."""

import threading
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.zone import Zone
from hairpin.control.transfer.fragments import FragmentCache

from .files import Sources
from .journal import Journal
from .spec import ZoneSpec
from .state import State, size_of

# A smaller zone's snapshot is written so quickly that the first update can wait for it.
_SNAPSHOT_AHEAD_BYTES = 256 << 10


@dataclass(frozen=True)
class ZoneStatus:
    origin: str
    serial: int | None  # None: not being served
    source: str
    loaded_at: float | None  # when it was last loaded, updated, or confirmed by a primary
    error: str | None


class Holding:
    """Whoever changes the state or the journal holds `lock`. Readers take `state` as it is."""

    def __init__(self, origin: Name, spec: ZoneSpec, folder: Path) -> None:
        self.origin = origin
        self.spec = spec
        self.lock = threading.Lock()
        self.journal = Journal(folder, origin, primary=not spec.primaries)
        self.state: State | None = None
        self.sources: Sources | None = None
        self.error: str | None = None  # from the file or the primaries
        self.expired = False
        self.retired = False  # no longer the server's: nothing may be written or published
        self.cache = FragmentCache()
        self._unavailable = Zone.unavailable(origin)

    @cached_property
    def name(self) -> str:
        return to_text(self.origin)

    @property
    def live(self) -> State | None:
        return None if self.expired else self.state

    @property
    def served(self) -> Zone:
        state = self.live
        return state.zone if state else self._unavailable

    def needs_journal(self, state: State | None) -> bool:
        if state is None:
            return False
        if self.spec.primaries or state.has_updates or state.history:
            return True
        return bool(self.spec.allow_update) and size_of(state.zone) > _SNAPSHOT_AHEAD_BYTES

    def store(self, state: State | None) -> None:
        """Write the journal afresh. Raises JournalError."""
        self.journal.rewrite(state if self.needs_journal(state) else None)

    def adopt(self, state: State | None) -> None:
        if state and self.state and state.zone.names.runs[-1] is not self.state.zone.names.runs[-1]:
            self.cache = FragmentCache()  # it would keep the whole old version in memory
        self.state = state

    def retire(self) -> None:
        self.retired = True
        self.journal.forget()

    def status(self) -> ZoneStatus:
        spec, state = self.spec, self.state
        source = ", ".join(map(str, spec.primaries)) or str(spec.file or "image")
        expired = "expired: no primary confirmed it within the SOA's time" if self.expired else None
        errors = dict.fromkeys(filter(None, (expired, self.error, self.journal.problem)))
        return ZoneStatus(
            self.name,
            self.served.serial,
            source,
            state.checked_at if state else None,
            "; ".join(errors) or None,
        )
