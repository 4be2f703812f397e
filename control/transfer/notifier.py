"""Telling secondaries that a zone has changed (RFC 1996)."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from hairpin.compiler.zone.rrset import SOA
from hairpin.control.zones.change import soa_record
from hairpin.control.zones.holding import Holding
from hairpin.control.zones.scheduler import Scheduler
from hairpin.control.zones.spec import Remote

from .message import AA, NOTIFY, request
from .peer import Exchange, Limits, PeerError

RETRY_DELAYS = (1, 2, 4, 8, 16, 32)
_THREADS, _THREADS_FOR_EACH = 256, 4

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _Notice:
    """Equal for one zone and secondary, so that a burst of changes sends few messages."""

    holding: Holding
    remote: Remote
    send: "Callable[[_Notice], None]" = field(compare=False)

    def __call__(self) -> None:
        self.send(self)


class Notifier:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        # Each secondary has a lane of its own, so that a dead one delays no other.
        self._jobs = Scheduler("notify", _THREADS, _THREADS_FOR_EACH)
        self._failures: dict[_Notice, int] = {}

    def announce(self, holding: Holding, is_news: bool = True) -> None:
        """News goes ahead of the notices that every zone sends at a start."""
        for remote in holding.spec.notify:
            notice = _Notice(holding, remote, self._send)
            self._failures.pop(notice, None)
            (self._jobs.rush if is_news else self._jobs.schedule)(notice, lane=remote)

    def close(self) -> None:
        self._jobs.close()

    def _send(self, notice: _Notice) -> None:
        holding, remote = notice.holding, notice.remote
        failures = self._failures.pop(notice, 0)
        state = holding.live
        if state is None or holding.retired or remote not in holding.spec.notify:
            return
        wire = request(holding.origin, SOA, NOTIFY << 11 | AA, soa_record(state.zone).to_wire())
        try:
            Exchange(remote, wire, self._limits).over_udp()
        except PeerError as error:
            again = failures < len(RETRY_DELAYS)
            if not failures or not again:
                next_step = "trying again" if again else "giving up"
                log.warning("%s: NOTIFY to %s: %s; %s", holding.name, remote, error, next_step)
            if again:
                self._failures[notice] = failures + 1
                self._jobs.schedule(notice, RETRY_DELAYS[failures], remote)
