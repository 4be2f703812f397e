"""Threads for requests that may block."""

import threading
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

Job: TypeAlias = Callable[[], None]

THREADS = 32  # started as needed


class Crew:
    """Jobs in one line take one thread between them, so a zone that is busy holds up no other.

    One thread gives it jobs.
    """

    def __init__(self) -> None:
        self.waiting = 0  # in all lines
        self._lines: dict[bytes, deque[Job]] = {}  # the first of each is under way
        self._pool: ThreadPoolExecutor | None = None
        self._closed = False
        self._lock = threading.Lock()

    def length_of(self, line: bytes) -> int:
        return len(self._lines.get(line, ()))

    def run(self, job: Job) -> None:
        if self._pool is None:
            from concurrent.futures import ThreadPoolExecutor

            self._pool = ThreadPoolExecutor(THREADS, "fallback")
        with self._lock:
            if not self._closed:
                self._pool.submit(job)

    def run_in_line(self, line: bytes, job: Job) -> None:
        with self._lock:
            jobs = self._lines.setdefault(line, deque())
            jobs.append(job)
            self.waiting += 1
            if len(jobs) > 1:
                return
        self.run(lambda: self._serve(line))

    def _serve(self, line: bytes) -> None:
        """One job, and then the line goes to the back, in case all threads are wanted."""
        jobs = self._lines[line]
        try:
            jobs[0]()
        finally:
            with self._lock:
                jobs.popleft()
                self.waiting -= 1
                if is_empty := not jobs:
                    del self._lines[line]
            if not is_empty:
                self.run(lambda: self._serve(line))

    def close(self) -> None:
        """Waits for the jobs under way, and drops the rest."""
        with self._lock:
            self._closed = True
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
