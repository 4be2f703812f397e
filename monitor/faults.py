"""Gives each query at fault one cause, and keeps the causes that have enough evidence."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum

import polars as pl

from hairpin.monitor import indicators
from hairpin.monitor.config import Config
from hairpin.monitor.indicators import LOCAL, ROUTE, SPREAD, STATUS, Levels, Row, is_past
from hairpin.monitor.rssac047 import Service

AVAILABILITY, MEDIAN = "availability", "median_latency"
_CELL = ["server", "isp", "region"]
# Where queries are at fault, the commonest of their causes has at least this part of them.
_CAUSES_OF_A_QUERY = 4

Cell = tuple[str, str, str]
Scope = tuple[str, str | None, str | None]


class Cause(StrEnum):
    """In the order of the report."""

    NO_ANSWER = "no_answer"
    DIVERTED = "diverted"
    UNPLACED = "unplaced"
    SLOW = "slow"
    OUTRUN = "outrun"
    UNEVEN = "uneven"


@dataclass(frozen=True)
class Fault:
    """The queries of one server, ISP and region that went wrong in one way."""

    cell: Cell
    cause: Cause
    records: int
    indicators: set[str] = field(default_factory=set)
    site: str | None = None
    site_country: str | None = None
    place: str | None = None
    mean_rtt_ms: float | None = None

    @property
    def origin(self) -> tuple[str, Cause, str | None]:
        """What the faults of one alert have in common. A city's machines are one destination."""
        destination = f"{self.place or self.site} {self.site_country}"
        return self.cell[0], self.cause, destination if self.cause is Cause.DIVERTED else None


def _cell(row: Row) -> Cell:
    return row["server"], row["isp"], row["region"]


def _query_faults(
    levels: Levels, services: list[Service], records: pl.DataFrame, country: str, config: Config
) -> Iterator[Fault]:
    rtt, mirrored = pl.col("rtt_ms"), pl.col("mirrored")
    lost, abroad = rtt.is_null(), pl.col("site_country").ne_missing(country)
    # A server without a mirror may be slow, unless it drags the whole service down.
    dragged = STATUS in indicators.faults(levels.overall, config.thresholds)
    cells = pl.DataFrame(
        [
            (*_cell(row), *(is_past(key, row[key], config.thresholds) for key in (STATUS, LOCAL)))
            for row in levels.regions
        ],
        [*_CELL, STATUS, LOCAL],
        orient="row",
    )
    path = {"server": pl.String, "family": pl.String, "transport": pl.String}
    verdicts = {"availability_met": pl.Boolean, "latency_met": pl.Boolean}
    paths = pl.DataFrame(map(vars, services), path | verdicts | {"latency_limit_ms": pl.Float64})
    marks = {
        STATUS: pl.col(STATUS) & (lost | (mirrored | dragged) & (rtt >= config.latency.good_ms)),
        LOCAL: pl.col(LOCAL) & mirrored & abroad,
        AVAILABILITY: ~pl.col("availability_met") & lost,
        MEDIAN: ~pl.col("latency_met") & (rtt > pl.col("latency_limit_ms")),
    }
    astray = mirrored & abroad
    cause = (
        pl.when(lost)
        .then(pl.lit(Cause.NO_ANSWER.value))
        .when(astray & pl.col("site_country").is_not_null())
        .then(pl.lit(Cause.DIVERTED.value))
        .when(astray & pl.col(LOCAL))
        .then(pl.lit(Cause.UNPLACED.value))
        .otherwise(pl.lit(Cause.SLOW.value))
    )
    groups = (
        records.lazy()
        .join(cells.lazy(), on=_CELL)
        .join(paths.lazy(), on=list(path), nulls_equal=True)
        .with_columns(cause=cause, **{key: mark.fill_null(False) for key, mark in marks.items()})
        .filter(pl.any_horizontal(*marks))
        .group_by(*_CELL, "cause", "site", "site_country", "place")
        .agg(pl.col(*marks).any(), rtt.mean(), pl.len())
        .sort(*_CELL, "cause", "site", "site_country")
        .collect()
    )
    for row in groups.iter_rows(named=True):
        marked = {key for key in marks if row[key]}
        site = row["site"], row["site_country"], row["place"]
        yield Fault(_cell(row), Cause(row["cause"]), row["len"], marked, *site, row["rtt_ms"])


