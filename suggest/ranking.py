"""Ranks known names for a mistyped one: spelling likelihood + alpha * popularity.

The likelihood is the noisy-channel probability that a candidate was meant: the chance of wanting
it, times the chance of then typing this, as a fraction of the same for all the candidates.
Popularity is its share of all queries.

Queries only break near ties: a name that is spelt clearly worse than another is credited with no
more of them than that one has.
"""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from hairpin.suggest import slips
from hairpin.suggest._c import MAX_REACH
from hairpin.suggest.channel import CHEAPEST
from hairpin.suggest.hostname import MAX_LENGTH, as_typed, is_host
from hairpin.suggest.index import Index

DEFAULT_ALPHA = 4.0
DEFAULT_COUNT = 12
MAX_COUNT = 100

# Below 1 because machines make most queries: people's wishes are spread more evenly.
PRIOR_POWER = 0.8
# Costs closer than this are a near tie. A whole slip never is.
NEAR_TIE = CHEAPEST - 0.1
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
    known: str  # `name` itself, or the known name under which typed labels were kept


class _Fit(NamedTuple):
    cost: float
    id: int
    front: int


def _budget(typed: str) -> float:
    """Past this cost, hitting keys at random (ln 27 each) explains the name about as well."""
    return 8.0 + 3.3 * len(slips.split_ending(typed)[0])


def _ending(name: str) -> str:
    return slips.split_ending(as_typed(name))[1]


def _offers(name: str, reading: slips.Reading, known: str) -> Iterator[tuple[str, float]]:
    """What to suggest when `reading` matches `known`, and what more each would cost."""
    bare = slips.without_www(known)
    if reading.front:
        yield known, slips.FRONT_DROPPED
        kept = ".".join([*name.split(".")[: reading.front], bare])
    else:
        yield known, slips.WWW_DIFFERS * ((known != bare) != reading.www)
        kept = f"www.{bare}" if slips.without_www(name) != name else name
    if kept != name and len(kept) <= MAX_LENGTH and is_host(kept):
        yield kept, 0.0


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
        self._endings = Counter(map(_ending, self._names))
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
                self._count_ending(name, -1)

    def rank(
        self, name: str, count: int = DEFAULT_COUNT, alpha: float = DEFAULT_ALPHA
    ) -> list[Suggestion]:
        """The best names other than `name`, which must be normalised."""
        limit = count + _SPARE_CANDIDATES
        fits = self._fits(name, limit, self._near) or self._fits(name, limit, self._far)
        fits.pop(name, None)

        # A site is listed once, with or without www, whichever fits better.
        sites: dict[str, str] = {}
        for offer in sorted(fits, key=lambda x: fits[x].cost + self._priors[fits[x].id]):
            sites.setdefault(slips.without_www(offer), offer)
        fits = {offer: fits[offer] for offer in sites.values()}
        counts = self._credited(fits)
        chances = {x: math.exp(-fits[x].cost - self._prior(counts[x])) for x in fits}
        all_chances = sum(chances.values())
        scored = []
        for offer, chance in chances.items():
            likelihood, share = chance / all_chances, counts[offer] / max(self._total, 1)
            if likelihood > _NEGLIGIBLE:
                known = self._names[fits[offer].id]
                score = likelihood + alpha * share
                scored.append(Suggestion(offer, score, likelihood, share, known))
        return sorted(scored, key=lambda found: (-found.score, self._ids[found.known]))[:count]

    def _credited(self, fits: Mapping[str, _Fit]) -> dict[str, float]:
        """Each name's queries, but no more than the most that a clearly better fit is allowed."""
        order = sorted(fits, key=fits.__getitem__)
        counts: dict[str, float] = {}
        under: dict[str, float] = {}  # for each site, the count of its host that fits best
        most, better = 0.0, 0
        for offer in order:
            while fits[order[better]].cost < fits[offer].cost - NEAR_TIE:
                most, better = max(most, counts[order[better]]), better + 1
            count = min(self._counts[fits[offer].id], most if better else math.inf)
            if fits[offer].front:
                # Nor do a site's queries count against a known host of its own that fits better.
                site = slips.without_www(self._names[fits[offer].id])
                count = min(count, under.get(site, count))
            else:
                site = offer
                while "." in (site := site.partition(".")[2]):
                    under.setdefault(site, count)
            counts[offer] = count
        return counts

    def _fits(
        self, name: str, limit: int, search: Callable[[str, int], Iterable[tuple[int, float]]]
    ) -> dict[str, _Fit]:
        """The names to offer, each under the reading that suits it best."""
        fits: dict[str, _Fit] = {}
        for reading in slips.readings(as_typed(name), self._endings):
            for id_, slipped in search(reading.text, limit):
                for offer, extra in _offers(name, reading, self._names[id_]):
                    fit = _Fit(reading.cost + slipped + extra, id_, reading.front)
                    fits[offer] = min(fit, fits.get(offer, fit))
        return fits

    def _far(self, typed: str, limit: int) -> list[tuple[int, float]]:
        return self._search(self._leaders.wholes, typed, MAX_REACH, _budget(typed), limit)

    def _near(self, typed: str, limit: int) -> Iterator[tuple[int, float]]:
        stem, ending = slips.split_ending(typed)
        budget = _budget(typed)
        for tier in (self._leaders, self._others):
            yield from self._search(tier.wholes, typed, tier.whole_reach, budget, limit)
            for id_, cost in self._search(tier.stems, stem, tier.stem_reach, budget, limit):
                cost += slips.ending_cost(ending, _ending(self._names[id_]), self._endings)
                if cost <= budget:
                    yield id_, cost

    def _search(
        self, index: Index, typed: str, reach: int, budget: float, limit: int
    ) -> list[tuple[int, float]]:
        hits = index.search(typed, self._priors, reach, budget, limit)
        if len(hits) == limit and (clearly := min(cost for _, cost in hits) - NEAR_TIE) > 0:
            # Popular names may have crowded out a rare one that is spelt better.
            hits += index.search(typed, None, min(reach, int(clearly / CHEAPEST)), clearly, limit)
        return hits

    def _admit(self, name: str) -> None:
        if not self._free_ids:
            self._free_ids.append(len(self._names))
            self._names.append(name)
            self._counts.append(0)
            self._priors.append(0)
        id_ = self._ids[name] = self._free_ids.pop()
        self._names[id_] = name
        self._tier(id_).add(name, id_)
        self._count_ending(name, 1)

    def _count_ending(self, name: str, change: int) -> None:
        ending = _ending(name)
        self._endings[ending] += change
        if not self._endings[ending]:
            del self._endings[ending]

    def _tier(self, id_: int) -> _Tier:
        leads = id_ < _LEADERS or 0 <= id_ - len(self._seeds) < _LEADERS
        return self._leaders if leads else self._others

    def _prior(self, count: float) -> float:
        return -self._prior_power * math.log(count + 0.5)
