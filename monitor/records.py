"""Reads measurements from CSV: the probe's own, or another tool's with its columns mapped."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from hairpin.monitor import cells
from hairpin.monitor.record_format import CORE_COLUMNS, FORMAT
from hairpin.monitor.table import Table, read_table

COLUMNS = (*CORE_COLUMNS, "family", "transport", "rcode", "latitude", "longitude")
SCHEMA = pl.Schema(
    {
        "time": cells.TIME,
        "server": pl.String(),
        "rtt_ms": pl.Float64(),
        "site": pl.String(),
        "site_country": pl.String(),
        "probe": pl.String(),
        "country": pl.String(),
        "region": pl.String(),
        "isp": pl.String(),
        "family": pl.String(),
        "transport": pl.String(),
        "latitude": pl.Float64(),
        "longitude": pl.Float64(),
        # The source has its own word on where sites are, so its unknowns stay unknown.
        "placed": pl.Boolean(),
    }
)
ANSWER_RCODES = {0: "NOERROR", 3: "NXDOMAIN"}

_MAX_RTT_MS = 3_600_000
_TOTALS = r"(?i)^((grand |sub)?totals?|sum|average|mean):?$"
_FAMILIES = {"4": "4", "ipv4": "4", "6": "6", "ipv6": "6"}


@dataclass(frozen=True)
class Layout:
    """What the command line says about the CSV files."""

    columns: Mapping[str, str] = field(default_factory=dict)  # ours -> theirs; "" for none
    encoding: str | None = None
    date_order: cells.DateOrder | None = None


def _require_columns(table: Table, layout: Layout, *, named: bool, has_probes: bool) -> None:
    for column, heading in layout.columns.items():
        if heading:
            table.require(column, f"--column says that it is headed {heading}")
    table.require("rtt_ms", "name it with --column rtt_ms=HEADING")
    if not named:
        table.require("server", "name it with --column server=HEADING, or give SERVER=FILE")
    # A misspelt heading would otherwise fold every region or ISP into one, silently.
    wanted = [] if "site_country" in table else ["site"]
    if not (has_probes and "probe" in table):
        wanted += ["country", "region", "isp"]
    for column in wanted:
        if column not in layout.columns:
            advice = f"name it with --column {column}=HEADING, or do without: --column {column}="
            table.require(column, advice)


def _reject_totals(table: Table, *, named: bool) -> None:
    """Before any column is read: a sum of the rows above is a wrong value in every one."""
    if "server" in table and not named:
        advice = "is empty; remove the row if it holds totals or units, or give SERVER=FILE"
        table.reject("server", table.column("server").is_null(), advice)
    advice = "is not a time; remove the row if it holds totals or units"
    table.reject("time", table.column("time").str.contains(r"^\D+$"), advice)
    no_client = table.column("probe").is_null() & table.column("country").is_null()
    labelled = table.column("server").str.contains(_TOTALS) & no_client
    table.reject("server", labelled, "heads a row of totals; remove the row")


def _round_trips(table: Table) -> pl.Series:
    rtt = cells.numbers(table, "rtt_ms", unit="ms")
    rtt = rtt.set((rtt == -1).fill_null(False), None)  # as Atlas's tools write a time-out
    table.reject("rtt_ms", ~rtt.is_between(0, _MAX_RTT_MS), "is not a time in milliseconds")
    answers = [*map(str, ANSWER_RCODES), *ANSWER_RCODES.values()]
    rcode = table.column("rcode").str.to_uppercase().str.strip_suffix(".0")
    return rtt.set(~rcode.is_in(answers).fill_null(True), None)


def _unwrap(site: str) -> str | None:
    """Exports of Atlas results print the TXT record as a Python list."""
    return (site[2:-2] or None) if site.startswith("['") and site.endswith("']") else site


def read_records(
    text: str, path: Path, layout: Layout, *, server: str | None, has_probes: bool
) -> tuple[pl.DataFrame, list[str]]:
    """The file's records in SCHEMA, and notes on what was left out."""
    headings = {column: column for column in (*COLUMNS, "format") if column not in layout.columns}
    headings |= {heading: column for column, heading in layout.columns.items() if heading}
    table = read_table(text, path, headings)
    _reject_totals(table, named=server is not None)
    table.reject(
        "format",
        cells.numbers(table, "format") > FORMAT,
        f"is newer than this version of Hairpin reads ({FORMAT}); upgrade Hairpin",
    )
    _require_columns(table, layout, named=server is not None, has_probes=has_probes)

    family = table.column("family").str.to_lowercase().str.strip_suffix(".0")
    table.reject("family", ~family.is_in(list(_FAMILIES)), "is neither 4 nor 6")
    transport = table.column("transport").str.to_lowercase()
    table.reject("transport", ~transport.is_in(["udp", "tcp"]), "is neither udp nor tcp")

    frame = pl.DataFrame(
        [
            cells.times(table, "time", layout.date_order),
            _round_trips(table),
            cells.map_distinct(cells.names(table, "site"), _unwrap),
            *(cells.names(table, column) for column in ("server", "probe", "region", "isp")),
            *(cells.countries(table, column) for column in ("site_country", "country")),
            family.replace(_FAMILIES),
            transport,
            cells.degrees(table, "latitude", 90),
            cells.degrees(table, "longitude", 180),
        ]
    ).with_columns(placed=pl.lit("site_country" in table))
    if server is not None:
        frame = frame.with_columns(server=pl.lit(server))
    notes = []
    if table.torn_row is not None:
        notes.append(f"{path}:{table.torn_row}: the last row is cut short, and was left out")
    return frame.select(SCHEMA.names()), notes