def _uneven_regions(isp: Row, regions: list[Row], config: Config) -> list[Row]:
    """Those that make the spread: well behind the usual region, or else behind the mean."""
    timed = [region for region in regions if region["mean_rtt_ms"] is not None]
    usual = sorted(region["mean_rtt_ms"] for region in timed)[(len(timed) - 1) // 2]
    slow = [region for region in timed if region["mean_rtt_ms"] > isp["mean_rtt_ms"]]
    margin = config.thresholds.rtt_diff_level * indicators.SPREAD_UNIT_MS
    return [region for region in slow if region["mean_rtt_ms"] > usual + margin] or slow


def _regions_behind(levels: Levels, config: Config) -> Iterator[tuple[Row, str, Cause]]:
    by_isp = defaultdict(list)
    for region in levels.regions:
        by_isp[region["server"], region["isp"]].append(region)
        if region["mirrored"] and is_past(ROUTE, region[ROUTE], config.thresholds):
            yield region, ROUTE, Cause.OUTRUN
    for isp in levels.isps:
        if is_past(SPREAD, isp[SPREAD], config.thresholds):
            for region in _uneven_regions(isp, by_isp[isp["server"], isp["isp"]], config):
                yield region, SPREAD, Cause.UNEVEN


def find_faults(
    levels: Levels, services: list[Service], records: pl.DataFrame, country: str, config: Config
) -> list[Fault]:
    faults = list(_query_faults(levels, services, records, country, config))
    explained: dict[Cell, Fault] = {}
    for fault in sorted(faults, key=lambda fault: fault.records):
        if fault.cause is not Cause.NO_ANSWER:
            explained[fault.cell] = fault
    # Route and Spread compare mean times, so a detour or a slow path already accounts for them.
    for region, indicator, cause in _regions_behind(levels, config):
        cell = _cell(region)
        if cell not in explained:
            count = round(region["records"] * region["answered_share"])
            explained[cell] = Fault(cell, cause, count, mean_rtt_ms=region["mean_rtt_ms"])
            faults.append(explained[cell])
        explained[cell].indicators.add(indicator)
    return faults


def _scopes(cell: Cell) -> tuple[Scope, ...]:
    """The cell, its ISP, its region, and its whole server."""
    server, isp, region = cell
    return cell, (server, isp, None), (server, None, region), (server, None, None)


def _tally(counts: Iterable[tuple[Cell, int]]) -> Counter[Scope]:
    tally: Counter[Scope] = Counter()
    for cell, count in counts:
        for scope in _scopes(cell):
            tally[scope] += count
    return tally


def by_cause(faults: list[Fault], levels: Levels, config: Config) -> list[list[Fault]]:
    """The faults that have enough evidence, grouped.

    Large measurements always hold a few broken probes. They share no ISP, region or destination,
    so a sum of them is no evidence.
    """
    totals = _tally((_cell(region), region["records"]) for region in levels.regions)
    wrong = _tally((fault.cell, fault.records) for fault in faults)
    slack = 1 - max(config.thresholds.rtt_status_level, config.thresholds.local_mirror_level)

    def convincing(group: list[Fault]) -> list[Fault]:
        server, cause, _ = group[0].origin
        needed = config.evidence.records
        # A single round must be able to show that a server is dead or astray. A median it cannot.
        if any(fault.indicators != {MEDIAN} for fault in group):
            needed = min(needed, totals[server, None, None] / 2)
        counts = _tally((fault.cell, fault.records) for fault in group)
        if cause is Cause.UNEVEN:
            return [fault for fault in group if counts[server, fault.cell[1], None] >= needed]
        scopes = {
            scope
            for scope, count in counts.items()
            if count >= needed
            and wrong[scope] > totals[scope] * slack
            and count >= totals[scope] * slack / _CAUSES_OF_A_QUERY
        }

        def pooled(fault: Fault) -> bool:
            """About the whole server, so that no ISP or region has to stand out."""
            if cause is Cause.DIVERTED:
                return fault.records >= totals[fault.cell] * slack / _CAUSES_OF_A_QUERY
            return not fault.indicators.isdisjoint((AVAILABILITY, MEDIAN))

        enough = sum(fault.records for fault in group if pooled(fault)) >= needed
        return [
            fault
            for fault in group
            if (enough and pooled(fault)) or not scopes.isdisjoint(_scopes(fault.cell))
        ]

    groups = defaultdict(list)
    for fault in faults:
        groups[fault.origin].append(fault)
    return [kept for group in groups.values() if (kept := convincing(group))]
