"""The report as one HTML page that needs no script and fetches nothing."""

import itertools
import math
from dataclasses import dataclass

import jinja2
import polars as pl

from hairpin.monitor import charts
from hairpin.monitor.changes import Change
from hairpin.monitor.indicators import ERROR, LOCAL, ROUTE, SPREAD, STATUS, Row, faults
from hairpin.monitor.inert import printable
from hairpin.monitor.report import Report
from hairpin.monitor.timeline import ANSWERED, MEDIAN_RTT, P90_RTT, Timeline
from hairpin.monitor.wording import counted, milliseconds, minute, percent

_MAX_MARKS = 40
_BADGE_WIDTH = 8  # in percent of a plot's width on a phone
_MAX_ROWS = 500
_EDGES_MS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)


@dataclass(frozen=True)
class _Bar:
    label: str
    share: float
    parts: list[tuple[str, float]]  # each class's share of the tallest bar


@dataclass(frozen=True)
class _Histogram:
    server: str
    bars: list[_Bar]
    median: float | None
    p95: float | None


def _histograms(report: Report) -> list[_Histogram]:
    latency, rtt = report.config.latency, pl.col("rtt_ms")
    labels = [*(f"<{edge}" for edge in _EDGES_MS), "more", "lost"]
    status = (
        pl.when(rtt < latency.good_ms)
        .then(pl.lit("good"))
        .when(rtt < latency.normal_ms)
        .then(pl.lit("normal"))
        .otherwise(pl.lit("bad"))
    )
    edges_passed = pl.sum_horizontal(rtt >= edge for edge in _EDGES_MS)
    bucket = pl.when(rtt.is_null()).then(len(labels) - 1).otherwise(edges_passed)
    histograms = []
    for (server,), times in report.records.select("server", "rtt_ms").group_by("server"):
        counted = times.group_by(bucket=bucket, status=status).len()
        shares = {(index, kind): count / times.height for index, kind, count in counted.iter_rows()}
        stacks = [
            {kind: shares.get((index, kind), 0) for kind in ("bad", "normal", "good")}
            for index in range(len(labels))
        ]
        tallest = max(sum(stack.values()) for stack in stacks)
        bars = [
            _Bar(label, sum(stack.values()), [(k, v / tallest) for k, v in stack.items() if v])
            for label, stack in zip(labels, stacks, strict=True)
        ]
        median, p95 = times.select(median=rtt.median(), p95=rtt.quantile(0.95)).row(0)
        histograms.append(_Histogram(str(server), bars, median, p95))
    return sorted(histograms, key=lambda histogram: histogram.server)


def _statuses(report: Report) -> list[Row]:
    """Each ISP's regions, averaged over servers; flawless ones go last."""
    good = pl.col("good")
    slow_answers = (1 - good) * pl.col("records")
    return (
        pl.DataFrame(report.levels.regions, infer_schema_length=None)
        .group_by("isp", "region", maintain_order=True)
        .agg(
            pl.col("records").sum(),
            pl.col("mean_rtt_ms").cast(pl.Float64).mean(),
            good=pl.col(STATUS).mean(),
            normal=pl.col("normal_share").mean(),
        )
        .with_columns(bad=(1 - good - pl.col("normal")).round(9).clip(0))
        .sort(good == 1, -slow_answers.sum().over("isp").round(6), "isp", good, "region")
        .to_dicts()
    )


@dataclass(frozen=True)
class _Mark:
    left: float
    number: int
    change: Change
    side: str | None  # of its line, on which the badge stands; None where there is no room


def _marks(report: Report, timeline: Timeline, server: str | None = None) -> list[_Mark]:
    own = [
        (number, change)
        for number, change in enumerate(report.changes, 1)
        if server is None or server in change.servers
    ]
    largest = sorted(sorted(own, key=lambda pair: -pair[1].clients)[:_MAX_MARKS])
    lefts = [charts.position(timeline, change.time) for _, change in largest]
    marks, taken = [], -math.inf
    for (number, change), left, following in zip(
        largest, lefts, [*lefts[1:], math.inf], strict=False
    ):
        overhangs = {"before": 1, "middle": 0.5, "after": 0}
        if following - left >= _BADGE_WIDTH:
            del overhangs["before"]
        side = next(
            (s for s, part in overhangs.items() if left - part * _BADGE_WIDTH >= taken), None
        )
        if side:
            taken = left + (1 - overhangs[side]) * _BADGE_WIDTH
        marks.append(_Mark(left, number, change, side))
    return marks


def _whole_ms(value: float) -> str:
    return f"{value:,.3g} ms" if value < 100 else milliseconds(value)


def _over_time(report: Report, timeline: Timeline) -> dict[str, object]:
    limits, overall = report.config.thresholds, timeline.overall
    mirrored = report.levels.overall["mirrored"]
    wanted = (
        ("Answered", ANSWERED, percent, 1, report.config.rssac047.availability, True),
        ("Good", STATUS, percent, 1, limits.rtt_status_level, True),
        ("Local", LOCAL, percent, 1, limits.local_mirror_level, mirrored),
        ("Route", ROUTE, percent, 1, limits.route_warn_level, mirrored),
        ("Spread", SPREAD, "{:.2f}".format, None, limits.rtt_diff_level, True),
        ("Error level", ERROR, "{:g}".format, None, None, True),
    )
    colours: dict[str, int] = {}
    step = timeline.step_seconds
    units = (("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1))
    return {
        "step": next(counted(step // size, unit) for unit, size in units if step % size == 0),
        "ticks": charts.ticks(timeline),
        "marks": _marks(report, timeline),
        "indicators": [
            (title, charts.lines(timeline, [overall[key]], write, top, threshold))
            for title, key, write, top, threshold, applies in wanted
            if applies
        ],
        "servers": [
            (
                server,
                charts.stack(timeline, server, colours),
                charts.lines(timeline, [series[MEDIAN_RTT], series[P90_RTT]], _whole_ms),
                _marks(report, timeline, server),
            )
            for server, series in timeline.servers.items()
        ],
    }


def _visible(value: object) -> object:
    """Escaping stops markup; this stops the characters that reverse or hide text."""
    return printable(value) if type(value) is str else value


def to_html(report: Report) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hairpin.monitor"),
        autoescape=True,
        finalize=_visible,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        percent=percent, ms=milliseconds, minute=minute, count="{:,.0f}".format
    )
    sites = itertools.groupby(report.sites, key=lambda site: site.server)
    return environment.get_template("report.html").render(
        report=report,
        faults=lambda row: faults(row, report.config.thresholds),
        sites=[(server, list(shares)) for server, shares in sites],
        over_time=report.timeline and _over_time(report, report.timeline),
        statuses=_statuses(report),
        histograms=_histograms(report),
        max_rows=_MAX_ROWS,
    )
