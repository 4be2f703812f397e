"""Ranks known names for a mistyped one: spelling likelihood + alpha * popularity.

The likelihood is the noisy-channel probability that a candidate was meant: the chance of wanting
it, times the chance of then typing this, as a fraction of the same for all the candidates.
Popularity is its share of all queries.
"""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from hairpin.suggest import slips
from hairpin.suggest._c import MAX_REACH
from hairpin.suggest.hostname import as_typed
from hairpin.suggest.index import Index

DEFAULT_ALPHA = 4.0
DEFAULT_COUNT = 12
MAX_COUNT = 100

# Below 1 because machines make most queries: people's wishes are spread more evenly.
PRIOR_POWER = 0.8
# So many seeds, and as many learned names, are searched at the longer reach. A rarer name could
# hardly win from that far away.
_LEADERS = 20_000
_NEGLIGIBLE = 1e-7
_SPARE_CANDIDATES = 12


class Suggestion(NamedTuple):
    name: str
    score: float
    likelihood: float
    popularity: float


def _budget(typed: str) -> float:
    """Past this cost, hitting keys at random (ln 27 each) explains the name about as well."""
    return 8.0 + 3.3 * len(slips.split_ending(typed)[0])


class _Tier:
    """Names indexed whole and without their endings, and the edits allowed in each form."""

    def __init__(self, whole_reach: int, stem_reach: int) -> None:
        self.wholes, self.whole_reach = Index(), whole_reach
        self.stems, self.stem_reach = Index(), stem_reach

    def add(self, name: str, id_: int) -> None:
        whole = slips.without_www(as_typed(name))
        self.wholes.add(whole, id_)
        self.stems.add(slips.split_ending(whole)[0], id_)

    def remove(self, name: str, id_: int) -> None:
        whole = slips.without_www(as_typed(name))
        self.wholes.remove(whole, id_)
        self.stems.remove(slips.split_ending(whole)[0], id_)


class Ranker:
    """The names that may be suggested, with their query counts. For one thread at a time."""

    def __init__(self, seeds: Mapping[str, float], prior_power: float = PRIOR_POWER) -> None:
        self._prior_power = prior_power
        self._seeds = seeds
        self._names = sorted(seeds, key=seeds.__getitem__, reverse=True)
        self._ids = {name: id_ for id_, name in enumerate(self._names)}
        self._counts = array("d", map(seeds.__getitem__, self._names))
        self._priors = array("f", map(self._prior, self._counts))
        self._total = math.fsum(self._counts)
        self._free_ids: list[int] = []
        self._leaders, self._others = _Tier(4, 2), _Tier(2, 1)
        for id_, name in enumerate(self._names):
            self._tier(id_).add(name, id_)

    def __len__(self) -> int:
        return len(self._ids)

    def update(self, learned: Mapping[str, int]) -> None:
        """Set the queries seen for each name. At zero, a name that is not a seed is dropped."""
        for name, seen in learned.items():
            wanted = seen > 0 or name in self._seeds
            if name not in self._ids:
                if not wanted:
                    continue
                self._admit(name)
            id_ = self._ids[name]
            count = self._seeds.get(name, 0) + seen
            self._total += count - self._counts[id_]
            self._counts[id_], self._priors[id_] = count, self._prior(count)
            if not wanted:
                self._tier(id_).remove(name, id_)
                self._free_ids.append(self._ids.pop(name))

    def rank(
        self, name: str, count: int = DEFAULT_COUNT, alpha: float = DEFAULT_ALPHA
    ) -> list[Suggestion]:
        """The best names other than `name`, which must be normalised."""
        readings = slips.readings(as_typed(name))
        limit = count + _SPARE_CANDIDATES
        costs = self._costs(readings, limit, self._near) or self._costs(readings, limit, self._far)
        costs.pop(self._ids.get(name, -1), None)

        # A site is listed once, with or without www, whichever fits better.
        sites: dict[str, int] = {}
        for id_ in sorted(costs, key=lambda id_: (costs[id_], id_)):
            sites.setdefault(slips.without_www(self._names[id_]), id_)
        chances = {id_: math.exp(-costs[id_]) for id_ in sites.values()}
        all_chances = sum(chances.values())
        scored = []
        for id_, chance in chances.items():
            likelihood, share = chance / all_chances, self._counts[id_] / max(self._total, 1)
            if likelihood > _NEGLIGIBLE:
                score = likelihood + alpha * share
                scored.append(Suggestion(self._names[id_], score, likelihood, share))
        return sorted(scored, key=lambda suggestion: -suggestion.score)[:count]

    def _costs(
        self,
        readings: list[slips.Reading],
        limit: int,
        search: Callable[[str, int], Iterable[tuple[int, float]]],
    ) -> dict[int, float]:
        """Each candidate's cost under the reading that suits it best, its prior included."""
        costs: dict[int, float] = {}
        for reading in readings:
            for id_, cost in search(reading.text, limit):
                cost += reading.cost + self._priors[id_]
                if self._names[id_].startswith("www.") != reading.www:
                    cost += slips.WWW_DIFFERS
                costs[id_] = min(cost, costs.get(id_, math.inf))
        return costs

    def _far(self, typed: str, limit: int) -> list[tuple[int, float]]:
        return self._leaders.wholes.search(typed, self._priors, MAX_REACH, _budget(typed), limit)

    def _near(self, typed: str, limit: int) -> Iterator[tuple[int, float]]:
        stem, ending = slips.split_ending(typed)
        budget = _budget(typed)
        for tier in (self._leaders, self._others):
            yield from tier.wholes.search(typed, self._priors, tier.whole_reach, budget, limit)
            for id_, cost in tier.stems.search(stem, self._priors, tier.stem_reach, budget, limit):
                cost += slips.ending_cost(ending, slips.split_ending(as_typed(self._names[id_]))[1])
                if cost <= budget:
                    yield id_, cost

    def _admit(self, name: str) -> None:
        if not self._free_ids:
            self._free_ids.append(len(self._names))
            self._names.append(name)
            self._counts.append(0)
            self._priors.append(0)
        id_ = self._ids[name] = self._free_ids.pop()
        self._names[id_] = name
        self._tier(id_).add(name, id_)

    def _tier(self, id_: int) -> _Tier:
        leads = id_ < _LEADERS or 0 <= id_ - len(self._seeds) < _LEADERS
        return self._leaders if leads else self._others

    def _prior(self, count: float) -> float:
        return -self._prior_power * math.log(count + 0.5)
