"""Response times at any load, from those that one real core gave at a single load.

The measurement holds what the queueing formulas lack: the fixed cost of waking a worker, the wait
for the rest of a batch, pauses of the core, and the drift of its speed from one round to the next.
"""

import math
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hairpin.monitor.bench_rate import MAX_RATE, MIN_RATE
from hairpin.monitor.errors import MonitorError
from hairpin.monitor.files import parse_json, read_text
from hairpin.monitor.queueing import Model

FORMAT = 1
TOLERANCE = 2
# A measurement samples some 50,000 queries, and the rarest pauses fall in a few of its rounds.
FINEST_SHARE = 0.999

_MAX_BYTES = 1 << 20
_FLOOR_SHARE = 0.01
_PAUSE_MEDIANS = 10

Weighted = list[tuple[float, float]]  # seconds, and how much of the whole took that long


def quantile(times: Iterable[tuple[float, float]], share: float) -> float:
    ordered = sorted(times)
    left = share * sum(weight for _, weight in ordered)
    for seconds, weight in ordered:
        left -= weight
        if left <= 0:
            return seconds
    return ordered[-1][0]


@dataclass(frozen=True)
class Round:
    """A flood that found the core's speed, and straight after it a steady load."""

    service_rate: float
    rate: float
    microseconds: list[tuple[float, int]]  # with the count of queries that took so long
    lost: int

    def at(self, rate: float) -> Iterator[tuple[float, float]]:
        """The response times had the load been `rate`. Their weights sum to 1."""
        if rate >= self.service_rate:
            yield math.inf, 1
            return
        # Batches, queues and the backlog of a pause all clear at the core's spare rate.
        stretch = (self.service_rate - self.rate) / (self.service_rate - rate)
        answered: Weighted = [(time / 1e6, count) for time, count in self.microseconds]
        floor = quantile(answered, _FLOOR_SHARE)
        limit = quantile(answered, 0.5) * _PAUSE_MEDIANS
        times = [*answered, (math.inf, self.lost)]
        total = sum(count for _, count in times)
        paused = sum(count for seconds, count in times if seconds > limit)
        # A pause is no longer under load, but its backlog catches more queries.
        caught = min(paused / total * stretch, 1)
        for seconds, count in times:
            if seconds <= limit:
                stretched = min(seconds, floor) + max(seconds - floor, 0) * stretch
                yield stretched, count / (total - paused) * (1 - caught)
            elif count:
                yield seconds, count / paused * caught


@dataclass(frozen=True)
class Check:
    """A load that plays no part in any prediction. None stands for a lost query."""

    rate: float
    median_seconds: float | None
    p99_seconds: float | None


@dataclass(frozen=True)
class Measurement:
    rounds: list[Round]
    checks: list[Check]

    @property
    def service_rate(self) -> float:
        return statistics.median(each.service_rate for each in self.rounds)

    def at(self, rate: float) -> Weighted:
        count = len(self.rounds)
        return [(time, weight / count) for each in self.rounds for time, weight in each.at(rate)]

    def confirms(self, check: Check) -> bool:
        predicted, measured = quantile(self.at(check.rate), 0.99), check.p99_seconds
        return measured is not None and measured / TOLERANCE <= predicted <= measured * TOLERANCE

    def checks_around(self, rate: float) -> list[Check]:
        """The nearest on each side; none if `rate` lies outside them."""
        ordered = sorted(self.checks, key=lambda check: check.rate)
        below = [check for check in ordered if check.rate <= rate]
        above = [check for check in ordered if check.rate >= rate]
        return list(dict.fromkeys([below[-1], above[0]])) if below and above else []

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT, **asdict(self)}


@dataclass(frozen=True, kw_only=True)
class MeasuredModel(Model):
    """Each core has its own queue, and behaves as the measured one did."""

    measurement: Measurement

    @cached_property
    def _times(self) -> Weighted:
        self.require_stable()
        return self.measurement.at(self.rate / self.cores)

    @property
    def mean_seconds(self) -> float:
        return sum(seconds * weight for seconds, weight in self._times if weight)

    def share_within(self, seconds: float) -> float:
        return min(sum(weight for time, weight in self._times if time <= seconds), 1.0)

    def seconds_for(self, share: float) -> float:
        return quantile(self._times, share)

    def idle(self, seconds: float, share: float) -> tuple[float, float]:
        times = self.measurement.at(0)
        return sum(weight for time, weight in times if time <= seconds), quantile(times, share)


def _within(value: Any, low: float, high: float) -> Any:
    if type(value) not in (int, float) or not low <= value <= high:
        raise ValueError(value)
    return value


def _round(entry: dict[str, Any]) -> Round:
    service_rate = _within(entry["service_rate"], MIN_RATE, MAX_RATE)
    times = [(_within(t, 1e-3, 1e9), _within(n, 1, 1e12)) for t, n in entry["microseconds"]]
    if not times or entry["rate"] == service_rate:
        raise ValueError(entry)
    rate = _within(entry["rate"], MIN_RATE, service_rate)
    return Round(service_rate, rate, times, _within(entry["lost"], 0, 1e12))


def _check(entry: dict[str, Any]) -> Check:
    times = (entry["median_seconds"], entry["p99_seconds"])
    return Check(
        _within(entry["rate"], MIN_RATE, MAX_RATE),
        *(None if time is None else _within(time, 1e-9, 1e3) for time in times),
    )


def read_measurement(path: Path) -> Measurement:
    try:
        [document] = parse_json(read_text(path, limit=_MAX_BYTES), path)
        if document["format"] > FORMAT:
            raise MonitorError(
                f"{path}: format {document['format']} is newer than {FORMAT}; upgrade Hairpin"
            )
        first, *others = map(_round, document["rounds"])
        return Measurement([first, *others], list(map(_check, document["checks"])))
    except (KeyError, TypeError, ValueError):
        raise MonitorError(
            f"{path}: this is not a measurement from scripts/capacity_measure.py"
        ) from None
