"""What `status` and `stats` show."""

import os
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import cast

from hairpin.bpf import abi
from hairpin.control import counts
from hairpin.control.client import InterfaceStatus, PrimaryStatus, Stats, Status, ZoneStatus
from hairpin.control.config.model import MODES
from hairpin.control.counts import TIERS, Counts

from .server import Server, describe


def interfaces_of(server: Server) -> list[InterfaceStatus]:
    return [
        {"name": each.interface, "mode": str(each.mode), "reasons": list(each.reasons)}
        for each in server.datapath.attachments()
    ]


def mode_of(interfaces: list[InterfaceStatus]) -> str:
    return max((each["mode"] for each in interfaces), key=MODES.index, default="userspace")


def status_of(server: Server) -> Status:
    interfaces = interfaces_of(server)
    transfers = server.zones.transfers()
    return {
        "mode": mode_of(interfaces),
        "interfaces": interfaces,
        "listen": [str(endpoint) for endpoint in server.ports.endpoints],
        "pid": os.getpid(),
        "started_at": server.started_at,
        "trace_every": abi.Shared.from_buffer(server.datapath.shared).trace_every,
        "zones": [cast(ZoneStatus, zone._asdict()) for zone in server.zones.status()],
        "primaries": [cast(PrimaryStatus, each._asdict()) for each in server.zones.primaries()],
        "activity": [
            *map(str, server.activities[:]),
            *([f"transferring {describe(transfers)}"] if transfers else []),
        ],
        "problems": server.problems,
    }


def counts_of(server: Server) -> tuple[dict[tuple[str, str], Counts], Counter[str]]:
    """By tier and transport, with each query once a tier; and why Python had to answer some."""
    kernel = server.datapath.counters()
    found = {
        (tier, "udp"): Counts.from_path(kernel[tier]) if tier in kernel else Counts()
        for tier in TIERS[:2]
    }
    reasons: Counter[str] = Counter()
    for transport, each in server.userspace.counts().items():
        for name in list(filter(counts.is_pass, each.outcomes)):
            reasons[name] += each.outcomes.pop(name)
        found["userspace", transport] = each
    return found, reasons


def rcode_name(rcode: int) -> str:
    import dns.rcode

    return dns.rcode.to_text(dns.rcode.Rcode.make(rcode))


def type_name(rtype: int) -> str:
    import dns.rdatatype

    if rtype == counts.OTHER_TYPES:
        return "other"
    return dns.rdatatype.to_text(dns.rdatatype.RdataType.make(rtype))


def _named(numbered: Mapping[int, int], name: Callable[[int], str]) -> dict[str, int]:
    return {name(number): count for number, count in sorted(numbered.items())}


def stats_of(server: Server) -> Stats:
    found, reasons = counts_of(server)
    tiers = dict.fromkeys(TIERS, Counts())
    transports = {"udp": 0, "tcp": 0}
    for (tier, transport), each in found.items():
        tiers[tier] += each
        transports[transport] += each.answered
    return {
        "answered": {tier: each.answered for tier, each in tiers.items()},
        "outcomes": {tier: dict(each.outcomes) for tier, each in tiers.items()},
        "rcodes": {tier: _named(each.rcodes, rcode_name) for tier, each in tiers.items()},
        "types": {tier: _named(each.types, type_name) for tier, each in tiers.items()},
        "over_limit": {tier: each.over_limit for tier, each in tiers.items()},
        "transports": transports,
        "fallback": dict(reasons),
        "sockets": server.userspace.socket_events(),
        "uptime": time.monotonic() - server.began,
    }
