"""The report as Prometheus text, for node_exporter's textfile collector."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from hairpin.monitor.indicators import ERROR, LOCAL, ROUTE, SPREAD, STATUS
from hairpin.monitor.report import Report

_MEANINGS = {
    STATUS: "Share of queries with a good answer",
    LOCAL: "Share of queries that reached a site in the country",
    ROUTE: "Share of unmirrored servers that answer faster",
    SPREAD: "Standard deviation of the regions' mean times, in units of 100 ms",
    ERROR: "Sum of the weights of the indicators past their thresholds",
}


@dataclass(frozen=True)
class _ReportCollector(Collector):
    report: Report

    def _gauge(
        self, name: str, meaning: str, samples: Iterable[tuple[dict[str, str], float]]
    ) -> GaugeMetricFamily:
        gauge = GaugeMetricFamily(f"hairpin_monitor_{name}", meaning)
        for labels, value in samples:
            gauge.add_sample(gauge.name, {"country": self.report.country, **labels}, value)
        return gauge

    def collect(self) -> Iterator[GaugeMetricFamily]:
        report, levels = self.report, self.report.levels
        # A name for each step of averaging, so that avg() or sum() never mixes two steps.
        steps = (
            ("", [levels.overall], ()),
            ("server_", levels.servers, ("server",)),
            ("isp_", levels.isps, ("server", "isp")),
            ("region_", levels.regions, ("server", "isp", "region")),
        )
        for prefix, rows, labels in steps:
            for key, meaning in _MEANINGS.items():
                samples = (({label: row[label] for label in labels}, row[key]) for row in rows)
                yield self._gauge(prefix + key, meaning, samples)

        paths = [
            ({"server": s.server, "family": s.family or "", "transport": s.transport or ""}, s)
            for s in report.services
        ]
        yield self._gauge(
            "availability_ratio",
            "Share of queries answered",
            ((path, s.availability) for path, s in paths),
        )
        yield self._gauge(
            "median_rtt_seconds",
            "Median time to an answer",
            ((path, s.median_rtt_ms / 1000) for path, s in paths if s.median_rtt_ms is not None),
        )
        yield self._gauge(
            "rssac047_met",
            "1 if availability and median meet their thresholds",
            ((path, s.availability_met and s.latency_met) for path, s in paths),
        )
        yield self._gauge("alerts", "Alerts in the report", [({}, len(report.alerts))])
        yield self._gauge("changes", "Changes in the report", [({}, len(report.changes))])
        yield self._gauge("degraded", "1 if degraded or down overall", [({}, report.degraded)])
        yield self._gauge("records", "Records in the report", [({}, report.records.height)])
        if report.last is not None:
            newest = report.last.timestamp()
            yield self._gauge("last_record_timestamp_seconds", "The newest record", [({}, newest)])


def to_prometheus(report: Report) -> str:
    return generate_latest(_ReportCollector(report)).decode()
