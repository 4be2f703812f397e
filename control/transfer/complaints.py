"""Log lines that anyone can cause, capped for each kind so that a flood hides no other."""

import logging
import threading
from collections import Counter
from collections.abc import Callable

LINES_AT_ONCE = 10  # of each kind, in each period
PERIOD = 5.0  # seconds

log = logging.getLogger(__name__)


class Complaints:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._timer: threading.Timer | None = None
        self._lock = threading.Lock()

    def add(self, kind: str, line: Callable[[], str]) -> None:
        """`kind` completes "12 more ...", and there must be few of them."""
        with self._lock:
            self._counts[kind] += 1
            is_shown = self._counts[kind] <= LINES_AT_ONCE
            if self._timer is None:
                self._timer = threading.Timer(PERIOD, self.end_period)
                self._timer.daemon = True
                self._timer.start()
        if is_shown:
            log.warning("%s", line())

    def end_period(self) -> None:
        """Says how many lines were left out."""
        with self._lock:
            if self._timer:
                self._timer.cancel()
            counts, self._counts, self._timer = self._counts, Counter(), None
        for kind, count in counts.items():
            if count > LINES_AT_ONCE:
                log.warning("%d more %s were left out of the log", count - LINES_AT_ONCE, kind)
