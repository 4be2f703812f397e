"""Long pieces of work, each of which can be set up afresh for any server."""

import os
import selectors
import shutil
import socket
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from dns.rdatatype import RdataType as Type

from hairpin.compiler.zone.name import from_text
from hairpin.control.lab.network import LabError

from .options import Options
from .primary import Primary, Transfer, notify, records_of, step, whole
from .servers import Server
from .shapes import HOSTING, REGISTRY, Shape, registry
from .zones import ZoneSource, bare_apex

AT_ONCE = 12
_CHANGED_REGISTRY = 0.3  # of the registry's size
_SECONDARY_ZONES = 0.1  # of the hosting shape's


@dataclass(frozen=True)
class Work:
    """A server that is ready for it."""

    server: Server
    do: Callable[[], object]  # begins it, and returns once the result is served


@dataclass(frozen=True)
class Scene:
    title: str
    # From a server's name, more zones for it to serve, and its folder.
    stage: Callable[[str, Sequence[ZoneSource], Path], AbstractContextManager[Work]]


class ChangingRegistry:
    """A signed registry that servers follow as secondaries."""

    def __init__(self, options: Options) -> None:
        self.count = REGISTRY.count(options.factor * _CHANGED_REGISTRY)
        self.text = registry.Registry(self.count)
        self.records = records_of("".join(self.text.text()))
        self.first = whole(self.records)

    def add(self, label: str) -> Transfer:
        return step(*map(records_of, self.text.add(label)))

    def follower(self, name: str, more: Sequence[ZoneSource], folder: Path | None) -> Server:
        (source,) = registry.sources(Path(), self.count)
        source = replace(source, secondary=True, transfers=True)
        return Server(name, [source, *more], folder=folder, primary=Primary([self.first]))


def follow(server: Server, change: Transfer) -> None:
    """Publish a version of the registry, and wait until the server has taken it by IXFR."""
    assert server.primary
    server.primary.publish(change)
    notify(server.lab, registry.ORIGIN)
    server.wait_for(lambda: server.serial(registry.ORIGIN) == change.serial)


def starting(shape: Shape, store: Path, options: Options) -> Scene:
    sources = shape.zones(store, count := shape.count(options.factor))

    @contextmanager
    def stage(name: str, more: Sequence[ZoneSource], folder: Path) -> Iterator[Work]:
        with Server(name, [*sources, *more], folder=folder, held=True) as server:

            def do() -> None:
                server.start()
                server.wait_for_answers()

            yield Work(server, do)

    return Scene(f"Start: {shape.title(count).lower()}", stage)


def reloading(store: Path, options: Options) -> Scene:
    (full,) = REGISTRY.zones(store, count := REGISTRY.count(options.factor))

    @contextmanager
    def stage(name: str, more: Sequence[ZoneSource], folder: Path) -> Iterator[Work]:
        source = ZoneSource(full.origin, folder / "reloaded.zone", full.origin)
        source.path.write_text(bare_apex(source.origin))
        os.utime(source.path, (1, 1))  # some servers see a change only in whole seconds
        fresh = shutil.copyfile(full.path, folder / "fresh.zone")
        with Server(name, [source, *more], folder=folder) as server:

            def do() -> None:
                fresh.replace(source.path)
                server.hang_up()
                server.wait_for(partial(server.answers, full.probe))

            server.wait()
            server.wait_until_idle()
            yield Work(server, do)

    return Scene(f"Reload: {REGISTRY.title(count).lower()}", stage)


def resigning(_: Path, options: Options) -> Scene:
    zone = ChangingRegistry(options)
    zone.text.resign()
    change = step(zone.records, records := records_of("".join(zone.text.text())))
    # The last signature to arrive, among those that a query can ask for.
    last = next(r for r in reversed(records.others) if _split(r)[1][:2] == Type.DS.to_bytes(2))
    owner = f"{_split(last)[0]}.{registry.ORIGIN}"

    @contextmanager
    def stage(name: str, more: Sequence[ZoneSource], folder: Path) -> Iterator[Work]:
        with zone.follower(name, more, folder) as server:

            def do() -> None:
                follow(server, change)
                server.wait_for(lambda: last[-64:] in server.ask(owner, Type.DS, dnssec=True))

            server.wait()
            server.wait_until_idle()
            yield Work(server, do)

    return Scene(f"Every signature replaced, {zone.count:,} delegations", stage)


def _split(record: bytes) -> tuple[str, bytes]:
    """The first label and the data of an RRSIG just below the origin; else two empty values."""
    end = record[0] + 1
    if record[end : end + 4] != b"\xc0\x0c" + Type.RRSIG.to_bytes(2):
        return "", b""
    return record[1:end].decode(), record[end + 12 :]


def many_secondaries(store: Path, options: Options) -> Scene:
    files = HOSTING.zones(store, count := HOSTING.count(options.factor * _SECONDARY_ZONES))
    transfers = [whole(records_of(source.path.read_text())) for source in files]
    sources = [replace(source, secondary=True) for source in files]

    @contextmanager
    def stage(name: str, more: Sequence[ZoneSource], folder: Path) -> Iterator[Work]:
        zones, primary = [*sources, *more], Primary(transfers)
        with Server(name, zones, folder=folder, primary=primary, held=True) as server:

            def do() -> None:
                server.start()
                server.wait_for_answers(len(zones))

            yield Work(server, do)

    return Scene(f"{count:,} secondary zones: first transfer", stage)


def transferring_out(_: Path, options: Options) -> Scene:
    zone = ChangingRegistry(options)
    change = zone.add("added1")

    @contextmanager
    def stage(name: str, more: Sequence[ZoneSource], folder: Path) -> Iterator[Work]:
        with zone.follower(name, more, folder) as server:
            server.wait()
            server.wait_until_idle()
            follow(server, change)
            yield Work(server, partial(_fetch_all, server, zone.first.growth + change.growth))

    return Scene(f"{AT_ONCE} AXFRs at once, {zone.count:,} delegations", stage)


@dataclass
class _Download:
    pending: bytearray
    awaited: int  # records

    def take(self, data: bytes) -> None:
        if not data:
            raise LabError(f"a transfer ended {self.awaited:,} records short")
        pending = self.pending
        pending += data
        while len(pending) >= (end := 2 + int.from_bytes(pending[:2])):
            if rcode := pending[5] & 15:
                raise LabError(f"a transfer was answered with rcode {rcode}")
            self.awaited -= int.from_bytes(pending[8:10])
            del pending[:end]
        if self.awaited < 0:
            raise LabError("a transfer had too many records")


def _fetch_all(server: Server, records: int) -> None:
    """Only the messages' headers are read, so that the client is never the slower side."""
    query = struct.pack("!6H", 1, 0, 1, 0, 0, 0) + from_text(registry.ORIGIN)
    query += struct.pack("!HH", Type.AXFR, 1)
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        for _ in range(AT_ONCE):
            stream = stack.enter_context(server.lab.client.open_socket(kind=socket.SOCK_STREAM))
            stream.settimeout(server.patience)
            stream.connect((str(server.lab.server.ipv4), 53))
            stream.sendall(len(query).to_bytes(2) + query)
            # The SOA comes twice.
            selector.register(stream, selectors.EVENT_READ, _Download(bytearray(), records + 1))
        while selector.get_map():
            if not (ready := selector.select(server.patience)):
                raise LabError(f"{server.name} stalled in a transfer")
            for key, _ in ready:
                key.data.take(os.read(key.fd, 1 << 18))
                if not key.data.awaited:
                    selector.unregister(key.fileobj)
