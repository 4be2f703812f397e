"""One primary as all its zones see it: whether it answers, and which serial it has."""

import logging
import threading
import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.rrset import SOA
from hairpin.control.zones.records import IN, MalformedError
from hairpin.control.zones.scheduler import Job, Scheduler
from hairpin.control.zones.serial import serial_of
from hairpin.control.zones.spec import Remote

from . import expire
from .message import AA, ANSWER, Message, Rcode, request
from .peer import Connections, Exchange, Limits, PeerError, RefusalError, SilenceError

MAX_PROBE_INTERVAL = 30
_IDLE_SECONDS = 0.5  # at most, for a connection
_RECENT_SECONDS = 2
_MEMORY_SECONDS = 600  # of a primary that lacks UDP or EDNS

log = logging.getLogger(__name__)


class Offer(NamedTuple):
    serial: int | None  # None: it would not say, and only a transfer can tell
    expire: int | None
    asked_at: float


class Primary:
    """Until it has answered, and while it is silent, one zone asks and the others wait for that.

    So a dead primary costs one thread and one probe at a time, however many zones list it.
    """

    def __init__(self, remote: Remote, jobs: Scheduler, limits: Limits) -> None:
        self.name = f"{remote} from {remote.source}" if remote.source else str(remote)
        self.replied_at: float | None = None
        self.error: str | None = None  # while it is silent
        self.probe_at = 0.0
        self.connections = Connections(self._on_idle)
        self._jobs = jobs
        self._limits = replace(limits, silence=min(limits.silence, limits.connect))
        self._lock = threading.Lock()
        self._waiting: dict[Job, None] = {}
        self._prober: Job | None = None
        self._failures = 0
        self._tcp_until = self._plain_until = 0.0

    @property
    def is_answering(self) -> bool:
        return self.replied_at is not None and self.error is None

    @property
    def speaks_edns(self) -> bool:
        return time.monotonic() >= self._plain_until

    @property
    def has_just_answered(self) -> bool:
        return self.error is None and 0 <= time.time() - (self.replied_at or 0) < _RECENT_SECONDS

    def _on_idle(self) -> None:
        self._jobs.schedule(self.connections.close, _IDLE_SECONDS)

    def admits(self, job: Job) -> bool:
        """If so, call `release` after the job. If not, `defer` it."""
        with self._lock:
            if self._prober is None and self.replied_at is None and self.error is None:
                self._prober = job
            return self.is_answering or self._prober is job

    def defer(self, job: Job, patience: float) -> bool:
        """Run the job once the primary answers, which is tried within `patience` seconds.

        Returns False, and does nothing, if it answers already.
        """
        with self._lock:
            if self.is_answering:
                return False
            self._waiting[job] = None
            self.probe_at = min(self.probe_at, time.time() + patience)
        self._plan_probe()
        return True

    def release(self, job: Job) -> None:
        """The job's turn is over, or it is no longer wanted."""
        with self._lock:
            if self._prober is job:
                self._prober = None
        self._plan_probe()

    def forget(self, job: Job) -> None:
        with self._lock:
            self._waiting.pop(job, None)
        self.release(job)

    def _plan_probe(self) -> None:
        if self._waiting and self._prober is None:
            delay = min(self.probe_at - time.time(), MAX_PROBE_INTERVAL)
            self._jobs.schedule(self._probe, delay, self)

    def _probe(self) -> None:
        with self._lock:
            if self._prober is not None or not self._waiting:
                return
            job = self._prober = next(iter(self._waiting))
            del self._waiting[job]
        self._jobs.schedule(job, lane=self)

    def ask(self, remote: Remote, origin: Name) -> Offer:
        """`remote` has the zone's key. Raises SilenceError."""
        asked_at = time.time()
        try:
            offer = self._offer(remote, origin, asked_at)
        except SilenceError as error:
            self._fall_silent(str(error), asked_at)
            raise
        except (PeerError, MalformedError):
            offer = Offer(None, None, asked_at)
        with self._lock:
            was_silent, waiting = self.error, self._waiting
            self.replied_at, self.error = time.time(), None
            self._waiting, self._failures, self.probe_at = {}, 0, 0
        if was_silent:
            log.info("primary %s answers again", self.name)
        for job in waiting:
            self._jobs.schedule(job, lane=self)
        return offer

    def _fall_silent(self, error: str, asked_at: float) -> None:
        self._tcp_until = 0
        with self._lock:
            if self.replied_at is not None and self.replied_at > asked_at:
                return  # it answers others
            known, self.error = self.error, error
            if time.time() >= self.probe_at:  # those that fail together count once
                self.probe_at = time.time() + min(2**self._failures, MAX_PROBE_INTERVAL)
                self._failures = min(self._failures + 1, 8)
        if not known:
            log.warning("primary %s is silent: %s", self.name, error)

    def _offer(self, remote: Remote, origin: Name, asked_at: float) -> Offer:
        try:
            reply = self._exchange(remote, origin, self.speaks_edns)
        except RefusalError as error:
            if error.rcode not in (Rcode.FORMERR, Rcode.NOTIMP) or not self.speaks_edns:
                raise
            self._plain_until = time.monotonic() + _MEMORY_SECONDS  # RFC 6891 section 7
            reply = self._exchange(remote, origin, edns=False)
        for record in reply.records(ANSWER) if reply.flags & AA else ():
            if (record.name, record.rtype, record.rclass) == (origin, SOA, IN):
                return Offer(serial_of(record.rdata), expire.told(reply), asked_at)
        return Offer(None, None, asked_at)

    def _exchange(self, remote: Remote, origin: Name, edns: bool) -> Message:
        def exchange() -> Exchange:
            query = request(origin, SOA)
            return Exchange(remote, expire.asking(query) if edns else query, self._limits)

        def over_tcp() -> Message:
            with exchange().over_tcp() as replies:
                return next(replies)

        if time.monotonic() < self._tcp_until:
            return over_tcp()
        try:
            return exchange().over_udp()
        except RefusalError:
            raise
        except SilenceError:
            # Where only TCP gets through, not every zone should wait for a datagram first.
            self._tcp_until = time.monotonic() + _MEMORY_SECONDS
            return over_tcp()
        except PeerError as error:
            with suppress(SilenceError):
                return over_tcp()
            raise error
