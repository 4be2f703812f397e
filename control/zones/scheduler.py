"""Jobs that run later, on a bounded number of threads."""

import heapq
import itertools
import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

Job: TypeAlias = Callable[[], None]

_MOST_IDLE = 8

log = logging.getLogger(__name__)


class _Entry(NamedTuple):
    due: float
    order: int
    job: Job
    lane: Hashable


class Scheduler:
    """A job is pending at most once, at the earliest time asked, and never runs beside itself.

    Each lane may take only `per_lane` threads, so that slow jobs in one delay no other.
    """

    def __init__(self, name: str, threads: int, per_lane: int | None = None) -> None:
        self._name = name
        self._unstarted = threads
        self._per_lane = per_lane or threads
        self._idle = 0
        self._closed = False
        self._changed = threading.Condition(threading.Lock())
        self._pending: dict[Job, _Entry] = {}  # queued entries that are not here are stale
        self._running: set[Job] = set()
        self._queue: list[_Entry] = []
        self._overdue: dict[Hashable, deque[_Entry]] = {}  # waiting for a thread, by lane
        self._busy: Counter[Hashable] = Counter()
        self._order = itertools.count()

    def schedule(self, job: Job, delay: float = 0, lane: Hashable = None) -> None:
        self._ask(_Entry(time.monotonic() + delay, next(self._order), job, lane))

    def rush(self, job: Job, lane: Hashable = None) -> None:
        """Ahead of all ordinary jobs, and with a share of threads that they cannot use."""
        self._ask(_Entry(0, next(self._order), job, (lane, "rush")))

    def cancel(self, job: Job) -> None:
        with self._changed:
            self._pending.pop(job, None)

    def close(self) -> None:
        """Running jobs are not awaited, since they may be waiting for another server."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _ask(self, entry: _Entry) -> None:
        with self._changed:
            known = self._pending.get(entry.job)
            if not self._closed and not (known and known.due <= entry.due):
                self._pending[entry.job] = entry
                if entry.job not in self._running:
                    self._enqueue(entry)

    def _is_pending(self, entry: _Entry) -> bool:
        return self._pending.get(entry.job) is entry

    def _enqueue(self, entry: _Entry) -> None:
        if len(self._queue) > 2 * len(self._pending) + 16:
            self._queue = sorted(filter(self._is_pending, self._queue))
        heapq.heappush(self._queue, entry)
        if self._queue[0] is entry:
            self._call_a_thread()

    def _call_a_thread(self) -> None:
        if self._idle:
            self._changed.notify()
        elif self._unstarted:
            self._unstarted -= 1
            self._idle += 1
            threading.Thread(target=self._work, name=self._name, daemon=True).start()

    def _ready(self) -> _Entry | None:
        now = time.monotonic()
        while self._queue and self._queue[0].due <= now:
            entry = heapq.heappop(self._queue)
            self._overdue.setdefault(entry.lane, deque()).append(entry)
        for lane, entries in sorted(self._overdue.items(), key=lambda item: item[1][0]):
            found = None
            while entries and not found and self._busy[lane] < self._per_lane:
                found = entry if self._is_pending(entry := entries.popleft()) else None
            if not entries:
                del self._overdue[lane]
            if found:
                return found
        return None

    def _take(self) -> _Entry | None:
        with self._changed:
            while not self._closed:
                if entry := self._ready():
                    del self._pending[entry.job]
                    self._running.add(entry.job)
                    self._busy[entry.lane] += 1
                    self._idle -= 1
                    if self._pending:
                        self._call_a_thread()  # to take the next, or to watch the clock
                    return entry
                if self._idle > _MOST_IDLE:
                    self._idle -= 1
                    self._unstarted += 1
                    self._changed.notify()
                    break
                self._changed.wait(self._queue[0].due - time.monotonic() if self._queue else None)
            return None

    def _work(self) -> None:
        while entry := self._take():
            try:
                entry.job()
            except Exception:
                log.exception("%s: a job failed", self._name)
            with self._changed:
                self._idle += 1
                self._running.remove(entry.job)
                self._busy[entry.lane] -= 1
                if not self._busy[entry.lane]:
                    del self._busy[entry.lane]
                if again := self._pending.get(entry.job):
                    self._enqueue(again)
            del entry  # an idle thread must not keep a removed zone alive
