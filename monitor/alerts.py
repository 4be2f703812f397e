"""Says in plain words what is at fault, where, and on what evidence: one alert for each cause."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from hairpin.monitor.config import Config
from hairpin.monitor.faults import AVAILABILITY, MEDIAN, Cause, Cell, Fault, by_cause, find_faults
from hairpin.monitor.indicators import LOCAL, ROUTE, SPREAD, STATUS, Levels, Row
from hairpin.monitor.networks import Network, networks, where
from hairpin.monitor.rssac047 import Service
from hairpin.monitor.wording import counted, join, milliseconds, percent

_ORDER = (AVAILABILITY, MEDIAN, STATUS, LOCAL, ROUTE, SPREAD)


@dataclass(frozen=True)
class Alert:
    """`indicator`, `server`, `isp` and `regions` are the first of their lists."""

    indicator: str
    server: str
    isp: str
    regions: list[str]
    message: str
    cause: Cause
    evidence: str
    records: int
    indicators: list[str]
    servers: list[str]
    networks: list[Network]


def _commonest(faults: Iterable[Fault]) -> Fault:
    """A fault at the site that most of the queries went to."""
    counts: Counter[str | None] = Counter()
    examples = {}
    for fault in faults:
        counts[fault.site] += fault.records
        examples[fault.site] = fault
    return examples[counts.most_common(1)[0][0]]


@dataclass(frozen=True)
class _Writer:
    regions: dict[Cell, Row]
    services: list[Service]
    country: str
    config: Config

    def _share(self, faults: list[Fault], key: str) -> str:
        rows = [self.regions[cell] for cell in sorted({fault.cell for fault in faults})]
        total = sum(row["records"] for row in rows)
        return percent(round(sum(row[key] * row["records"] for row in rows) / total, 9))

    def _rssac047(self, servers: list[str], indicator: str) -> tuple[str, str]:
        """The paths that miss the threshold, and the finding on the worst of them."""
        own = [service for service in self.services if service.server in servers]
        if indicator == AVAILABILITY:
            missed = [service for service in own if not service.availability_met]
            answered = percent(min(service.availability for service in missed))
            wanted = percent(self.config.rssac047.availability)
            finding = f"{answered} of queries were answered, short of {wanted}; the most failures"
        else:
            missed = [each for each in own if not each.latency_met and each.median_rtt_ms]
            worst = max(missed, key=lambda service: service.median_rtt_ms or 0)
            finding = (
                f"the median answer took {worst.median_rtt_ms:.0f} ms, "
                f"over {worst.latency_limit_ms:g} ms; the most slow answers"
            )
        paths = list(dict.fromkeys(service.path for service in missed if service.path))
        return f" over {join(paths, 'paths')}" if paths else "", finding

    def _spread(self, faults: list[Fault]) -> str:
        worst = max(faults, key=lambda fault: fault.mean_rtt_ms or 0)
        server, isp, region = worst.cell
        best, fastest = min(
            (row["mean_rtt_ms"], cell[2])
            for cell, row in self.regions.items()
            if cell[:2] == (server, isp) and row["mean_rtt_ms"] is not None
        )
        return (
            f"service is uneven: {isp} takes {milliseconds(worst.mean_rtt_ms)} in {region}, "
            f"against {milliseconds(best)} in {fastest}"
        )

    def _finding(self, faults: list[Fault], marked: list[str]) -> str:
        cause, usual = faults[0].cause, _commonest(faults)
        good = f"{self._share(faults, STATUS)} of queries were answered within "
        good += f"{self.config.latency.good_ms:g} ms"
        local = f"{self._share(faults, LOCAL)} of queries reached a site in {self.country}"
        match cause:
            case Cause.NO_ANSWER:
                return f"{self._share(faults, 'answered_share')} of queries were answered"
            case Cause.DIVERTED:
                destination = f"{usual.site or 'a site'} ({usual.site_country})"
                return f"{local if LOCAL in marked else good}; others went to {destination}"
            case Cause.UNPLACED if usual.site:
                return f"{local}; others went to {usual.site}, whose country is unknown"
            case Cause.UNPLACED:
                return f"{local}; others went to a site that gave no name"
            case Cause.SLOW:
                return good
            case Cause.OUTRUN:
                share = self._share(faults, ROUTE)
                return f"{share} of the servers with no site in {self.country} answer faster"
            case Cause.UNEVEN:
                return self._spread(faults)

    def _evidence(self, faults: list[Fault], count: int) -> str:
        total = sum(self.regions[cell]["records"] for cell in {fault.cell for fault in faults})
        text = f"{count:,} of {counted(total, 'query', 'queries')} there"
        if faults[0].cause is Cause.NO_ANSWER:
            return f"{text} got no answer"
        mean = sum((fault.mean_rtt_ms or 0) * fault.records for fault in faults) / count
        text += f", taking {milliseconds(mean)} on average"
        if faults[0].cause is Cause.SLOW and (usual := _commonest(faults)).site:
            text += f", most often from {usual.place or usual.site}"
        return text

    def alert(self, faults: list[Fault]) -> Alert:
        cause, count = faults[0].cause, sum(fault.records for fault in faults)
        servers = sorted({fault.cell[0] for fault in faults})
        marked = [key for key in _ORDER if any(key in fault.indicators for fault in faults)]
        tally = [(*fault.cell[1:], fault.records) for fault in faults]
        subject = join(servers, "servers")
        if cause in (Cause.DIVERTED, Cause.UNPLACED):
            marked.sort(key=lambda key: key != LOCAL)
        if marked[0] in (AVAILABILITY, MEDIAN):
            paths, finding = self._rssac047(servers, marked[0])
            message = f"{subject}{paths}: {finding} were {where(tally)}"
        else:
            message = f"{subject}: {where(tally)}, {self._finding(faults, marked)}"
        touched = networks(tally)
        first = marked[0], servers[0], touched[0].isp, touched[0].regions
        evidence = self._evidence(faults, count)
        return Alert(*first, message, cause, evidence, count, marked, servers, touched)


def find_alerts(
    levels: Levels, services: list[Service], records: pl.DataFrame, country: str, config: Config
) -> tuple[list[Alert], int]:
    """The alerts, gravest cause first, and how many queries at fault are in none of them."""
    faults = find_faults(levels, services, records, country, config)
    shared = defaultdict(list)
    for group in by_cause(faults, levels, config):
        # An ISP that is down or diverted is so for every server, and that is one cause.
        shared[group[0].origin[1:], frozenset(fault.cell[1] for fault in group)].extend(group)
    regions = {(row["server"], row["isp"], row["region"]): row for row in levels.regions}
    alerts = list(map(_Writer(regions, services, country, config).alert, shared.values()))
    alerts.sort(key=lambda alert: (list(Cause).index(alert.cause), -alert.records, alert.message))
    return alerts, sum(fault.records for fault in faults) - sum(alert.records for alert in alerts)
