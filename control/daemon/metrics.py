"""Prometheus metrics over HTTP."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import ThreadingHTTPServer
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hairpin.control.config.model import Endpoint
from hairpin.control.kernel.separation import bind
from hairpin.control.userspace.loops import family_of
from hairpin.control.userspace.sockets import ListenError

from .reports import counts_of, rcode_name, status_of, type_name
from .server import Server

_MOST_SCRAPERS = 16
_PATIENCE = 10.0


def _counter(name: str, meaning: str, *labels: str) -> CounterMetricFamily:
    return CounterMetricFamily(f"hairpin_{name}", meaning, labels=labels)


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"hairpin_{name}", meaning, labels=labels)


def _query_metrics(server: Server) -> Iterator[Metric]:
    place = "tier", "transport"
    answered = _counter("answered", "Queries that got a reply.", *place)
    outcomes = _counter("outcomes", "How each query ended in a tier.", *place, "outcome")
    rcodes = _counter("replies_by_rcode", "Replies by response code.", *place, "rcode")
    types = _counter("replies_by_type", "Replies by the type asked for.", *place, "type")
    limited = _counter("over_limit", "Queries over the rate limit, in a dry run too.", "tier")
    fallback = _counter("fallback", "Queries that needed Python, by the reason.", "reason")
    found, reasons = counts_of(server)
    for (tier, transport), each in found.items():
        answered.add_metric([tier, transport], each.answered)
        for outcome, count in each.outcomes.items():
            outcomes.add_metric([tier, transport, outcome], count)
        for rcode, count in each.rcodes.items():
            rcodes.add_metric([tier, transport, rcode_name(rcode)], count)
        for rtype, count in each.types.items():
            types.add_metric([tier, transport, type_name(rtype)], count)
        if transport == "udp":
            limited.add_metric([tier], each.over_limit)
    for reason, count in reasons.items():
        fallback.add_metric([reason], count)
    yield from (answered, outcomes, rcodes, types, limited, fallback)


def _socket_metrics(server: Server) -> Iterator[Metric]:
    events = server.userspace.socket_events()
    connections = _gauge("tcp_connections", "TCP connections now open.")
    connections.add_metric([], events.pop("tcp_open"))
    happened = _counter("socket_events", "What happened on the sockets.", "event")
    for event, count in events.items():
        happened.add_metric([event], count)
    yield from (connections, happened)


def _status_metrics(server: Server) -> Iterator[Metric]:
    status = status_of(server)
    serial = _gauge("zone_serial", "The serial being served.", "zone")
    age = _gauge("zone_age_seconds", "Time since the zone was loaded or transferred.", "zone")
    available = _gauge("zone_available", "1 while the zone has data to serve.", "zone")
    failing = _gauge("zone_error", "1 when the zone's last load or transfer failed.", "zone")
    frozen = _gauge("zone_frozen", "1 while the zone is frozen; otherwise absent.", "zone")
    warned = _gauge("zone_warning", "1 while a primary's records are faulty; else absent.", "zone")
    since = _gauge("zone_refresh_age_seconds", "Time since a primary confirmed the zone.", "zone")
    until = _gauge("zone_next_attempt_seconds", "Time until a primary is next asked.", "zone")
    left = _gauge("zone_expiry_seconds", "Time until the zone expires; 0 once it has.", "zone")
    now = time.time()
    for zone in status["zones"]:
        labels = [zone["origin"]]
        if zone["frozen"]:
            frozen.add_metric(labels, 1)
        if zone["warning"]:
            warned.add_metric(labels, 1)
        if zone["refreshed_at"] is not None:
            since.add_metric(labels, now - zone["refreshed_at"])
        if zone["next_attempt_at"] is not None:
            until.add_metric(labels, max(zone["next_attempt_at"] - now, 0))
        if zone["expires_at"] is not None:
            left.add_metric(labels, max(zone["expires_at"] - now, 0))
        available.add_metric(labels, zone["serial"] is not None)
        failing.add_metric(labels, zone["error"] is not None)
        if zone["serial"] is not None:
            serial.add_metric(labels, zone["serial"])
        if zone["loaded_at"] is not None:
            age.add_metric(labels, now - zone["loaded_at"])
    mode = _gauge("interface_mode", "1 for the mode in use.", "interface", "mode")
    for interface in status["interfaces"]:
        mode.add_metric([interface["name"], interface["mode"]], 1)
    problems = _gauge("problems", "Problems with the configuration, the image or the sockets.")
    problems.add_metric([], len(status["problems"]))
    yield from (serial, age, available, failing, frozen, warned, since, until, left, mode, problems)
    up = _gauge("primary_up", "1 while the primary answers.", "primary")
    heard = _gauge("primary_reply_age_seconds", "Time since the primary replied.", "primary")
    for primary in status["primaries"]:
        labels, replied_at = [primary["address"]], primary["replied_at"]
        up.add_metric(labels, replied_at is not None and primary["error"] is None)
        if replied_at is not None:
            heard.add_metric(labels, now - replied_at)
    yield from (up, heard)


class _ServerCollector(Collector):
    def __init__(self, server: Server) -> None:
        self._server = server

    def collect(self) -> Iterator[Metric]:
        for metrics in (_query_metrics, _socket_metrics, _status_metrics):
            yield from metrics(self._server)


class _BoundedServer(ThreadingHTTPServer):
    """prometheus_client's own server gives every idle client a thread, for ever."""

    def __init__(self, endpoint: Endpoint, registry: CollectorRegistry) -> None:
        self.address_family = family_of(endpoint.address)
        self._endpoint = endpoint
        self._room = threading.Semaphore(_MOST_SCRAPERS)
        super().__init__((str(endpoint.address), endpoint.port), MetricsHandler.factory(registry))

    def server_bind(self) -> None:
        # HTTPServer's would look our name up in the DNS, which may be this very server.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bind(self.socket, str(self._endpoint.address), self._endpoint.port)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        request.settimeout(_PATIENCE)
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError:
            pass  # the scraper has gone
        finally:
            self._room.release()


@contextmanager
def serving_metrics(server: Server, endpoint: Endpoint) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(_ServerCollector(server))
    ProcessCollector(registry=registry)
    try:
        http = _BoundedServer(endpoint, registry)
    except OSError as error:
        raise ListenError(endpoint, error) from None
    with http:
        threading.Thread(target=http.serve_forever, name="metrics", daemon=True).start()
        try:
            yield
        finally:
            http.socket.shutdown(socket.SHUT_RDWR)  # wakes the thread at once
            http.shutdown()
