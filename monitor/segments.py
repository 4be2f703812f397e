"""Cuts a series of states where its mixture changes."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

_State = TypeVar("_State", bound=Hashable)
_UNSEEN = 0.1  # the count that stands in for a state that one side never showed


def _fit(counts: Mapping[_State, int]) -> float:
    """The log-likelihood of the counts under their own shares."""
    total = sum(counts.values())
    return sum(count * math.log(count / total) for count in counts.values())


def contrast(before: Counter[_State], after: Counter[_State]) -> float:
    """How much better two mixtures explain the counts than one, as a log-likelihood ratio."""
    return _fit(before) + _fit(after) - _fit(before + after)


def cuts(states: Sequence[int], needed: float) -> list[int]:
    """The indexes at which a new mixture begins, each with a contrast of at least `needed`.

    Runs of one state are joined, the most alike first. Working upwards finds a short outage in
    a long series, which halving the series from the top would miss.
    """
    runs = [(state, len(list(run))) for state, run in itertools.groupby(states)]
    counts = [{state: length} for state, length in runs]
    starts = [0, *itertools.accumulate(length for _, length in runs)]
    end = len(runs)
    fits = [0.0] * end
    following, preceding = list(range(1, end + 1)), list(range(-1, end))
    offers: list[tuple[float, int, dict[int, int]] | None] = [None] * end
    queue: list[tuple[float, int]] = []

    def offer(left: int) -> None:
        offers[left] = None
        if (right := following[left]) < end:
            both = counts[left].copy()
            for state, count in counts[right].items():
                both[state] = both.get(state, 0) + count
            loss = fits[left] + fits[right] - _fit(both)
            offers[left] = loss, right, both
            heapq.heappush(queue, (loss, left))

    for index in range(end):
        offer(index)
    while queue and queue[0][0] < needed:
        loss, left = heapq.heappop(queue)
        current = offers[left]
        if current is None or current[0] != loss:
            continue
        _, right, counts[left] = current
        fits[left] += fits[right] - loss
        offers[right] = None
        following[left] = following[right]
        preceding[following[left]] = left
        offer(left)
        if left:
            offer(preceding[left])
    return [starts[offered[1]] for offered in offers if offered]


def placings(states: Sequence[int], left: slice, right: slice, depth: float) -> dict[int, float]:
    """The indexes at which the cut between two spans could lie, in order.

    Each has its log-likelihood, counted from `depth` below the best. A clean switch has one
    place, and a change from one mixture to another has many.
    """
    before, after = Counter(states[left]), Counter(states[right])
    lean = {
        state: math.log((before[state] + _UNSEEN) / before.total())
        - math.log((after[state] + _UNSEEN) / after.total())
        for state in before | after
    }
    scores = list(
        itertools.accumulate(lean[state] for state in states[left.start : right.stop - 1])
    )
    floor = max(scores) - depth
    return {at: score - floor for at, score in enumerate(scores, left.start + 1) if score > floor}
