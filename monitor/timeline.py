"""The indicators and the sites' shares, period by period."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from operator import itemgetter

import polars as pl

from hairpin.monitor import indicators
from hairpin.monitor.catchment import SiteShare, site_label
from hairpin.monitor.config import Config
from hairpin.monitor.indicators import KEYS, PERIOD

MEDIAN_RTT, P90_RTT, ANSWERED = "median_rtt_ms", "p90_rtt_ms", "answered_share"

_MAX_PERIODS = 200
_WEEK = 604_800
_STEPS = (
    *(1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 20, 30)),
    *(3600 * hours for hours in (1, 2, 3, 4, 6, 12, 24, 48)),
)
_JITTER = 0.95
_THIN_EDGE = 0.25

Series = list[float | None]  # None where a period has no records


@dataclass(frozen=True)
class SiteSeries:
    site: str
    country: str | None
    shares: Series


@dataclass(frozen=True)
class Timeline:
    step_seconds: int
    times: list[datetime]
    overall: dict[str, Series]
    servers: dict[str, dict[str, Series]]
    sites: dict[str, list[SiteSeries]]


def _step(span: float, cadence: float) -> int:
    """A period holds every client at least once, or its figures would depend on who was in it."""
    least = max(span / (_MAX_PERIODS - 1), cadence * _JITTER)
    return next((step for step in _STEPS if step >= least), math.ceil(least / _WEEK) * _WEEK)


def _periods(records: pl.DataFrame) -> range:
    """Without a first or last one that the measurement barely touches."""
    counts = records.group_by(PERIOD).len().sort(PERIOD)
    thin = pl.col("len") < pl.col("len").quantile(0.5, "higher") * _THIN_EDGE
    edge = pl.col(PERIOD).is_in([counts[PERIOD][0], counts[PERIOD][-1]])
    kept = counts.filter(~(thin & edge))[PERIOD]
    return range(kept[0], kept[-1] + 1)


def _series(rows: list[indicators.Row], periods: range) -> dict[str, Series]:
    by_period = {row[PERIOD]: row for row in rows}
    return {
        key: [by_period[period][key] if period in by_period else None for period in periods]
        for key in (*KEYS, ANSWERED, MEDIAN_RTT, P90_RTT, "records")
    }


def build(
    records: pl.DataFrame, sites: list[SiteShare], cadence: float, country: str, config: Config
) -> Timeline | None:
    """`records` includes the unselected servers. None if they fill fewer than two periods."""
    second = pl.col("time").dt.epoch("s")
    records = records.drop_nulls("time")
    step = _step(records.filter("selected").select(second.max() - second.min()).item(), cadence)
    records = records.with_columns((second // step).alias(PERIOD))
    shown = records.filter("selected")
    periods = _periods(shown)
    if len(periods) < 2:
        return None

    def with_times(rows: list[indicators.Row], *keys: str) -> list[indicators.Row]:
        rtt = pl.col("rtt_ms")
        times = {MEDIAN_RTT: rtt.median().round(6), P90_RTT: rtt.quantile(0.9)}
        found = shown.group_by(keys).agg(**times).rows_by_key(keys, named=True, include_key=True)
        return [row | found[itemgetter(*keys)(row)][0] for row in rows]

    overall, servers = indicators.by_period(records, country, config)
    servers = with_times(servers, PERIOD, "server")
    series = {
        name: _series([row for row in servers if row["server"] == name], periods)
        for name in sorted({row["server"] for row in servers})
    }
    counts = shown.group_by("server", site_label().alias("label"), "site_country", PERIOD).len()
    reached = {row[:-1]: row[-1] for row in counts.iter_rows()}
    shares: dict[str, list[SiteSeries]] = {name: [] for name in series}
    for site in sites:
        if site.server in series:
            values = [
                total
                and round(reached.get((site.server, site.site, site.country, at), 0) / total, 6)
                for at, total in zip(periods, series[site.server]["records"], strict=True)
            ]
            shares[site.server].append(SiteSeries(site.site, site.country, values))
    times = [datetime.fromtimestamp(period * step, UTC) for period in periods]
    return Timeline(step, times, _series(with_times(overall, PERIOD), periods), series, shares)
