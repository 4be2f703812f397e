"""`hairpin monitor report`."""

import json
import sys
from collections.abc import Sequence
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hairpin.monitor import options, terminal
from hairpin.monitor.cells import DateOrder
from hairpin.monitor.config import read_config
from hairpin.monitor.dataset import Selection, Source, load
from hairpin.monitor.errors import exit_on_error, warn
from hairpin.monitor.files import write_text
from hairpin.monitor.metrics import to_prometheus
from hairpin.monitor.page import to_html
from hairpin.monitor.places import Gazetteer, read_sites
from hairpin.monitor.records import COLUMNS, Layout
from hairpin.monitor.report import build, to_json


class FailOn(StrEnum):
    OVERALL = "overall"
    ALERT = "alert"
    CHANGE = "change"


def _column_map(pairs: Sequence[str]) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        column, equals, heading = pair.partition("=")
        if not equals or column not in COLUMNS:
            raise typer.BadParameter(
                f"{pair!r} is not COLUMN=HEADING, with COLUMN one of {', '.join(COLUMNS)}",
                param_hint="--column",
            )
        columns[column] = heading
    return columns


def _check_outputs(outputs: Sequence[Path], inputs: Sequence[Path], *, as_json: bool) -> None:
    if as_json + sum(str(output) == "-" for output in outputs) > 1:
        raise typer.BadParameter("only one of --json, --html and --prometheus can be printed")
    taken = {path.resolve() for path in inputs}
    for output in outputs:
        if str(output) != "-" and output.resolve() in taken:
            raise typer.BadParameter(f"{output} is already in use here, and would be overwritten")
        taken.add(output.resolve())


def report(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="CSV or RIPE Atlas JSON, as FILE or SERVER=FILE."),
    ],
    country: Annotated[
        str,
        typer.Option(parser=options.country_code, metavar="CC", help="Report on clients here."),
    ],
    since: Annotated[
        datetime | None,
        typer.Option(parser=options.moment, metavar="TIME", help="From this time, or age (2h)."),
    ] = None,
    until: Annotated[
        datetime | None,
        typer.Option(parser=options.moment, metavar="TIME", help="Before this time, or age."),
    ] = None,
    server: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this server; repeatable.")
    ] = None,
    isp: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this ISP; repeatable.")
    ] = None,
    sites: options.Sites = None,
    probes: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Probe metadata: Atlas JSON, or CSV.")
    ] = None,
    config: options.ConfigFile = None,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=HEADING", help="Read another tool's column; repeatable."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="For files that are not Unicode: cp1252.")
    ] = None,
    date_order: Annotated[
        DateOrder | None, typer.Option(help="How to read a date such as 01/02/2025.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")] = False,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a self-contained page.")
    ] = None,
    prometheus: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write Prometheus text; - prints it.")
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Do not shorten the tables.")] = False,
    fail_on: Annotated[
        FailOn | None,
        typer.Option(help="Exit with 1 if degraded overall; also on an alert; also on a change."),
    ] = None,
) -> None:
    """Judge the service that one country's clients get."""
    sources = [Source.from_text(file) for file in files]
    layout = Layout(_column_map(column or ()), encoding, date_order)
    outputs = [path for path in (html, prometheus) if path]
    inputs = [*(source.path for source in sources), *filter(None, (sites, probes, config))]
    _check_outputs(outputs, inputs, as_json=as_json)

    with exit_on_error():
        settings = read_config(config)
        gazetteer = Gazetteer(read_sites(sites, encoding) if sites else (), settings.patterns)
        selection = Selection(country, since, until, server or (), isp or ())
        result = build(load(sources, selection, layout, gazetteer, probes), settings)
        if html:
            write_text(html, to_html(result))
        if prometheus:
            write_text(prometheus, to_prometheus(result))

    if as_json:
        print(json.dumps(to_json(result), indent=2 if sys.stdout.isatty() else None))
    elif "-" in map(str, outputs):
        for note in result.notes:
            warn(note)
    else:
        terminal.show(result, everything=everything)
    alerted = result.degraded or result.alerts
    failed = {
        FailOn.OVERALL: result.degraded,
        FailOn.ALERT: alerted,
        FailOn.CHANGE: alerted or result.changes,
    }
    if fail_on and failed[fail_on]:
        warn(result.verdict)
        raise typer.Exit(1)
