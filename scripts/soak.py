"""Run a server under mixed load for a long time: `sudo python scripts/soak.py [--minutes N]`.

It makes two namespaces and serves from XDP, while clients query over UDP and TCP, reload, update,
transfer, trace, send junk and sit idle. Every answer is checked against the zone text written
here. Exits with 1 after a wrong or missing answer, or if memory or descriptors have grown.
"""

import argparse
import itertools
import random
import socket
import sys
import tempfile
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeAlias

import dns.message
import dns.opcode
import dns.query
import dns.rcode
import dns.update

from hairpin.control import Client, ServerError
from hairpin.control.lab.network import Lab, exit_on_signals
from hairpin.control.samples import tracing

HOSTS = 20_000
IDLE_CLIENTS = 100
PATIENCE = 10.0
MEMORY_SLACK = 1.05
DESCRIPTOR_SLACK = 10
CONFIG = """
[server]
tcp_idle_timeout = 5
tcp_connections = 200

[[zone]]
file = "static.test.zone"

[[zone]]
file = "swapped.test.zone"

[[zone]]
file = "updated.test.zone"
allow_update = ["192.0.2.2"]
allow_transfer = ["192.0.2.2"]
"""

# An activity yields, after each round, the seconds to rest.
Activity: TypeAlias = Iterator[float]


class WrongAnswer(Exception):
    pass


class Footprint(NamedTuple):
    megabytes: float  # the process and its BPF maps
    descriptors: int


def numbered(number: int) -> str:
    return socket.inet_ntoa((10 << 24 | number & 0xFFFFFF).to_bytes(4))


def expect(found: object, wanted: object, what: object) -> None:
    if found != wanted:
        raise WrongAnswer(f"{what}: got {found}, not {wanted}")


def summary(reply: dns.message.Message) -> tuple[int, list[str]]:
    return reply.rcode(), [str(rdata) for rrset in reply.answer for rdata in rrset]


def footprint(pid: int) -> Footprint:
    def figure(text: str, label: str) -> int:
        return int(text.split(f"\n{label}:")[1].split()[0])

    size, descriptors = figure(Path(f"/proc/{pid}/status").read_text(), "RssAnon") << 10, 0
    maps = {}  # by id, since a map that is in memory has two descriptors
    for info in Path(f"/proc/{pid}/fdinfo").iterdir():
        descriptors += 1
        with suppress(FileNotFoundError):
            if "map_type:" in (text := info.read_text()):
                maps[figure(text, "map_id")] = figure(text, "memlock")
    return Footprint((size + sum(maps.values())) / 1e6, descriptors)


