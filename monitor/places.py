"""Maps a site's identifier to a place: by site list, by pattern, or by airport code."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from hairpin.monitor import airports, cells, roots
from hairpin.monitor.errors import MonitorError
from hairpin.monitor.files import read_text
from hairpin.monitor.geography import Place
from hairpin.monitor.table import read_table

_HEADINGS = {
    **{name: name for name in ("server", "letter", "site", "country", "city", "identifiers")},
    **{name: name for name in ("latitude", "longitude")},
    "site_code": "site",
    "site_country": "country",
    "country_code": "country",
}


@dataclass(frozen=True)
class Site:
    """A row of the site list. Without a server, it belongs to every server."""

    server: str | None
    code: str | None
    identifiers: tuple[str, ...]
    place: Place


@dataclass(frozen=True)
class Pattern:
    """A user's rule. Without a place, the group `airport` or `country` of the match gives it."""

    expression: re.Pattern[str]
    place: Place | None

    def apply(self, identifier: str) -> Place | None:
        match = self.expression.search(identifier)
        if match is None:
            return None
        if self.place:
            return self.place
        if code := match.groupdict().get("airport"):
            return airports.airport(code)
        country = match.groupdict().get("country") or ""
        return Place(country.upper()) if re.fullmatch("[A-Za-z]{2}", country) else None


def host_key(name: str) -> str:
    """Host names compare without case or a final dot."""
    return name.casefold().rstrip(".")


def server_key(name: str) -> str:
    """The root servers are also known by their letters alone, and by their addresses."""
    return roots.letter_at(name) or host_key(name).removesuffix(".root-servers.net")


def read_sites(path: Path, encoding: str | None = None) -> list[Site]:
    table = read_table(read_text(path, encoding), path, _HEADINGS)
    for column in ("country", "identifiers" if "identifiers" in table else "site"):
        table.require(column, "a site list needs at least site and country")
    if table.cells.is_empty():
        raise MonitorError(f"{path}: the site list has no sites")
    countries = cells.countries(table, "country")
    table.reject("country", countries.is_null(), "is missing; every site needs one")
    rows = pl.DataFrame(
        [
            cells.names(table, "server" if "server" in table else "letter"),
            *(cells.names(table, column) for column in ("site", "identifiers", "city")),
            countries,
            cells.degrees(table, "latitude", 90),
            cells.degrees(table, "longitude", 180),
        ]
    )
    return [
        Site(
            server and server_key(server),
            code and host_key(code),
            tuple(map(host_key, re.findall(r"[^\s,;]+", identifiers or ""))),
            Place(country, city or code, latitude, longitude),
        )
        for server, code, identifiers, city, country, latitude, longitude in rows.iter_rows()
    ]


def _agreed(places: Sequence[Place]) -> Place | None:
    """The place, if all the candidates are in one country."""
    if len({place.country for place in places}) != 1:
        return None
    one_city = len({place.name for place in places}) == 1
    return places[0] if one_city else Place(places[0].country)


def _mentions(host: str, code: str) -> bool:
    """`lax` is in `b1-lax2` but not in `relax`, and `con1` is not in `con12`."""
    if code not in host:
        return False
    after = "0-9" if code[-1].isdigit() else "a-z"
    return re.search(f"(?<![a-z]){re.escape(code)}(?![{after}])", host) is not None


class Gazetteer:
    """Everything known about where sites are."""

    def __init__(self, sites: Iterable[Site] = (), patterns: Iterable[Pattern] = ()) -> None:
        self._patterns = tuple(patterns)
        self._sites: dict[str | None, list[Site]] = defaultdict(list)
        self._exact: dict[tuple[str | None, str], list[Place]] = defaultdict(list)
        for site in sites:
            self._sites[site.server].append(site)
            for identifier in filter(None, (site.code, *site.identifiers)):
                self._exact[site.server, identifier].append(site.place)

    def sites_of(self, server: str) -> list[Site]:
        return [*self._sites.get(server_key(server), ()), *self._sites.get(None, ())]

    def overlooks(self, server: str) -> bool:
        """There is a site list, but nothing in it is about this server."""
        return bool(self._sites) and not self.sites_of(server)

    def locate(self, server: str, identifier: str) -> Place | None:
        key = host_key(identifier)
        if listed := self._exact.get((server_key(server), key)) or self._exact.get((None, key)):
            return _agreed(listed)
        for pattern in self._patterns:
            if place := pattern.apply(identifier):
                return place
        host = airports.without_domain(key)
        mentioned = [s for s in self.sites_of(server) if s.code and _mentions(host, s.code)]
        if mentioned:
            longest = max(len(site.code or "") for site in mentioned)
            return _agreed([site.place for site in mentioned if len(site.code or "") == longest])
        return airports.guess(key)
