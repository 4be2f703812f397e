"""Long work under way, for the terminal, the log, systemd and `status` to show."""

import time
from collections.abc import Callable

from hairpin.control.zones.files import Progress


class Activity:
    """A start or a reload. Its worker only stores numbers, so showing them never delays it."""

    def __init__(self, stage: str, listener: Progress | None = None) -> None:
        self.began = time.monotonic()
        self.stage = stage
        self.done = self.total = 0
        self._listener = listener

    def begin(self, stage: str) -> Callable[[int, int], None]:
        self.stage, self.done, self.total = stage, 0, 0

        def advance(done: int, total: int) -> None:
            self.stage, self.done, self.total = stage, done, total
            if self._listener:
                self._listener(done, total)

        return advance

    def __str__(self) -> str:
        done, total = self.done, self.total
        return f"{self.stage}, {min(100 * done // total, 100)}%" if total else self.stage
