"""Where the demo runs: a veth pair with root, and loopback without."""

import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import cycle
from threading import Event
from typing import IO, Protocol

from hairpin.compiler.zone.name import from_text
from hairpin.control.lab.bench import frames
from hairpin.control.lab.bench.generator import Generator, Traffic
from hairpin.control.lab.bench.options import last_cpu
from hairpin.control.lab.network import Lab, LabError, stop_process

from .zone import LOAD

_PATIENCE = 5.0
_MOST_QUERIES = 200_000_000


@dataclass(frozen=True)
class Load:
    rate: float
    answered: int  # whole, and with NOERROR
    failed: int  # lost, or answered otherwise


class Stage(Protocol):
    arguments: list[str]  # for `hairpin serve`
    address: tuple[str, int]
    load_source: str

    def start(self, command: Sequence[str], log: IO[bytes]) -> subprocess.Popen[bytes]: ...
    def open_socket(self, kind: int) -> socket.socket: ...
    def exchange(self, query: bytes) -> bytes: ...
    def load(self, during: Callable[[], object]) -> Load: ...


def _questions() -> list[bytes]:
    return [frames.question(from_text(name)) for name in LOAD]


class VethStage:
    """Raises LabError or OSError if this machine will not let us make it."""

    load_source = "a loop in XDP"

    def __init__(self, stack: ExitStack) -> None:
        lab = self._lab = stack.enter_context(Lab())
        traffic = Traffic(_questions(), [lab.client.ipv4.packed], lab.server.ipv4.packed)
        self._generator = stack.enter_context(Generator(traffic))
        self._generator.attach(lab)
        self.arguments = ["-i", lab.server.interface]
        self.address = (str(lab.server.ipv4), 53)

    def start(self, command: Sequence[str], log: IO[bytes]) -> subprocess.Popen[bytes]:
        return self._lab.spawn(self._lab.server, *command, stdout=log, stderr=log)

    def open_socket(self, kind: int) -> socket.socket:
        return self._lab.client.open_socket(kind=kind)

    def exchange(self, query: bytes) -> bytes:
        """Sent in a full-size frame: one from a socket has less room to grow than a card's."""
        client, server = self._lab.client, self._lab.server
        with (
            client.open_socket() as receiver,
            client.open_socket(socket.AF_PACKET, socket.SOCK_RAW) as sender,
        ):
            receiver.bind((str(client.ipv4), 0))
            receiver.settimeout(_PATIENCE)
            ports = (receiver.getsockname()[1], 53)
            packet = frames.packet(client.ipv4.packed, server.ipv4.packed, ports, query)
            sender.sendto(frames.full_frame(self._lab, packet), (client.interface, 0))
            return receiver.recv(4096)

    def load(self, during: Callable[[], object]) -> Load:
        # A container may hide the kernel's threads. The loop runs anyway, less steadily.
        with suppress(LabError, OSError):
            self._lab.pin_napi(last_cpu())
        run = self._generator.run(self._lab, _MOST_QUERIES, during)
        answered = run.rcodes[0] - run.truncated
        return Load(run.rate, answered, run.lost + run.replies - answered)


class LoopbackStage:
    load_source = "a Python client, which is the slower side"

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self.address = ("127.0.0.1", _free_port())
        self.arguments = ["--listen", "{}:{}".format(*self.address)]

    def start(self, command: Sequence[str], log: IO[bytes]) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )
        self._stack.callback(stop_process, process)
        return process

    def open_socket(self, kind: int) -> socket.socket:
        return socket.socket(socket.AF_INET, kind)

    def _connect(self) -> socket.socket:
        client = self.open_socket(socket.SOCK_DGRAM)
        client.settimeout(_PATIENCE)
        client.connect(self.address)
        return client

    def exchange(self, query: bytes) -> bytes:
        with self._connect() as client:
            client.send(query)
            return client.recv(4096)

    def load(self, during: Callable[[], object]) -> Load:
        stop = Event()
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(self._loop, stop)
            try:
                during()
            finally:
                stop.set()
            return running.result()

    def _loop(self, stop: Event, window: int = 32) -> Load:
        queries = cycle(b"\0\0" + question for question in _questions())
        sent = received = answered = 0
        start = time.perf_counter()
        with self._connect() as client, suppress(TimeoutError):
            while not stop.is_set() or received < sent:
                while sent - received < window and not stop.is_set():
                    client.send(next(queries))
                    sent += 1
                if received < sent:
                    reply = client.recv(512)
                    received += 1
                    answered += not (reply[2] & 2 or reply[3] & 15)
        return Load(answered / (time.perf_counter() - start), answered, sent - answered)


def _free_port() -> int:
    """Free for both TCP and UDP."""
    for _ in range(100):
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind(("127.0.0.1", 0))
            with suppress(OSError):
                udp.bind(tcp.getsockname())
                return int(udp.getsockname()[1])
    raise LabError("found no free port on 127.0.0.1")
