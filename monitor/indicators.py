"""The quality indicators of Pan, Yan, Hu and Li, "A method to evaluate DNS root service quality".

Each is worked out for a region, then averaged over regions, over ISPs, and over servers.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from hairpin.monitor.config import Config, Thresholds

STATUS = "rtt_status_level"
LOCAL = "local_mirror_level"
ROUTE = "route_warn_level"
SPREAD = "rtt_diff_level"
ERROR = "main_error_level"
INDICATORS = (STATUS, LOCAL, ROUTE, SPREAD)
KEYS = (*INDICATORS, ERROR)

SPREAD_UNIT_MS = 100
PERIOD = "period"

Row = dict[str, Any]


@dataclass(frozen=True)
class Levels:
    """The five keys, with `mirrored`, `records` and `mean_rtt_ms`, at each step of averaging."""

    overall: Row
    servers: list[Row]
    isps: list[Row]
    regions: list[Row]


def is_past(indicator: str, value: float, thresholds: Thresholds) -> bool:
    threshold: float = getattr(thresholds, indicator)
    return value < threshold if indicator in (STATUS, LOCAL) else value > threshold


def faults(row: Mapping[str, Any], thresholds: Thresholds) -> list[str]:
    """The indicators that count towards the row's error level (the paper's table 6)."""
    counted = INDICATORS if row["mirrored"] else (SPREAD,)
    return [name for name in counted if is_past(name, row[name], thresholds)]


def error_level(row: Mapping[str, Any], config: Config) -> float:
    level: float = sum(getattr(config.weights, name) for name in faults(row, config.thresholds))
    return level


def _regions(records: pl.DataFrame, country: str, config: Config, by: list[str]) -> pl.DataFrame:
    cell = [*by, "server", "isp", "region"]
    rtt = pl.col("rtt_ms")
    good, normal = config.latency.good_ms, config.latency.normal_ms
    cells = records.group_by(cell).agg(
        pl.col("mirrored", "selected").first(),
        (rtt < good).fill_null(False).mean().alias(STATUS),
        pl.col("site_country").eq_missing(country).mean().alias(LOCAL),
        normal_share=rtt.is_between(good, normal, closed="left").fill_null(False).mean(),
        answered_share=rtt.is_not_null().mean(),
        records=pl.len(),
        # Sums in another order differ in the last bit, and equal means must stay equal.
        mean_rtt_ms=rtt.mean().round(9),
    )
    rivals = cells.filter(~pl.col("mirrored")).select(*cell, "mean_rtt_ms")
    beaten = (
        cells.filter("mirrored")
        .join(rivals, on=[*by, "isp", "region"], suffix="_rival")
        .group_by(cell)
        .agg(faster=(pl.col("mean_rtt_ms_rival") < pl.col("mean_rtt_ms")).sum())
    )
    share_faster = pl.col("faster").fill_null(0) / max(rivals["server"].n_unique(), 1)
    # Nulls stay out of the averages: an unmirrored server, or a region with only time-outs.
    return (
        cells.filter("selected")
        .join(beaten, on=cell, how="left")
        .with_columns(
            pl.when("mirrored").then(LOCAL),
            pl.when("mirrored", pl.col("mean_rtt_ms").is_not_null())
            .then(share_faster)
            .alias(ROUTE),
            pl.lit(None, pl.Float64).alias(SPREAD),
        )
        .drop("selected", "faster")
        .sort(cell)
    )


def _averages(spread: pl.Expr) -> list[pl.Expr]:
    return [
        pl.col("mirrored").any(),
        pl.col("records").sum(),
        pl.col(STATUS, LOCAL, ROUTE, "normal_share", "answered_share", "mean_rtt_ms").mean(),
        spread.alias(SPREAD),
    ]


def _rows(frame: pl.DataFrame, config: Config) -> list[Row]:
    # Rounded, so that a share of exactly 0.8 is not below a threshold of 0.8.
    rows = frame.with_columns(
        pl.col(*INDICATORS, "normal_share", "answered_share").fill_null(0).round(12),
        pl.col("mean_rtt_ms").round(6),
    ).to_dicts()
    return [row | {ERROR: error_level(row, config)} for row in rows]


def _steps(
    records: pl.DataFrame, country: str, config: Config, by: list[str]
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    regions = _regions(records, country, config, by)
    spread = pl.col("mean_rtt_ms").std(ddof=0) / SPREAD_UNIT_MS
    isps = regions.group_by(*by, "server", "isp", maintain_order=True).agg(_averages(spread))
    servers = isps.group_by(*by, "server", maintain_order=True)
    return servers.agg(_averages(pl.col(SPREAD).mean())), isps, regions


def compute(records: pl.DataFrame, country: str, config: Config) -> Levels:
    steps = _steps(records, country, config, [])
    overall = steps[0].select(_averages(pl.col(SPREAD).mean()))
    return Levels(_rows(overall, config)[0], *(_rows(frame, config) for frame in steps))


def by_period(records: pl.DataFrame, country: str, config: Config) -> tuple[list[Row], list[Row]]:
    """The overall rows and the servers' rows, for each value of the column PERIOD."""
    servers, _, _ = _steps(records, country, config, [PERIOD])
    overall = servers.group_by(PERIOD, maintain_order=True).agg(_averages(pl.col(SPREAD).mean()))
    return _rows(overall, config), _rows(servers, config)
