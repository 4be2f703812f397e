"""The monitor's TOML file: latency classes, thresholds, weights and site patterns."""

import math
import re
import tomllib
from collections.abc import Collection
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from hairpin.monitor import airports
from hairpin.monitor.errors import MonitorError
from hairpin.monitor.files import read_text
from hairpin.monitor.geography import Place
from hairpin.monitor.places import Pattern

FORMAT = 1
_MAX_BYTES = 1 << 20


@dataclass(frozen=True)
class Latency:
    good_ms: float = 150
    normal_ms: float = 300
    far_km: float = 1000


@dataclass(frozen=True)
class Thresholds:
    """The paper prints none. These lie between its healthy and its faulty rows."""

    rtt_status_level: float = 0.8
    local_mirror_level: float = 0.8
    route_warn_level: float = 0.2
    rtt_diff_level: float = 1.0


@dataclass(frozen=True)
class Weights:
    rtt_status_level: float = 8
    local_mirror_level: float = 4
    route_warn_level: float = 2
    rtt_diff_level: float = 1


@dataclass(frozen=True)
class Rssac047:
    """RSSAC047, sections 5.1 and 5.2."""

    availability: float = 0.96
    udp_ms: float = 250
    tcp_ms: float = 500


@dataclass(frozen=True)
class Evidence:
    """The least that makes an alert or a change."""

    records: float = 5
    clients: float = 5
    client_share: float = 0.02
    latency_ms: float = 10


@dataclass(frozen=True)
class Config:
    latency: Latency = field(default_factory=Latency)
    thresholds: Thresholds = field(default_factory=Thresholds)
    weights: Weights = field(default_factory=Weights)
    rssac047: Rssac047 = field(default_factory=Rssac047)
    evidence: Evidence = field(default_factory=Evidence)
    patterns: tuple[Pattern, ...] = ()


_Section = TypeVar("_Section", Latency, Thresholds, Weights, Rssac047, Evidence)
_SHARES = {
    "thresholds.rtt_status_level",
    "thresholds.local_mirror_level",
    "thresholds.route_warn_level",
    "rssac047.availability",
    "evidence.client_share",
}


def _table(value: object, name: str, keys: Collection[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a table")
    for key in value:
        if key not in keys:
            raise ValueError(f"{name} has no key {key!r}; it takes {', '.join(keys)}")
    return value


def _number(value: Any, name: str, low: float = 0, high: float = math.inf) -> float:
    if type(value) not in (int, float) or not low <= value <= min(high, 1e12):
        bounds = f"from {low} to {high}" if high < math.inf else f"of {low} or more"
        raise ValueError(f"{name} must be a number {bounds}, not {value!r}")
    number: float = value
    return number


def _section(document: dict[str, Any], name: str, kind: type[_Section]) -> _Section:
    values = _table(document.get(name, {}), f"[{name}]", [each.name for each in fields(kind)])
    for key, value in values.items():
        _number(value, f"{name}.{key}", high=1 if f"{name}.{key}" in _SHARES else math.inf)
    return kind(**values)


def _place(rule: dict[str, Any], name: str) -> Place | None:
    if "airport" in rule:
        if place := airports.airport(str(rule["airport"])):
            return place
        raise ValueError(f"{name}: {rule['airport']!r} is not an IATA code")
    if "country" not in rule:
        return None
    if not re.fullmatch("[A-Za-z]{2}", str(rule["country"])):
        raise ValueError(f"{name}: {rule['country']!r} is not a two-letter country code")
    return Place(rule["country"].upper(), str(rule.get("city", "")) or None)


def _pattern(value: object, name: str) -> Pattern:
    rule = _table(value, name, ("match", "airport", "country", "city"))
    if not isinstance(rule.get("match"), str):
        raise ValueError(f"{name} needs match, a regular expression")
    try:
        expression = re.compile(rule["match"], re.IGNORECASE)
    except (re.error, OverflowError) as error:
        raise ValueError(f"{name}: match is not a regular expression: {error}") from None
    place = _place(rule, name)
    if place is None and not {"airport", "country"} & set(expression.groupindex):
        raise ValueError(f"{name} needs an airport or a country, as a key or as a named group")
    return Pattern(expression, place)


def _config(document: dict[str, Any]) -> Config:
    if _number(document.get("format", FORMAT), "format") > FORMAT:
        raise ValueError(f"format {document['format']} is newer than {FORMAT}; upgrade Hairpin")
    _table(document, "the file", ["format", *(each.name for each in fields(Config))])
    rules = document.get("patterns", [])
    if not isinstance(rules, list):
        raise ValueError("write each pattern under its own [[patterns]]")
    latency = _section(document, "latency", Latency)
    if latency.good_ms > latency.normal_ms:
        raise ValueError("latency.good_ms must not be above latency.normal_ms")
    return Config(
        latency,
        _section(document, "thresholds", Thresholds),
        _section(document, "weights", Weights),
        _section(document, "rssac047", Rssac047),
        _section(document, "evidence", Evidence),
        tuple(_pattern(rule, f"pattern {number}") for number, rule in enumerate(rules, 1)),
    )


def read_config(path: Path | None) -> Config:
    if path is None:
        return Config()
    try:
        return _config(tomllib.loads(read_text(path, limit=_MAX_BYTES)))
    except ValueError as error:
        raise MonitorError(f"{path}: {error}") from None
    except RecursionError:
        raise MonitorError(f"{path}: nested too deeply") from None
