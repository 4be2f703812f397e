"""The report as terminal tables."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hairpin.monitor.indicators import ERROR, LOCAL, ROUTE, SPREAD, STATUS, Row, faults
from hairpin.monitor.inert import printable
from hairpin.monitor.report import Report
from hairpin.monitor.wording import milliseconds, minute, percent

_ROWS = 15
_PIPE_WIDTH = 200
_LEVEL_HEADINGS = ("Records", "Good", "Local", "Route", "Spread", "Error")

_Item = TypeVar("_Item")


def _text(value: str, style: str = "") -> Text:
    """Rich reads markup in a str but never in a Text."""
    return Text(printable(value), style)


def _table(names: Sequence[str], figures: Sequence[str], rows: Iterable[list[Text]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name in names:
        table.add_column(name, overflow="fold")
    for name in figures:
        table.add_column(name, justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    return table


def _levels(row: Row, report: Report, *names: str) -> list[Text]:
    past = faults(row, report.config.thresholds)
    figures = {
        STATUS: percent(row[STATUS]),
        LOCAL: percent(row[LOCAL]) if row["mirrored"] else "-",
        ROUTE: percent(row[ROUTE]) if row["mirrored"] else "-",
        SPREAD: f"{row[SPREAD]:.2f}",
    }
    return [
        *map(_text, names),
        _text(f"{row['records']:,}"),
        *(_text(figure, "red" if key in past else "") for key, figure in figures.items()),
        _text(f"{row[ERROR]:g}", "bold red" if row[ERROR] else ""),
    ]


def _judged(figure: str, met: bool) -> Text:
    return _text(f"{figure} pass") if met else _text(f"{figure} FAIL", "red")


def show(report: Report, *, everything: bool) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH

    def line(text: str, style: str = "") -> None:
        console.print(_text(text, style), soft_wrap=True)

    def section(title: str, items: Sequence[_Item]) -> Sequence[_Item]:
        shown = items if everything else items[:_ROWS]
        if len(shown) < len(items):
            title += f" (the first {len(shown)} of {len(items):,}; --all shows the rest)"
        console.print()
        line(title, "bold")
        return shown

    levels = report.levels
    colour = "red" if report.degraded else "yellow" if report.alerts or report.changes else "green"
    line(report.verdict, f"bold {colour}")
    line(report.scope)
    console.print()
    rows = [_levels(row, report, row["server"]) for row in levels.servers]
    overall = _levels(levels.overall, report, "Overall")
    console.print(_table(["Server"], _LEVEL_HEADINGS, [overall, *rows]))

    if report.alerts:
        for alert in section("Alerts", report.alerts):
            line(f"- {alert.message}.")
            line(f"  {alert.evidence}.", "dim")

    if report.changes:
        for change in section("Changes, latest first", report.changes[::-1]):
            still = " Still so at the end." if change.unmended else ""
            line(f"- {minute(change.time)} UTC: {change.headline}.{still}")
            line(f"  {change.detail}.", "dim")

    worst = sorted(levels.isps, key=lambda row: (-row[ERROR], -row["records"]))
    rows = [_levels(r, report, r["server"], r["isp"]) for r in section("ISPs, worst first", worst)]
    console.print(_table(["Server", "ISP"], _LEVEL_HEADINGS, rows))

    rows = [
        [
            _text(site.server),
            _text(f"{site.site} ({site.country})" if site.country else site.site),
            _text(percent(site.share)),
            _text(milliseconds(site.median_rtt_ms)),
        ]
        for site in section("Sites", sorted(report.sites, key=lambda site: -site.share))
    ]
    console.print(_table(["Server", "Site"], ["Share", "Median"], rows))

    services = sorted(report.services, key=lambda each: each.availability_met and each.latency_met)
    rows = [
        [
            _text(service.server),
            _text(service.path or "-"),
            _judged(percent(service.availability), service.availability_met),
            _judged(milliseconds(service.median_rtt_ms), service.latency_met),
        ]
        for service in section("RSSAC047", services)
    ]
    console.print(_table(["Server", "Over"], ["Availability", "Median"], rows))

    if report.notes:
        for note in section("Notes", report.notes):
            line(f"- {note}")
