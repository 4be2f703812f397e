"""Time from sending an RFC 2136 update to a large zone until a query gets the new record."""

import select
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

import dns.rcode
import dns.update

from hairpin.control.lab.network import LabError

from . import zones
from .options import Options
from .peers import PEERS
from .report import Row
from .servers import Server, installed

_PATIENCE = 30.0


def add_record(server: Server, origin: str, name: str) -> float:
    """Milliseconds until the acknowledgement, which follows the write to disk."""
    update = dns.update.UpdateMessage(origin)
    update.add(name, 300, "A", "198.51.100.7")
    wire = update.to_wire()
    with server.lab.client.open_socket() as sender:
        sender.connect((str(server.lab.server.ipv4), 53))
        start = time.perf_counter()
        try:
            sender.send(wire)
            while not select.select([sender], [], [], 0.1)[0]:
                if server.has_exited() or time.perf_counter() - start > _PATIENCE:
                    raise TimeoutError("timed out")
            rcode = dns.rcode.Rcode(sender.recv(512)[3] & 15)
        except OSError as error:
            raise LabError(f"{server.name} did not acknowledge an update: {error}") from None
        milliseconds = (time.perf_counter() - start) * 1000
    if rcode != dns.rcode.NOERROR:
        raise LabError(f"{server.name} answered an update with {rcode.name}")
    return milliseconds


def _add_one(server: Server, name: str) -> float:
    """Milliseconds until a query gets the record."""
    if server.answers(name):
        raise LabError(f"{server.name} answered for {name} before it was added")
    milliseconds = add_record(server, zones.ORIGIN, name)
    acknowledged = time.perf_counter()
    server.wait_for(lambda: server.answers(name), _PATIENCE)
    return milliseconds + (time.perf_counter() - acknowledged) * 1000


def measure(folder: Path, options: Options) -> list[Row]:
    zone = zones.write_hosts(folder / "hosts.zone", options.records)
    usual = ("hairpin", *(name for name, peer in PEERS.items() if peer.updates))
    rows: list[Row] = []
    for name in installed(options.among(usual)):
        options.say(f"  updating {name}")
        try:
            with Server(name, [replace(zone, updates=True)]) as server:
                server.wait()
                times = []
                for number in range(options.runs * 4):
                    time.sleep(options.duration)
                    times.append(round(_add_one(server, f"new{number}.{zone.origin}"), 2))
        except LabError as error:
            rows.append({"server": name, "problems": [str(error)]})
            continue
        figures = {"milliseconds": round(median(times), 2), "slowest_milliseconds": max(times)}
        rows.append({"server": name, **figures, "runs": times, "problems": []})
    return rows
