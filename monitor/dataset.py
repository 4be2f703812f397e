"""Gathers the input files into the one frame of records that a report is about."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import polars as pl

from hairpin.monitor import roots, vantage
from hairpin.monitor.atlas import read_atlas
from hairpin.monitor.cells import map_distinct
from hairpin.monitor.errors import MonitorError
from hairpin.monitor.files import is_json, read_text
from hairpin.monitor.places import Gazetteer, host_key, server_key
from hairpin.monitor.records import Layout, read_records
from hairpin.monitor.siting import known_sites, place_sites

UNKNOWN = "unknown"


@dataclass(frozen=True)
class Source:
    path: Path
    server: str | None = None

    @classmethod
    def from_text(cls, text: str) -> "Source":
        """`FILE` or `SERVER=FILE`."""
        server, equals, path = text.partition("=")
        if equals and server and "/" not in server and not Path(text).exists():
            return cls(Path(path), server)
        return cls(Path(text))


@dataclass(frozen=True)
class Selection:
    country: str
    since: datetime | None = None
    until: datetime | None = None
    servers: Sequence[str] = ()
    isps: Sequence[str] = ()


@dataclass(frozen=True)
class Dataset:
    """The country's records. Those of unselected servers remain, to compare routes with."""

    country: str
    records: pl.DataFrame
    sites: pl.DataFrame
    notes: tuple[str, ...]

    @property
    def selected(self) -> pl.DataFrame:
        return self.records.filter("selected")


def _one_spelling(values: pl.Series, key: Callable[[str], str]) -> pl.Series:
    """Names that differ only in case are one name, spelt as it first appears."""
    first: dict[str, str] = {}
    return map_distinct(values, lambda name: first.setdefault(key(name), name))


def _one_server(servers: pl.Series) -> pl.Series:
    """A root server's address takes its name, where other records use that."""
    servers = _one_spelling(servers, lambda name: roots.address_of(name) or host_key(name))
    names = [name for name in servers.unique().sort() if not roots.address_of(name)]
    named = {server_key(name): name for name in names if server_key(name) != host_key(name)}
    return map_distinct(servers, lambda name: named.get(roots.letter_at(name) or "", name))


def _listing(values: pl.Series) -> str:
    counts = values.drop_nulls().alias("name").value_counts()
    names = counts.sort("count", "name", descending=[True, False])["name"].to_list()
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")


def _read(
    sources: Sequence[Source], layout: Layout, probes: Path | None
) -> tuple[pl.DataFrame, list[str]]:
    frames, notes = [], []
    for source in sources:
        text = read_text(source.path, layout.encoding)
        if is_json(text):
            frame, remarks = read_atlas(text, source.path, source.server)
        else:
            frame, remarks = read_records(
                text, source.path, layout, server=source.server, has_probes=probes is not None
            )
        frames.append(frame)
        notes += remarks
    records = pl.concat(frames)
    if records.is_empty():
        raise MonitorError(f"no records in {', '.join(str(source.path) for source in sources)}")
    if probes is not None:
        records = vantage.describe_clients(records, vantage.read_probes(probes, layout.encoding))
        if records["country"].is_null().all() and (asked := _listing(records["probe"])):
            raise MonitorError(f"{probes}: gives no country for any of the probes ({asked})")
    return records.with_columns(
        _one_server(records["server"]),
        *(_one_spelling(records[name], str.casefold) for name in ("probe", "isp", "region")),
    ), notes


def _in_country(records: pl.DataFrame, country: str) -> pl.DataFrame:
    inside = records.filter(pl.col("country") == country)
    if not inside.is_empty():
        return inside
    if others := _listing(records["country"]):
        raise MonitorError(f"no records from clients in {country}; there are some from {others}")
    raise MonitorError(
        "no record says which country its client is in; give the probes' metadata with "
        "--probes FILE, or run `hairpin monitor probe` with --country"
    )


def _in_period(records: pl.DataFrame, selection: Selection) -> pl.DataFrame:
    if selection.since is None and selection.until is None:
        return records
    time = records["time"]
    if time.has_nulls():
        raise MonitorError(
            f"--since and --until need a time on every record; missing: {time.null_count():,}"
        )
    if selection.since is not None:
        records = records.filter(pl.col("time") >= selection.since)
    if selection.until is not None:
        records = records.filter(pl.col("time") < selection.until)
    if records.is_empty():
        raise MonitorError(
            f"no records in that period; they run from {time.min()!s} to {time.max()!s}"
        )
    return records


def _is_among(values: pl.Series, wanted: Sequence[str], kind: str) -> pl.Expr:
    if not wanted:
        return pl.lit(True)
    key = server_key if kind == "server" else host_key
    present = values.unique().to_list()
    chosen = []
    for name in wanted:
        exact = [each for each in present if host_key(each) == host_key(name)]
        found = exact or [each for each in present if key(each) == key(name)]
        if not found:
            raise MonitorError(
                f"no records for {kind} {name}; there are some for {_listing(values)}"
            )
        chosen += found
    return pl.col(values.name).is_in(chosen)


def _unlisted_mirrors(
    records: pl.DataFrame, gazetteer: Gazetteer, country: str
) -> Iterator[tuple[str, str]]:
    """Servers that only the records call mirrored. One intercepted query is enough for that."""
    local = records.lazy().filter(pl.col("site_country") == country).select("server", "site")
    for (server,), seen in local.unique().collect().group_by("server"):
        listed = {site.place.country for site in gazetteer.sites_of(str(server))}
        if listed and country not in listed:
            yield str(server), _listing(seen["site"].fill_null("no identifier"))


def load(
    sources: Sequence[Source],
    selection: Selection,
    layout: Layout,
    gazetteer: Gazetteer,
    probes: Path | None,
) -> Dataset:
    records, notes = _read(sources, layout, probes)
    if stateless := records["country"].null_count():
        notes.append(f"records whose client has no country were left out: {stateless:,}")
    records = place_sites(records, gazetteer)
    # Before any filter: the ISP that never reaches the mirror is the one to be found.
    sites = known_sites(records, gazetteer)
    mirrored = sites.filter(pl.col("site_country") == selection.country)["server"].to_list()
    unlisted = dict(_unlisted_mirrors(records, gazetteer, selection.country))

    records = _in_period(_in_country(records, selection.country), selection)
    records = vantage.name_regions(records, selection.country)
    records = records.with_columns(pl.col("isp", "region").fill_null(UNKNOWN))
    records = records.filter(_is_among(records["isp"], selection.isps, "ISP"))
    records = records.with_columns(
        selected=_is_among(records["server"], selection.servers, "server"),
        mirrored=pl.col("server").is_in(mirrored),
    )

    shown = records.filter("selected")
    for server in shown["server"].unique().sort():
        if gazetteer.overlooks(server):
            notes.append(f"the site list has no site of {server}")
        if server in unlisted:
            notes.append(
                f"the site list has no site of {server} in {selection.country}, but it counts as "
                f"mirrored because of answers from {unlisted[server]}"
            )
    unplaced = shown.filter(pl.col("rtt_ms").is_not_null() & pl.col("site_country").is_null())
    if unplaced.height:
        examples = _listing(unplaced["site"].fill_null("no identifier"))
        notes.append(
            f"answers from a site of unknown country, which count as not local: "
            f"{unplaced.height:,} ({examples})"
        )
    return Dataset(selection.country, records, sites, tuple(notes))
