"""Gathers the moves that happened together, and keeps those that chance does not explain."""

import itertools
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass

import polars as pl

from hairpin.monitor.config import Config
from hairpin.monitor.moves import CLIENT, MARGIN, Move, find_moves

_STRAY = 0.2  # a route with under this part of the commonest one's moves


def _ends(move: Move) -> list[Hashable]:
    """Moves that have one of these in common, and happen together, have one cause."""
    if move.source == move.target:
        return [(move.after.rtt_ms or 0) > (move.before.rtt_ms or 0)]
    return [("from", move.source), ("to", move.target)]


@dataclass
class _Group:
    moves: list[Move]
    streams: set[int]
    until: float  # the next batch has to have begun by then


def _span(moves: list[Move]) -> tuple[float, float]:
    """When the middle one of them may have happened."""
    return (
        statistics.median_low(move.earliest for move in moves),
        statistics.median_low(move.latest for move in moves),
    )


def _gather(
    batches: Iterable[list[Move]], ends: Callable[[list[Move]], list[Hashable]], step: float
) -> list[list[Move]]:
    """Join batches that share an end and follow within a round. No stream moves twice in one."""
    groups: list[_Group] = []
    latest: dict[Hashable, _Group] = {}
    spans = [(_span(batch), batch) for batch in batches]
    for (since, by), batch in sorted(spans, key=lambda pair: pair[0][1]):
        keys, streams = ends(batch), {move.stream for move in batch}
        for group in (latest[key] for key in keys if key in latest):
            if since <= group.until and group.streams.isdisjoint(streams):
                break
        else:
            groups.append(group := _Group([], set(), -math.inf))
        group.moves += batch
        group.streams |= streams
        group.until = by + step
        latest |= dict.fromkeys(keys, group)
    return [group.moves for group in groups]


def _main_ends(moves: list[Move]) -> list[Hashable]:
    counts = Counter(end for move in moves for end in _ends(move))
    return [end for end, count in counts.most_common() if count * 2 >= len(moves)]


def moment_of(moves: list[Move]) -> float:
    """The time of the first query after the instant that best fits all the streams."""
    # A stray client that happened to move just before would otherwise set the time.
    routes = Counter((move.source, move.target) for move in moves)
    least = max(routes.values()) * _STRAY
    moves = [move for move in moves if routes[move.source, move.target] > least]
    steps: defaultdict[float, float] = defaultdict(float)
    for move in moves:
        for moment in move.moments:
            steps[moment.after] += moment.likelihood
            steps[moment.by] -= moment.likelihood
    times = sorted(steps)
    fits = [round(fit, 6) for fit in itertools.accumulate(steps[time] for time in times)]
    start = times[fits.index(max(fits))]
    ends = (moment.by for move in moves for moment in move.moments if moment.by > start)
    return min(ends, default=start)


def _route(moves: list[Move]) -> list[Hashable]:
    return [tuple(_ends(moves[0]))]


def _size(moves: list[Move]) -> int:
    return len({move.client for move in moves})


def _above_churn(
    routes: list[list[Move]], large: float, step: float, span: float
) -> Iterator[list[Move]]:
    """Among a thousand clients some are always moving, and a few will do so together by chance."""
    churn: Counter[Hashable] = Counter()
    for moves in routes:
        if (size := _size(moves)) < large:
            churn[_route(moves)[0]] += size
    for moves in routes:
        size, times = _size(moves), [move.after.first for move in moves]
        total = churn[_route(moves)[0]]
        usual = total * (max(times) - min(times) + 2 * step) / span
        if size >= large or size == total:
            yield moves
        elif size > usual:
            surprise = size * math.log(size / usual) - (size - usual)
            if surprise > math.log(len(routes)) + MARGIN:
                yield moves


def find_episodes(frame: pl.DataFrame, step: float, config: Config) -> list[list[Move]]:
    """Moves are joined by route, then by a shared site, then across servers."""
    evidence = config.evidence
    by_server: dict[str, list[list[Move]]] = {}
    for move in find_moves(frame, step, config):
        by_server.setdefault(move.server, []).append([move])
    if not by_server:
        return []
    heads = frame.filter(pl.col("gap").is_null())
    clients = dict(heads.group_by("server").agg(pl.struct(CLIENT).n_unique()).iter_rows())

    span = frame.select(pl.col("second").max() - pl.col("second").min()).item() + step
    groups: list[list[Move]] = []
    for server, moves in sorted(by_server.items()):
        large = clients[server] * evidence.client_share if evidence.clients > 1 else 1
        routes = _above_churn(_gather(moves, _route, step), large, step, span)
        groups += [
            group
            for group in _gather(routes, _main_ends, step)
            if _size(group) >= min(evidence.clients, large)
            and sum(move.surprise for move in group) >= math.log(heads.height) + MARGIN
        ]
    return _gather(groups, _main_ends, step)
