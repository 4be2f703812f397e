"""All the zones that follow primaries: their timers, their expiry, and the primaries' health."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from hairpin.compiler.zone.name import Name
from hairpin.control.zones.holding import Holding
from hairpin.control.zones.holdings import Holdings, Step
from hairpin.control.zones.scheduler import Scheduler
from hairpin.control.zones.spec import Remote

from .peer import Limits
from .primary import Primary
from .secondary import Context, Secondary

MAX_TRANSFERS_IN, MAX_TRANSFERS_FROM_ONE = 128, 8
_MOST_UNSERVED = 32
# Looking again each minute follows a wall clock that is set or was suspended.
_SWEEP_SECONDS = 0.2, 60

log = logging.getLogger(__name__)


class Secondaries:
    def __init__(self, holdings: Holdings, limits: Limits) -> None:
        self.by_origin: dict[Name, Secondary] = {}
        self._holdings, self._limits = holdings, limits
        self._jobs = Scheduler("transfers", MAX_TRANSFERS_IN, MAX_TRANSFERS_FROM_ONE)
        self._timers = Scheduler("expiry", 1)  # apart, so that slow primaries cannot delay it
        self._context = Context(
            holdings,
            self._jobs,
            limits,
            self._primary_at,
            self._watch_expiry,
            threading.Semaphore(_MOST_UNSERVED),
        )
        self._primaries: dict[Remote, Primary] = {}
        self._lock = threading.Lock()

    def close(self) -> None:
        self._jobs.close()
        self._timers.close()

    def follow(self, origins: Iterable[Name], wake: bool) -> None:
        """Bring these zones into line with the holdings. New ones ask their primaries anyway."""
        for primary in list(self._primaries.values()) if wake else ():
            primary.probe_at = 0  # a silent one is tried at once too
        for origin in origins:
            with self._lock:
                holding, known = self._holdings.by_origin.get(origin), self.by_origin.get(origin)
                if known and known.holding is not holding:
                    self.by_origin.pop(origin).stop()
                    known = None
                if holding and holding.spec.primaries:
                    secondary = self.by_origin[origin] = known or Secondary(holding, self._context)
                    links = secondary.links
                    secondary.follow()
                    if wake or secondary.links != links:
                        secondary.wake()
                    self._watch_expiry(holding)

    def primaries(self) -> Counter[Primary]:
        """Those in use, each with its number of zones."""
        zones = list(self.by_origin.values())
        return Counter(link.primary for secondary in zones for link in secondary.links)

    def _primary_at(self, remote: Remote) -> Primary:
        place = replace(remote, key=None) if remote.key else remote
        if (primary := self._primaries.get(place)) is None:
            primary = self._primaries[place] = Primary(place, self._jobs, self._limits)
        return primary

    def _watch_expiry(self, holding: Holding) -> None:
        self._plan_sweep(holding.expires_at)

    def _plan_sweep(self, when: float) -> None:
        least, most = _SWEEP_SECONDS
        self._timers.schedule(self._sweep, min(max(when - time.time(), least), most))

    def _sweep(self) -> None:
        """The deadline has already stopped the answers. This frees their room, and asks again."""
        steps, watched = [], []
        for secondary in list(self.by_origin.values()):
            holding = secondary.holding
            if not holding.state or holding.served is not holding.state.zone or holding.retired:
                continue
            watched.append(holding.expires_at)
            if holding.expired and holding.lock.acquire(blocking=False):
                if holding.expired and not holding.retired:
                    log.error("%s: expired, and no longer served", holding.name)
                    steps.append(Step(holding, holding.state))
                    secondary.wake()
                else:
                    holding.lock.release()
        try:
            if steps and (error := self._holdings.publish(steps).exception()):
                log.error("%s", error)
        finally:
            for step in steps:
                step.holding.lock.release()
        if watched:
            self._plan_sweep(min(watched))
