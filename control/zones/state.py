"""All that is remembered about one zone."""

import time
from dataclasses import dataclass, replace
from typing import TypeAlias

from hairpin.compiler.zone.zone import Zone

from .change import Change, difference_within, is_same, serial, soa_record
from .serial import Timers, is_newer, later, timers_of

History: TypeAlias = tuple[Change, ...]  # oldest first, with no gaps, up to the current version

MAX_HISTORY_CHANGES = 10_000
MIN_HISTORY_BYTES, MAX_HISTORY_BYTES = 1 << 20, 64 << 20
_MIN_EXPIRE = 2


@dataclass(frozen=True, slots=True)
class State:
    zone: Zone
    filed: Zone | None  # a primary's zone as its file last gave it, without dynamic updates
    history: History
    checked_at: float  # when it was last loaded, updated, or confirmed by a primary
    doubt: int | None = None  # this serial, or an older one, may have named other records too
    read_at: int | None = None  # the serial served once `filed` was read; None: that of `filed`

    @property
    def has_updates(self) -> bool:
        return self.filed is not None and self.filed is not self.zone

    @property
    def timers(self) -> Timers:
        timers = timers_of(soa_record(self.zone).rdata)
        return timers._replace(expire=max(timers.expire, _MIN_EXPIRE))

    def after(self, zone: Zone, change: Change) -> "State":
        history = trimmed((*self.history, change), zone)
        return replace(self, zone=zone, history=history, checked_at=time.time())

    def replaced_by(self, zone: Zone, filed: Zone | None, keep_history: bool) -> "State":
        """The state once a whole version has taken this one's place."""
        ours, theirs = serial(self.zone), serial(zone)
        history, doubt = self.history, self.doubt
        if is_newer(theirs, ours):
            is_useful = self._is_sure(ours) or self.has_updates  # for IXFR, or for a merge
            history = self._history_to(zone) if keep_history and is_useful else ()
            if self._is_sure(history[0].old_serial if history else theirs):
                doubt = None
        elif ours != theirs or not is_same(zone, self.zone):
            history, doubt = (), later(doubt, ours)
        return State(zone, filed, history, time.time(), doubt, theirs if filed else None)

    def _is_sure(self, number: int) -> bool:
        return self.doubt is None or is_newer(number, self.doubt)

    def _history_to(self, zone: Zone) -> History:
        change = difference_within(self.zone, zone, _history_budget(zone))
        return trimmed((*self.history, change), zone) if change else ()

    def steps_since(self, number: int) -> History:
        for start in reversed(range(len(self.history))):
            if self.history[start].old_serial == number:
                return self.history[start:]
        return ()

    def changes_since(self, number: int) -> History:
        """For IXFR. Empty unless all who hold that serial hold the same records."""
        return self.steps_since(number) if self._is_sure(number) else ()


def _history_budget(zone: Zone) -> int:
    """Signing a zone anew deletes and adds most of its bytes, and such a step should still fit."""
    return min(max(4 * zone.size, MIN_HISTORY_BYTES), MAX_HISTORY_BYTES)


def trimmed(history: History, zone: Zone) -> History:
    history = history[-MAX_HISTORY_CHANGES:]
    excess = sum(len(change.wire) for change in history) - _history_budget(zone)
    start = 0
    while excess > 0:
        excess -= len(history[start].wire)
        start += 1
    return history[start:]
