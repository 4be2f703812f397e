"""Finds when each client began to reach another site, to go unanswered, or to wait longer.

A client is only ever compared with itself, so probes that join or leave change nothing.
"""

import bisect
import itertools
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from hairpin.monitor import segments
from hairpin.monitor.catchment import NO_ANSWER, site_label
from hairpin.monitor.config import Config, Evidence

CLIENT = ["isp", "region", "probe"]
_STREAM = ["server", *CLIENT, "family", "transport"]
# A log-likelihood ratio this far above the log of the places searched is luck once in 150 times.
MARGIN = 5
_SLOWER = 1.5
_SHIFT_OF_SHARE = 0.1
_CROWD_CLIENTS = 3


@dataclass(frozen=True)
class Stretch:
    """A stream's queries between two of its moves. Times are in Unix seconds."""

    first: float
    last: float
    sites: Counter[str]
    rtt_ms: float | None

    @property
    def answered(self) -> float:
        return 1 - self.sites[NO_ANSWER] / self.sites.total()


class Moment(NamedTuple):
    """Two queries between which a move may have happened."""

    after: float
    by: float
    likelihood: float  # a logarithm, above 0


@dataclass(frozen=True)
class Move:
    """`source` is `target` if only the round trip changed."""

    stream: int
    server: str
    client: tuple[str, str, str | None]
    source: str
    target: str
    before: Stretch
    after: Stretch
    surprise: float  # the log-likelihood ratio, less the log of the stream's length
    moments: list[Moment]  # in order

    @property
    def earliest(self) -> float:
        return self.moments[0].after

    @property
    def latest(self) -> float:
        return self.moments[-1].by


def streams(records: pl.DataFrame) -> pl.DataFrame:
    """Each client's queries to one server by one path, in order, with the `gap` before each."""
    new = pl.col("stream").ne_missing(pl.col("stream").shift())
    # A site that gives its name with SERVFAIL has not answered.
    label = pl.when(pl.col("rtt_ms").is_null()).then(pl.lit(NO_ANSWER)).otherwise(site_label())
    return (
        records.lazy()
        .drop_nulls("time")
        .select(*_STREAM, "rtt_ms", label=label, second=pl.col("time").dt.epoch() / 1e6)
        .with_row_index("row")
        .with_columns(stream=pl.col("row").first().over(_STREAM))
        # The file's order within one instant would pass for a pattern in time.
        .sort("stream", "second", pl.col("row").hash())
        .with_columns(gap=pl.when(~new).then(pl.col("second").diff()))
        .drop("row")
        .collect()
    )


def cadence(frame: pl.DataFrame) -> float | None:
    """The usual seconds between a client's queries; None if none was measured twice."""
    seconds: float | None = frame.select(pl.col("gap").filter(pl.col("gap") > 0).median()).item()
    return seconds


def _with_states(frame: pl.DataFrame, evidence: Evidence) -> pl.DataFrame:
    """A state is a site, and whether the answer was fast, usual or slow for that client there."""
    rtt, usual = pl.col("rtt_ms"), pl.col("usual")
    slow = (rtt > usual * _SLOWER) & (rtt > usual + evidence.latency_ms)
    fast = (usual > rtt * _SLOWER) & (usual > rtt + evidence.latency_ms)
    pace = (slow.cast(pl.Int64) - fast.cast(pl.Int64)).fill_null(0)
    return (
        frame.lazy()
        .with_columns(usual=rtt.quantile(0.5, "lower").over("stream", "label"))
        .with_columns(state=pl.col("label").cast(pl.Categorical).to_physical() * 3 + pace)
        .with_row_index("index")
        .collect()
    )


def _with_memory(frame: pl.DataFrame) -> set[int]:
    """Streams in which some state follows itself more or less than by chance.

    The rest are noise from end to end, and would take the longest to search.
    """
    repeats = pl.col("gap").is_not_null() & (pl.col("state") == pl.col("state").shift())
    count, total = pl.col("count").cast(pl.Float64), pl.col("count").sum().over("stream")
    expected = count * (count - 1) / total
    deviation = expected.sqrt() * (1 - count / total)
    found = (
        frame.lazy()
        .with_columns(repeats=repeats)
        .group_by("stream", "state")
        .agg(pl.col("repeats").sum(), count=pl.len())
        .filter((pl.col("repeats") - expected).abs() > 2 * deviation + 0.5)
        .collect()
    )
    return set(found["stream"])


