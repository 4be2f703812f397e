"""All that is remembered about one zone."""

import time
from dataclasses import dataclass
from typing import TypeAlias

from hairpin.compiler.zone.zone import Zone

from .change import Change, difference, serial
from .serial import is_newer

History: TypeAlias = tuple[Change, ...]  # oldest first, with no gaps, up to the current version

MAX_HISTORY_CHANGES = 10_000
MIN_HISTORY_BYTES, MAX_HISTORY_BYTES = 1 << 20, 64 << 20
MAX_CHANGED_NAMES = 200_000  # beyond this, finding the difference takes longer than an AXFR


@dataclass(frozen=True)
class State:
    zone: Zone
    filed: Zone | None  # a primary's zone as its file last gave it, without dynamic updates
    history: History
    checked_at: float  # when it was last loaded, updated, or confirmed by a primary

    @property
    def has_updates(self) -> bool:
        return self.filed is not None and self.filed is not self.zone

    def after(self, zone: Zone, change: Change) -> "State":
        return State(zone, self.filed, trimmed((*self.history, change), zone), time.time())

    def history_to(self, zone: Zone) -> History:
        """The history once `zone` has replaced this version. Empty if IXFR cannot get there."""
        if zone is self.zone:
            return self.history
        if not is_newer(serial(zone), serial(self.zone)):
            return ()
        names = self.zone.changed_names(zone)
        if len(names) > MAX_CHANGED_NAMES:
            return ()
        return trimmed((*self.history, difference(self.zone, zone, names)), zone)

    def changes_since(self, number: int) -> History:
        for start in reversed(range(len(self.history))):
            if self.history[start].old_serial == number:
                return self.history[start:]
        return ()


def size_of(zone: Zone) -> int:
    """Roughly, in bytes."""
    return zone.size


def trimmed(history: History, zone: Zone) -> History:
    # Signing a zone anew deletes and adds most of its bytes, and such a step should still fit.
    budget = min(max(4 * size_of(zone), MIN_HISTORY_BYTES), MAX_HISTORY_BYTES)
    history = history[-MAX_HISTORY_CHANGES:]
    excess = sum(len(change.wire) for change in history) - budget
    start = 0
    while excess > 0:
        excess -= len(history[start].wire)
        start += 1
    return history[start:]
