"""Response times of a server with Poisson arrivals and exponential service: M/M/1 and M/M/c."""

import bisect
import math
from dataclasses import dataclass, replace
from enum import StrEnum

from hairpin.monitor.errors import MonitorError

MAX_CORES = 100_000


class Queues(StrEnum):
    SHARED = "shared"
    PER_CORE = "per-core"


def erlang_c(servers: int, load: float) -> float:
    """The chance that an arrival waits, for a load in erlangs below `servers`."""
    # Erlang B's recurrence stays within [0, 1], where load**c / c! overflows past 170 servers.
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = load * blocked / (count + load * blocked)
    return blocked / (1 - load / servers * (1 - blocked))


@dataclass(frozen=True)
class Model:
    """Rates are in queries a second; `service_rate` is that of one core."""

    rate: float
    service_rate: float
    cores: int
    queues: Queues = Queues.SHARED

    @property
    def utilization(self) -> float:
        return self.rate / (self.cores * self.service_rate)

    def require_stable(self) -> None:
        if self.rate >= self.cores * self.service_rate:
            raise MonitorError(
                f"Overloaded: {cores_text(self.cores)} can answer "
                f"{self.cores * self.service_rate:,.10g} queries a second and {self.rate:,.10g} "
                "arrive, so the queue grows without end. Keeping up takes at least "
                f"{cores_text(fewest_stable_cores(self.rate, self.service_rate))}."
            )

    def _queue(self) -> tuple[float, float]:
        """The chance of waiting, and the rate of the exponential wait that then follows."""
        self.require_stable()
        spare = self.cores * self.service_rate - self.rate
        if self.queues is Queues.PER_CORE:
            # A Poisson stream split at random is Poisson again: each core is its own M/M/1.
            return self.utilization, spare / self.cores
        return erlang_c(self.cores, self.rate / self.service_rate), spare

    @property
    def wait_probability(self) -> float:
        return self._queue()[0]

    @property
    def mean_seconds(self) -> float:
        waits, drain = self._queue()
        return 1 / self.service_rate + waits / drain

    def share_within(self, seconds: float) -> float:
        """The share of queries whose wait and service together take no longer."""
        waits, drain = self._queue()
        service = self.service_rate
        # (e^-at - e^-bt) / (b - a), in a form that holds as the two rates meet.
        gap = abs(drain - service)
        span = -math.expm1(-gap * seconds) / gap if gap else seconds
        delayed = waits * service * math.exp(-min(drain, service) * seconds) * span
        return max(-math.expm1(-service * seconds) - delayed, 0.0)

    def seconds_for(self, share: float) -> float:
        """The time within which `share` of the queries are answered."""
        low, high = 0.0, self.mean_seconds / (1 - share)  # Markov's inequality
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (middle, high) if self.share_within(middle) < share else (low, middle)
        return high

    def idle(self, seconds: float, share: float) -> tuple[float, float]:
        """With no queue at all: the share served within `seconds`, and the time for `share`."""
        return -math.expm1(-self.service_rate * seconds), -math.log1p(-share) / self.service_rate


def cores_text(cores: int) -> str:
    return f"{cores:,} core{'s' * (cores != 1)}"


def fewest_stable_cores(rate: float, service_rate: float) -> int:
    cores = math.floor(rate / service_rate) + 1
    return cores if cores * service_rate > rate else cores + 1


def plan(model: Model, seconds: float, share: float) -> Model:
    """The model with the fewest cores that answers `share` of the queries in time."""
    ceiling, needed = model.idle(seconds, share)
    if share >= ceiling:
        remedy = f"Allow over {needed:.3g} s" if needed < math.inf else "Ask for a lower share"
        raise MonitorError(
            f"No number of cores is enough: even with no queue, only {ceiling:.4%} of queries are "
            f"served within {seconds:g} s. {remedy}, or use faster cores."
        )
    model = replace(model, cores=fewest_stable_cores(model.rate, model.service_rate))
    candidates = range(model.cores, max(model.cores, MAX_CORES + 1))
    index = bisect.bisect_left(
        candidates, share, key=lambda cores: replace(model, cores=cores).share_within(seconds)
    )
    if candidates[index:]:
        return replace(model, cores=candidates[index])
    raise MonitorError(f"That takes more than the limit of {cores_text(MAX_CORES)}.")