def _crowds(frame: pl.DataFrame, step: float, evidence: Evidence) -> pl.DataFrame:
    """Records at which many clients took the same turn at once, however briefly each was seen."""
    route = ["server", "source", "label"]
    turns = (
        frame.with_columns(source=pl.col("label").shift(), round=pl.col("second") // step)
        .filter(pl.col("gap") > 0)
        .with_columns(rounds=pl.col("round").n_unique().over("server"))
        .filter(pl.col("source") != pl.col("label"))
    )
    flows = turns.group_by(*route, "round").agg(
        pl.col("rounds").first(),
        flow=pl.len().cast(pl.Float64),
        clients=pl.struct(CLIENT).n_unique(),
    )
    back = flows.select("server", "round", source="label", label="source", back="flow")
    flow, usual = pl.col("flow"), pl.col("usual")
    elsewhere = (flow.sum().over(route) - flow + 0.5) / (pl.col("rounds") - 1).clip(1)
    # Poisson's likelihood ratio, against the other rounds and against the flow the other way.
    surprise = flow * (flow / usual).log() - (flow - usual)
    crowded = (
        flows.join(back, on=[*route, "round"], how="left")
        .with_columns(usual=pl.max_horizontal(elsewhere, "back"))
        .filter(
            flow >= evidence.records,
            flow >= 3 * usual,
            pl.col("clients") >= _CROWD_CLIENTS,
            surprise > math.log(max(flows.height, 1)) + MARGIN,
        )
    )
    # Probes take turns, so a change spills into the rounds on either side.
    around = pl.concat(crowded.select(*route, pl.col("round") + side) for side in (-1, 0, 1))
    return turns.join(around, on=[*route, "round"], how="semi").select("stream", "index")


def _stretch(seconds: list[float], labels: list[str], times: list[float | None]) -> Stretch:
    answered = [time for time in times if time is not None]
    rtt = statistics.median(answered) if answered else None
    return Stretch(seconds[0], seconds[-1], Counter(labels), rtt)


def _turn(
    before: Stretch, after: Stretch, evidence: Evidence, *, crowd: bool
) -> tuple[str, str] | None:
    """The site that lost most of the client's queries, and the one that gained most."""
    earlier, later = before.sites, after.sites
    gains = {
        site: later[site] / later.total() - earlier[site] / earlier.total()
        for site in sorted(earlier | later)
    }
    source, target = min(gains, key=gains.__getitem__), max(gains, key=gains.__getitem__)
    shift = sum(map(abs, gains.values())) / 2
    if (
        shift >= 0.5
        if crowd
        else (shift >= _SHIFT_OF_SHARE and segments.contrast(earlier, later) >= MARGIN)
    ):
        return source, target
    if crowd or before.rtt_ms is None or after.rtt_ms is None:
        return None
    low, high = sorted((before.rtt_ms, after.rtt_ms))
    if high > max(low * _SLOWER, low + evidence.latency_ms):
        site = next(site for site, _ in later.most_common() if site != NO_ANSWER)
        return site, site
    return None


def _moves_of(stream: pl.DataFrame, joined: list[int], evidence: Evidence) -> Iterator[Move]:
    states, *columns = (stream[name].to_list() for name in ("state", "second", "label", "rtt_ms"))
    seconds = columns[0]
    searched = math.log(len(states))
    own = segments.cuts(states, searched + MARGIN)
    # A stream's own cut is the better placed, having all of its records behind it.
    extra = [at for at in joined if bisect.bisect(own, at + 2) == bisect.bisect(own, at - 3)]
    edges = sorted({0, *own, *extra, len(states)})
    spans = [slice(*pair) for pair in itertools.pairwise(edges)]
    stretches = [_stretch(*(column[span] for column in columns)) for span in spans]
    number, server, *client = stream.select("stream", "server", *CLIENT).row(0)
    for (left, before), (right, after) in itertools.pairwise(zip(spans, stretches, strict=True)):
        if turn := _turn(before, after, evidence, crowd=right.start not in own):
            contrast = segments.contrast(Counter(states[left]), Counter(states[right]))
            surprise = math.inf if right.start in joined else contrast - searched
            places = segments.placings(states, left, right, MARGIN)
            moments = [Moment(seconds[at - 1], seconds[at], score) for at, score in places.items()]
            yield Move(number, server, tuple(client), *turn, before, after, surprise, moments)


def find_moves(frame: pl.DataFrame, step: float, config: Config) -> list[Move]:
    """`frame` is from `streams`, and `step` is its cadence."""
    frame = _with_states(frame, config.evidence)
    joined = defaultdict(list)
    for stream, index in _crowds(frame, step, config.evidence).iter_rows():
        joined[stream].append(index)
    wanted = _with_memory(frame) | set(joined)
    extents = frame.group_by("stream").agg(pl.col("index").min(), pl.len()).sort("stream")
    moves: list[Move] = []
    for stream, start, length in extents.iter_rows():
        if stream in wanted:
            offsets = [index - start for index in joined[stream]]
            moves += _moves_of(frame.slice(start, length), offsets, config.evidence)
    return moves
