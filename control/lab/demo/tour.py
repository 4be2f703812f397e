"""Serve, ask, swap under load, and measure."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import dns.message
import dns.query
import dns.rdatatype

from hairpin.control.client import Client, ServerError, Status
from hairpin.control.lab.bench.servers import HAIRPIN
from hairpin.control.lab.network import LabError

from . import zone
from .stages import LoopbackStage, Stage, VethStage

Say = Callable[[str], None]

_TIERS = {"xdp": "XDP", "tc": "tc", "userspace": "userspace"}
_MODES = {
    "native": "native XDP, in the driver",
    "generic": "generic XDP",
    "tc": "tc, in the kernel",
    "userspace": "the userspace tier",
}


class DemoError(Exception):
    """The server did not do what the demo set out to show."""


def _choose_stage(stack: ExitStack, say: Say) -> Stage:
    if os.geteuid() != 0:
        say("Without root this is the userspace tier, on loopback. Use sudo to see XDP.")
        return LoopbackStage(stack)
    try:
        with ExitStack() as attempt:
            stage = VethStage(attempt)
            stack.enter_context(attempt.pop_all())
    except (LabError, OSError) as error:
        say(f"XDP is out of reach here, so this is the userspace tier, on loopback: {error}")
        return LoopbackStage(stack)
    say("Made two network namespaces and a veth pair. Your own interfaces are not touched.")
    return stage


def _wait(client: Client, process: subprocess.Popen[bytes], log: Path) -> Status:
    deadline = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(ServerError):
            return client.status()
        time.sleep(0.05)
    raise DemoError(f"the server did not start:\n{log.read_text(errors='replace').strip()}")


def _summary(reply: dns.message.Message) -> str:
    records = [f"{rrset.rdtype.name} {rdata}" for rrset in reply.answer for rdata in rrset]
    if records:
        return ", ".join(records)
    for rrset in reply.authority:
        if rrset.rdtype == dns.rdatatype.NS:
            return f"referral to {rrset[0]}"
    return reply.rcode().name


def _ask(stage: Stage, client: Client, say: Say, name: str, qtype: str, tcp: bool = False) -> str:
    """The tier is whichever one's counter moves."""
    query = dns.message.make_query(name, qtype, use_edns=0)
    before = client.stats()["answered"]
    if tcp:
        with stage.open_socket(socket.SOCK_STREAM) as stream:
            stream.settimeout(5)
            stream.connect(stage.address)
            stream.setblocking(False)
            reply = dns.query.tcp(query, stage.address[0], timeout=5, sock=stream)
    else:
        reply = dns.message.from_wire(stage.exchange(query.to_wire()))
    tiers = [_TIERS[tier] for tier, n in client.stats()["answered"].items() if n > before[tier]]
    asked, summary = f"{name} {qtype}{' (TCP)' if tcp else ''}", _summary(reply)
    say(f"  {asked:<28}{'+'.join(tiers):<11}{summary}")
    return summary


def _swap(stage: Stage, client: Client, say: Say, path: Path) -> None:
    def reload() -> None:
        time.sleep(0.3)
        zone.write_zone(path, 2)
        client.reload()
        time.sleep(0.3)

    say(f"\nChanging the address of {zone.SWAPPED} under load")
    say("  $ hairpin reload")
    load = stage.load(reload)
    say(f"  {load.answered:,} queries answered meanwhile, {load.failed:,} lost")
    summary = _ask(stage, client, say, zone.SWAPPED, "A")
    if load.failed or not load.answered or zone.ADDRESSES[2] not in summary:
        raise DemoError("the swap should have lost nothing and brought the new address")


def run(say: Say) -> None:
    """Raises DemoError, LabError, ServerError or OSError. However it ends, it leaves nothing."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hairpin-demo-")))
        stage = _choose_stage(stack, say)
        path, log, state = folder / "example.org.zone", folder / "log", folder / "state"
        zone.write_zone(path, 1)
        say(f"\n  $ hairpin serve {path.name} {' '.join(stage.arguments)}")
        command = [*HAIRPIN, "serve", str(path), *stage.arguments, "--state-dir", str(state)]
        with log.open("wb") as output:
            process = stage.start(command, output)
        client = Client(state)
        status = _wait(client, process, log)
        say(f"  Serving from {_MODES[status['mode']]}.")
        for interface in status["interfaces"]:
            for reason in interface["reasons"]:
                say(f"  {reason}")

        say(f"\n  {'Query':<28}{'Tier':<11}Answer")
        for name, qtype in zone.QUERIES:
            _ask(stage, client, say, name, qtype)
        _ask(stage, client, say, zone.SWAPPED, "A", tcp=True)

        _swap(stage, client, say, path)

        say(f"\nAsking for {len(zone.LOAD)} names for one second, from {stage.load_source}")
        load = stage.load(lambda: time.sleep(1))
        if load.failed:
            raise DemoError(f"{load.failed:,} queries got no right answer")
        say(f"  {load.rate:,.0f} answers a second")
    say("\nCleaned up. `sudo hairpin bench` compares Hairpin with other servers.")
