"""A finished report, and its JSON form."""

from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import polars as pl

from hairpin.monitor import catchment, indicators, moves, rssac047, timeline
from hairpin.monitor.alerts import Alert, find_alerts
from hairpin.monitor.changes import Change, find_changes
from hairpin.monitor.config import Config
from hairpin.monitor.dataset import Dataset
from hairpin.monitor.indicators import ERROR, KEYS, LOCAL, ROUTE, SPREAD, STATUS, Row
from hairpin.monitor.timeline import ANSWERED, Timeline
from hairpin.monitor.wording import counted, minute, percent

FORMAT = 1

_SYMPTOMS = {
    STATUS: "too few answers are fast",
    LOCAL: "too few queries reach a site in the country",
    ROUTE: "servers abroad beat the mirrors",
    SPREAD: "regions are served unevenly",
}


@dataclass(frozen=True)
class Report:
    country: str
    config: Config
    records: pl.DataFrame
    first: datetime | None
    last: datetime | None
    levels: indicators.Levels
    services: list[rssac047.Service]
    sites: list[catchment.SiteShare]
    far_clients: list[catchment.FarClient]
    alerts: list[Alert]
    changes: list[Change]
    timeline: Timeline | None
    notes: tuple[str, ...]

    @property
    def unanswered(self) -> bool:
        """The paper counts Good only where there is a mirror, and a dead service shows none."""
        return indicators.is_past(STATUS, self.levels.overall[ANSWERED], self.config.thresholds)

    @property
    def degraded(self) -> bool:
        overall = self.levels.overall
        return bool(overall[ERROR] > 0 or (self.unanswered and not overall["mirrored"]))

    @property
    def verdict(self) -> str:
        overall, service = self.levels.overall, f"Service in {self.country}"
        if not overall[ANSWERED]:
            return f"{service} is down: no query was answered."
        if self.degraded:
            symptoms = [
                _SYMPTOMS[name] for name in indicators.faults(overall, self.config.thresholds)
            ]
            if self.unanswered:
                symptoms.insert(0, f"only {percent(overall[ANSWERED])} of queries are answered")
            return f"{service} is degraded: {'; '.join(symptoms)}."
        findings = {"alert": len(self.alerts), "change": len(self.changes)}
        if found := [counted(count, noun) for noun, count in findings.items() if count]:
            return f"{service} is at error level 0 overall, but has {' and '.join(found)}."
        if not overall["mirrored"]:
            return f"No alerts, but no server is known to have a site in {self.country}."
        return f"{service} is healthy."

    @property
    def scope(self) -> str:
        """How much was measured, and when."""
        counts = {
            "record": self.records.height,
            "server": len(self.levels.servers),
            "ISP": len({row["isp"] for row in self.levels.isps}),
            "region": len({row["region"] for row in self.levels.regions}),
        }
        text = ", ".join(counted(count, noun) for noun, count in counts.items())
        if self.first and self.last:
            text += f"; {minute(self.first)} to {minute(self.last)} UTC"
        return text


def build(dataset: Dataset, config: Config) -> Report:
    records, country = dataset.selected, dataset.country
    levels = indicators.compute(dataset.records, country, config)
    services = rssac047.assess(records, config.rssac047)
    first, last = records.select(first=pl.min("time"), last=pl.max("time")).row(0)
    sites = catchment.site_shares(records)
    alerts, strays = find_alerts(levels, services, records, country, config)
    notes = list(dataset.notes)
    if strays:
        notes.append(f"queries at fault that are too few or scattered for an alert: {strays:,}")

    streams = moves.streams(records)
    changes, periods = [], None
    if cadence := moves.cadence(streams):
        changes = find_changes(streams, sites, cadence, config)
        periods = timeline.build(dataset.records, sites, cadence, country, config)
        if untimed := records["time"].null_count():
            notes.append(f"records with no time are in no plot and no change: {untimed:,}")
    return Report(
        country,
        config,
        records,
        first,
        last,
        levels,
        services,
        sites,
        catchment.far_clients(records, dataset.sites, country, config.latency.far_km),
        alerts,
        changes,
        periods,
        tuple(notes),
    )


def _change(change: Change) -> Row:
    figures = {k: v for k, v in asdict(change).items() if k not in ("headline", "detail")}
    return figures | {"time": minute(change.time), "message": change.message}


def _timeline(periods: Timeline) -> Row:
    return {
        "step_seconds": periods.step_seconds,
        "times": [time.isoformat() for time in periods.times],
        "overall": periods.overall,
        "servers": {
            name: {**series, "sites": [vars(site) for site in periods.sites[name]]}
            for name, series in periods.servers.items()
        },
    }


def _entry(row: Row) -> Row:
    return {key: row[key] for key in (*KEYS, "records", "mean_rtt_ms")}


def to_json(report: Report) -> dict[str, Any]:
    levels = report.levels
    servers: dict[str, Row] = {
        row["server"]: _entry(row) | {"mirrored": row["mirrored"], "isps": {}}
        for row in levels.servers
    }
    for row in levels.isps:
        servers[row["server"]]["isps"][row["isp"]] = _entry(row) | {"regions": {}}
    for row in levels.regions:
        servers[row["server"]]["isps"][row["isp"]]["regions"][row["region"]] = _entry(row)
    return {
        "format": FORMAT,
        "country": report.country,
        "records": report.records.height,
        "first": report.first and report.first.isoformat(),
        "last": report.last and report.last.isoformat(),
        "verdict": report.verdict,
        "degraded": report.degraded,
        "overall": {key: levels.overall[key] for key in KEYS},
        "servers": servers,
        "rssac047": [vars(service) for service in report.services],
        "sites": [vars(site) for site in report.sites],
        "far_clients": [vars(client) for client in report.far_clients],
        "alerts": [asdict(alert) for alert in report.alerts],
        "changes": [_change(change) for change in report.changes],
        "timeline": report.timeline and _timeline(report.timeline),
        "notes": list(report.notes),
    }
