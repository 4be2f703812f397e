"""What the user chose."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path


def last_cpu() -> int:
    """The first core tends to take a machine's interrupts."""
    return max(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Options:
    servers: tuple[str, ...] = ()  # none: each measurement's usual ones
    runs: int = 5
    duration: float = 0.15  # seconds that one run of the closed loop should take
    records: int = 1_000_000  # in the large zone; every other size follows from it
    scale: float | None = None  # of the real shapes; by default it follows `records`
    keep: Path | None = None  # where generated shapes stay between runs
    patience: float | None = None  # seconds that a start may take; by default it follows the size
    root_zone: Path | None = None
    cpu: int = field(default_factory=last_cpu)
    say: Callable[[str], None] = lambda _: None

    @property
    def factor(self) -> float:
        return self.scale or self.records / Options.records

    @property
    def shape_queries(self) -> int:
        return max(round(300_000 * min(self.factor, 1)), 500)

    @property
    def small_records(self) -> int:
        return min(self.records, 20_000)

    @property
    def random_names(self) -> int:
        return min(self.records, 250_000)

    @property
    def small_zones(self) -> int:
        return max(self.records // 100, 1)

    def among(self, usual: Iterable[str]) -> list[str]:
        """Those of a measurement's servers that the user has not left out."""
        return [name for name in usual if not self.servers or name in self.servers]
