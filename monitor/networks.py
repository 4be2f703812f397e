"""The ISPs and regions that an alert or a change touches."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from hairpin.monitor.dataset import UNKNOWN
from hairpin.monitor.wording import join

Tally = Iterable[tuple[str, str, int]]  # ISP, region, and how much it was touched


@dataclass(frozen=True)
class Network:
    isp: str
    regions: list[str]


def _ranked(counts: Counter[str]) -> list[str]:
    return sorted(counts, key=lambda name: (-counts[name], name))


def networks(tally: Tally) -> list[Network]:
    """The most touched first."""
    by_isp: dict[str, Counter[str]] = defaultdict(Counter)
    for isp, region, count in tally:
        by_isp[isp][region] += count
    totals = Counter({isp: regions.total() for isp, regions in by_isp.items()})
    return [Network(isp, _ranked(by_isp[isp])) for isp in _ranked(totals)]


def where(tally: Tally) -> str:
    """`on Alpha and Beta in Limburg`."""
    isps: Counter[str] = Counter()
    regions: Counter[str] = Counter()
    for isp, region, count in tally:
        isps["an unknown ISP" if isp == UNKNOWN else isp] += count
        regions["an unknown region" if region == UNKNOWN else region] += count
    return f"on {join(_ranked(isps), 'ISPs')} in {join(_ranked(regions), 'regions')}"
