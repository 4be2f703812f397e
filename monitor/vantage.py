"""Probe metadata: fills in each record's country, region and ISP from its probe's entry."""

from pathlib import Path
from typing import Any

import polars as pl

from hairpin.monitor import airports, cells
from hairpin.monitor.errors import MonitorError
from hairpin.monitor.files import is_json, parse_json, read_text
from hairpin.monitor.inert import printable
from hairpin.monitor.table import Table, read_table

_HEADINGS = {
    **dict.fromkeys(("probe", "probe_id", "prb_id", "id"), "probe"),
    **dict.fromkeys(("country", "country_code"), "country"),
    **{name: name for name in ("region", "isp", "asn_v4", "asn_v6", "latitude", "longitude")},
    "asn": "asn_v4",
}
_PROBE_LINK = r"^(?:https?://.*|/api/v\d)/probes?/(\d+)/?$"


def _probe_key() -> pl.Expr:
    """A spreadsheet saves probe 6002 as `6002.0` or `6,002`."""
    name = pl.col("probe").str.to_lowercase().str.replace(_PROBE_LINK, "${1}")
    whole = name.str.replace(r"^(\d+)[.,]00?$", "${1}")
    grouped = whole.str.contains(r"^[1-9]\d{0,2}([,.'\s]\d{3}){1,2}$")
    return pl.when(grouped).then(whole.str.replace_all(r"\D", "")).otherwise(whole)


def _flatten(probe: dict[str, Any]) -> dict[str, str | None]:
    longitude, latitude = (probe.get("geometry") or {}).get("coordinates") or (None, None)
    row: dict[str, Any] = dict.fromkeys(_HEADINGS.values())
    row |= {"latitude": latitude, "longitude": longitude}  # GeoJSON, as the API gives it
    for heading, column in _HEADINGS.items():
        # In the archive, `probe` is a link to the probe's page.
        if row[column] is None and not (heading == "probe" and "://" in str(probe.get(heading))):
            row[column] = probe.get(heading)
    return {
        key: None if value in (None, "") else printable(str(value)) for key, value in row.items()
    }


def _json_table(text: str, path: Path) -> Table:
    """Atlas lists probes under `results` in its API and under `objects` in its archive."""
    try:
        rows = [
            _flatten(probe)
            for item in parse_json(text, path)
            for probe in item.get("results", item.get("objects", [item]))
        ]
    except (AttributeError, TypeError, ValueError):
        raise MonitorError(f"{path}: this JSON is not a list of RIPE Atlas probes") from None
    return Table.of_rows(path, rows, list(dict.fromkeys(_HEADINGS.values())))


def _network(table: Table, column: str) -> pl.Series:
    # Not a point: 64.496 could be in the asdot notation of RFC 5396.
    plain = table.column(column).str.replace_all(r"[,'\s](\d{3})", "${1}")
    number = plain.str.extract(r"^(?i:AS)?\s*(\d+)(?:[.,]0+)?$")
    table.reject(column, table.column(column).is_not_null() & number.is_null(), "is not an ASN")
    return ("AS" + number).alias(column)


def read_probes(path: Path, encoding: str | None) -> pl.DataFrame:
    text = read_text(path, encoding)
    table = _json_table(text, path) if is_json(text) else read_table(text, path, _HEADINGS)
    table.require("probe", "probe metadata needs probe (or id) and country (or country_code)")
    table.require("country", "probe metadata needs probe (or id) and country (or country_code)")
    if table.cells.is_empty():
        raise MonitorError(f"{path}: the probe metadata lists no probes")
    table.reject("probe", table.column("probe").is_null(), "is empty")
    probes = pl.DataFrame(
        [
            *(cells.names(table, column) for column in ("probe", "region", "isp")),
            cells.countries(table, "country"),
            *(_network(table, column) for column in ("asn_v4", "asn_v6")),
            cells.degrees(table, "latitude", 90),
            cells.degrees(table, "longitude", 180),
        ]
    ).with_columns(_probe_key())
    clash = probes["probe"].is_duplicated() & ~probes.is_duplicated()
    table.reject("probe", clash, "is listed twice, with different details")
    return probes.unique("probe")


def describe_clients(records: pl.DataFrame, probes: pl.DataFrame) -> pl.DataFrame:
    """Fill what the records leave empty. The ISP is the probe's AS for the query's family."""
    listed = probes.rename(lambda name: f"listed_{name}")
    v4, v6 = pl.col("listed_asn_v4"), pl.col("listed_asn_v6")
    network = pl.when(pl.col("family") == "6").then(v6.fill_null(v4)).otherwise(v4.fill_null(v6))
    return (
        records.with_columns(listed_probe=_probe_key())
        .join(listed, on="listed_probe", how="left", maintain_order="left")
        .with_columns(
            *(
                pl.coalesce(name, f"listed_{name}")
                for name in ("country", "region", "latitude", "longitude")
            ),
            pl.coalesce("isp", "listed_isp", network),
        )
        .select(records.columns)
    )


def name_regions(records: pl.DataFrame, country: str) -> pl.DataFrame:
    """Atlas gives a position but no region: use the province of the nearest airfield."""
    position = ["latitude", "longitude"]
    points = records.filter(pl.col("region").is_null()).select(position).drop_nulls().unique()
    if points.is_empty():
        return records
    return (
        records.join(airports.provinces(points, country), on=position, how="left")
        .with_columns(pl.coalesce("region", "province"))
        .drop("province")
    )