class Soak:
    def __init__(self, lab: Lab, folder: Path) -> None:
        self.lab, self.folder = lab, folder
        self.client = Client(folder / "state")
        self.rounds: Counter[str] = Counter()
        self.faults: list[str] = []
        self.over = threading.Event()
        self.served_version = 1

    def write_zone(self, origin: str, serial: int, records: str) -> None:
        head = f"$ORIGIN {origin}.\n$TTL 60\n@ SOA ns admin {serial} 60 60 600 60\n@ NS ns\n"
        (self.folder / f"{origin}.zone").write_text(f"{head}ns A 192.0.2.1\n{records}\n")

    def write_swapped(self, version: int) -> None:
        """Now and then the zone swells, which has the store rebuilt and the programs replaced."""
        filler = f"$GENERATE 1-{30_000 if version % 10 == 0 else 300} f{version}-$ A 10.0.0.1"
        records = f"www CNAME v{version}\nv{version} A {numbered(version)}\n{filler}"
        self.write_zone("swapped.test", version, records)

    def start_server(self) -> int:
        hosts = "\n".join(f"h{host} A {numbered(host)}" for host in range(HOSTS))
        self.write_zone("static.test", 1, f"{hosts}\n*.wild A 10.9.9.9")
        self.write_zone("updated.test", 1, "")
        self.write_swapped(1)
        (self.folder / "hairpin.toml").write_text(CONFIG)
        with (self.folder / "log").open("wb") as log:
            process = self.lab.spawn(
                self.lab.server,
                *(sys.executable, "-c", "from hairpin.control.cli import main; main()", "serve"),
                *("--config", self.folder / "hairpin.toml", "--state-dir", self.client.state_dir),
                *("-i", self.lab.server.interface, "--mode", "native"),
                stderr=log,
            )
        while process.poll() is None:
            with suppress(ServerError):
                return self.client.status()["pid"]
            time.sleep(0.1)
        sys.exit((self.folder / "log").read_text())

    def connect(self, kind: int = socket.SOCK_DGRAM, ipv6: bool = False) -> socket.socket:
        sock = self.lab.client.open_socket(socket.AF_INET6 if ipv6 else socket.AF_INET, kind)
        sock.settimeout(PATIENCE)
        sock.connect((str(self.lab.server.ipv6 if ipv6 else self.lab.server.ipv4), 53))
        return sock

    def ask(self, query: dns.message.Message, kind: int = socket.SOCK_DGRAM) -> dns.message.Message:
        with self.connect(kind, ipv6=query.opcode() == 0 and query.id % 2 == 0) as sock:
            sock.setblocking(False)
            send = dns.query.udp if kind == socket.SOCK_DGRAM else dns.query.tcp
            return send(query, sock.getpeername()[0], PATIENCE, 53, sock=sock)

    def hits(self) -> Activity:
        """The bulk of the load, checked without parsing so that it costs little."""
        with self.connect() as sock:
            while True:
                hosts = random.sample(range(HOSTS), 50)
                for host in hosts:
                    label = f"h{host}".encode()
                    question = bytes([len(label)]) + label + b"\6static\4test\0\0\1\0\1"
                    sock.send(host.to_bytes(2) + b"\0\0\0\1" + bytes(6) + question)
                replies = [sock.recv(512) for _ in hosts]
                found = {int.from_bytes(r[:2]): (r[2:8], socket.inet_ntoa(r[-4:])) for r in replies}
                expect(found, {host: (b"\x84\0\0\1\0\1", numbered(host)) for host in hosts}, "hits")
                yield 0.05

    def variety(self) -> Activity:
        for number in itertools.count():
            name, rdtype, opcode, wanted = random.choice(
                [
                    (f"x{number}.static.test", "A", 0, (dns.rcode.NXDOMAIN, [])),
                    (f"x{number}.wild.static.test", "A", 0, (0, ["10.9.9.9"])),
                    ("h1.static.test", "MX", 0, (0, [])),
                    ("elsewhere.test", "A", 0, (dns.rcode.REFUSED, [])),
                    ("h1.static.test", "A", 2, (dns.rcode.NOTIMP, [])),
                ]
            )
            query = dns.message.make_query(name, rdtype, use_edns=number % 3 > 0)
            query.set_opcode(dns.opcode.Opcode(opcode))
            kind = random.choice([socket.SOCK_DGRAM, socket.SOCK_STREAM])
            expect(summary(self.ask(query, kind)), wanted, query.question)
            yield 0.05

    def watching_swaps(self) -> Activity:
        while True:
            least = self.served_version
            found = summary(self.ask(dns.message.make_query("www.swapped.test", "A")))
            version = max(int(found[1][0].split(".")[0][1:]) if found[1] else 0, least)
            expect(found, (0, [f"v{version}.swapped.test.", numbered(version)]), "a swap")
            yield 0.05

    def reloads(self) -> Activity:
        for version in itertools.count(2):
            self.write_swapped(version)
            self.client.reload()
            self.served_version = version
            yield 2

    def updates(self) -> Activity:
        """Each adds a new name and removes an old one, so the zone keeps its size."""
        for number in itertools.count():
            update = dns.update.UpdateMessage("updated.test")
            update.add(f"u{number}", 60, "A", numbered(number))
            update.delete(f"u{number - 50}")
            kind = (socket.SOCK_DGRAM, socket.SOCK_STREAM)[number % 2]
            expect(self.ask(update, kind).rcode(), 0, "an update")
            for name, wanted in ((number, (0, [numbered(number)])), (number - 50, (3, []))):
                query = dns.message.make_query(f"u{name}.updated.test", "A")
                expect(summary(self.ask(query)), wanted, query.question)
            if number % 20 == 0:
                query = dns.message.make_query("updated.test", "AXFR", id=1)
                names = {rrset.name for rrset in self.ask(query, socket.SOCK_STREAM).answer}
                expect(len(names), 2 + min(number + 1, 50), "names in a transfer")
            yield 0.5

    def idlers(self) -> Activity:
        """Some say nothing, some stop half-way; the server times them out."""
        clients: deque[socket.socket] = deque()
        while True:
            clients.append(self.connect(socket.SOCK_STREAM))
            clients[-1].send(random.choice([b"", b"\0", b"\xff\xff" + bytes(3000)]))
            if len(clients) > IDLE_CLIENTS:
                with clients.popleft() as oldest:
                    expect(oldest.recv(1), b"", "an idle connection")
            yield 0.1

    def junk(self) -> Activity:
        while True:
            with self.connect() as sock:
                for _ in range(10):
                    sock.send(random.randbytes(random.randrange(200)))
            yield 0.2

    def observers(self) -> Activity:
        while True:
            expect([zone["error"] for zone in self.client.status()["zones"]], [None] * 3, "status")
            with tracing(self.client.state_dir, 10) as samples:
                next(samples).to_text()
            yield 5

    def keep_doing(self, activity: Callable[[], Activity]) -> None:
        try:
            for rest in activity():
                self.rounds[activity.__name__] += 1
                if self.over.wait(rest):
                    return
        except Exception as error:
            if not self.over.is_set():
                self.faults.append(f"{activity.__name__}: {error!r}")
                self.over.set()

    def run(self, seconds: float) -> list[Footprint]:
        pid = self.start_server()
        queries = self.hits, self.variety, self.watching_swaps, self.idlers, self.junk
        for activity in (*queries, self.reloads, self.updates, self.observers):
            threading.Thread(target=self.keep_doing, args=[activity], daemon=True).start()
        began, footprints = time.monotonic(), []
        while not self.over.wait(1) and (elapsed := time.monotonic() - began) < seconds:
            footprints.append(now := footprint(pid))
            if len(footprints) % 30 == 1:
                line = f"{elapsed:6.0f} s {now.megabytes:7.1f} MB {now.descriptors:4} descriptors"
                print(line, flush=True)
        self.over.set()
        print("answered:", self.client.stats()["answered"], "\nrounds:", dict(self.rounds))
        if "Traceback" in (log := (self.folder / "log").read_text()):
            self.faults.append(log[log.index("Traceback") :][:2000])
        return footprints


def growth(footprints: list[Footprint]) -> Iterator[str]:
    """Compares the last quarter with the second; the first is for warming up."""
    quarter = len(footprints) // 4
    early, late = (
        Footprint(*map(median, zip(*part, strict=True)))
        for part in (footprints[quarter : 2 * quarter], footprints[-quarter:])
    )
    print(f"memory: {early.megabytes:.1f} MB, then {late.megabytes:.1f} MB")
    print(f"descriptors: {early.descriptors:.0f}, then {late.descriptors:.0f}")
    if late.megabytes > early.megabytes * MEMORY_SLACK:
        yield "memory has grown"
    if late.descriptors > early.descriptors + DESCRIPTOR_SLACK:
        yield "descriptors have grown"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    if (minutes := parser.parse_args().minutes) < 1:
        parser.error("it takes at least a minute to tell whether anything grows")
    with exit_on_signals(), tempfile.TemporaryDirectory() as folder, Lab() as lab:
        soak = Soak(lab, Path(folder))
        footprints = soak.run(minutes * 60)
    if faults := soak.faults or list(growth(footprints)):
        sys.exit("\n".join(faults))
    print("no wrong or missing answer; memory and descriptors are level")


if __name__ == "__main__":
    main()
