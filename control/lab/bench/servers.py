"""One server under test, in a lab of its own."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import dns.message
import dns.rdatatype

from hairpin.compiler.zone.name import from_text
from hairpin.control.client import Client, ServerError
from hairpin.control.kernel.libbpf import BpfObject
from hairpin.control.lab.network import Lab, LabError, find_program

from . import processes
from .frames import question
from .generator import attach_xdp
from .options import Options
from .peers import PEERS, Site
from .primary import Primary
from .report import Row
from .zones import ZoneSource

# The interpreter that runs us also runs the server, whatever is on PATH.
HAIRPIN = (sys.executable, "-P", "-c", "from hairpin.control.cli import main; main()")
REFLECTOR = Path(__file__).with_name("reflect.bpf.o")
_POLL_SECONDS = 0.005


@dataclass(frozen=True)
class Variant:
    """A way to run Hairpin."""

    mode: str
    tier: str  # the counter that should move
    configuration: str = ""
    traced: bool = False


VARIANTS = {
    "hairpin": Variant("native", "xdp"),
    "hairpin-generic": Variant("generic", "xdp"),
    "hairpin-tc": Variant("tc", "tc"),
    "hairpin-userspace": Variant("userspace", "userspace"),
    "hairpin-ratelimit": Variant("native", "xdp", "[rate_limit]\nrate = 10000000"),
    "hairpin-trace": Variant("native", "xdp", traced=True),
}
SERVERS = (*VARIANTS, "limit", *PEERS)
RIVALS = ("hairpin", "nsd", "knot")  # in the measurements of loading and transfers


def installed(names: Iterable[str]) -> list[str]:
    return [name for name in names if name not in PEERS or find_program(PEERS[name].program)]


class Server:
    """Entering makes the lab and starts the server; `wait` returns once it answers.

    The name is one of SERVERS, or "nothing" for an empty lab. A `folder` outlives the server, and
    one that is `held` waits for `start`.
    """

    def __init__(
        self,
        name: str,
        zones: Sequence[ZoneSource],
        *,
        image: Path | None = None,
        folder: Path | None = None,
        primary: Primary | None = None,
        held: bool = False,
    ) -> None:
        self.name, self.variant = name, VARIANTS.get(name)
        self.lab, self.zones, self.primary = Lab(), zones, primary
        largest = sum(zone.path.stat().st_size for zone in zones[:1] if not zone.secondary)
        self.patience = 120 + largest / 400_000 + len(zones) / 500  # seconds
        self._image, self._given_folder, self._held = image, folder, held
        self._process: subprocess.Popen[bytes] | None = None
        self._tracer: subprocess.Popen[bytes] | None = None
        self._started = 0.0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._folder = self._given_folder or Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="hairpin-"))
            )
            stack.callback(lambda: processes.reap(self._process.pid) if self._process else None)
            lab = stack.enter_context(self.lab)
            lab.server.run("ip", "route", "add", "10.0.0.0/8", "via", str(lab.client.ipv4))
            self.socket = stack.enter_context(lab.client.open_socket())
            if self.primary:
                stack.enter_context(self.primary.serving(lab))
            if self.name == "limit":
                with BpfObject(REFLECTOR) as reflector:
                    reflector.load()
                    with reflector.program("reflect_xdp") as program:
                        attach_xdp(lab.server, program)
            elif self.name != "nothing":
                self._arguments = self._command(Site(lab, self._folder, self.zones))
                if not self._held:
                    self.start()
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _command(self, site: Site) -> list[str]:
        if not self.variant:
            peer = PEERS[self.name]
            return [find_program(peer.program) or peer.program, *peer.configure(site)]
        lines = ["[server]", "workers = 1", 'nsid = "bench"', 'identity = "bench"']
        lines += ["[cookies]", "enabled = true", self.variant.configuration]
        client = f'["{site.lab.client.ipv4}"]'
        for zone in () if self._image else site.zones:
            path = json.dumps(str(site.file(zone)), ensure_ascii=False)
            lines += ["[[zone]]", f'origin = "{zone.origin}"']
            lines += [f"primaries = {client}" if zone.secondary else f"file = {path}"]
            lines += [f"allow_update = {client}"] * zone.updates
            lines += [f"allow_transfer = {client}"] * zone.transfers
        return [
            *(*HAIRPIN, "serve", "--config", site.write("hairpin.toml", lines)),
            *("-i", site.lab.server.interface, "--mode", self.variant.mode),
            *("--state-dir", str(self._folder / "state")),
            *(("--image", str(self._image)) if self._image else ()),
        ]

    def start(self) -> None:
        with (self._folder / "log").open("wb") as log:
            self._started = time.monotonic()
            self._process = self.lab.spawn(
                self.lab.server, *self._arguments, stdout=log, stderr=log
            )
        self.cpu_seconds = processes.Stopwatch(self._process.pid, self.lab.server.namespace).read

    def hang_up(self) -> None:
        assert self._process
        self._process.send_signal(signal.SIGHUP)

    def has_exited(self) -> bool:
        return self._process is not None and self._process.poll() is not None

    def terminate(self) -> float:
        """Seconds from SIGTERM until none of its processes is left."""
        deadline = time.monotonic() + self.patience
        while not self._process and time.monotonic() < deadline:  # another thread is starting it
            time.sleep(_POLL_SECONDS)
        assert self._process
        began = time.monotonic()
        self._process.terminate()
        while not self.has_exited() or any(map(processes.is_running, self.processes())):
            if time.monotonic() > deadline:
                for process in self.processes():
                    with suppress(ProcessLookupError):
                        os.kill(process, signal.SIGKILL)
                raise LabError(f"{self.name} ignored SIGTERM")
            time.sleep(_POLL_SECONDS)
        return time.monotonic() - began

    def ask(
        self, name: str, qtype: int = 1, dnssec: bool = False, through: socket.socket | None = None
    ) -> bytes:
        """Ask once, and return the reply if it is NOERROR. A late one to an earlier try counts."""
        sender, wire = through or self.socket, from_text(name)
        sender.settimeout(_POLL_SECONDS)
        sender.sendto(
            b"\0\0" + question(wire, qtype, dnssec=dnssec), (str(self.lab.server.ipv4), 53)
        )
        with suppress(TimeoutError):
            while True:
                reply = sender.recv(2048)
                if reply[12:].startswith(wire + qtype.to_bytes(2)) and reply[3] & 15 == 0:
                    return reply
        return b""

    def answers(self, name: str) -> bool:
        return bool(self.ask(name))

    def serial(self, origin: str) -> int | None:
        """It pauses first, so that a loop around it leaves the server its CPU."""
        time.sleep(_POLL_SECONDS / 2)
        reply = self.ask(origin, dns.rdatatype.SOA)
        return int(dns.message.from_wire(reply).answer[0][0].serial) if reply else None

    def wait_for(self, done: Callable[[], bool], seconds: float | None = None) -> float:
        """Returns the seconds since the server was started."""
        seconds = seconds or self.patience
        deadline = time.monotonic() + seconds
        while not done():
            if self.has_exited():
                raise LabError(f"{self.name} exited: {self._last_words()}")
            if time.monotonic() > deadline:
                cause = f"did not answer within {seconds:.0f} s"
                raise LabError(f"{self.name} {cause}: {self._last_words()}")
        return time.monotonic() - self._started

    def wait_for_answers(self, among: int = 50) -> float:
        """Seconds from the start until about `among` zones, from all over the list, answer."""
        for zone in (*self.zones[:: -max(len(self.zones) // among, 1)], *self.zones[:1]):
            seconds = self.wait_for(partial(self.answers, zone.probe))
        return seconds

    def wait_until_idle(self) -> None:
        """Until it uses under 5% of a core: what follows an answer is part of the work too."""

        def idle() -> bool:
            before = self.cpu_seconds()
            time.sleep(0.1)
            return self.cpu_seconds() - before < 0.005

        self.wait_for(idle)

    def wait_until_stored(self) -> None:
        """NSD writes its secondary zones out some time after it serves them."""
        site = Site(self.lab, self._folder, self.zones)

        def written(zone: ZoneSource) -> bool:
            if not (found := site.file(zone).exists()):
                time.sleep(0.05)
            return found

        for zone in self.zones if self.name == "nsd" else ():
            self.wait_for(partial(written, zone))
        self.wait_until_idle()

    def wait_for_kernel(self) -> float:
        """Seconds from the start until the counters show an answer from a kernel tier."""

        def kernel_answered() -> bool:
            time.sleep(2 * _POLL_SECONDS)
            self.answers(self.zones[0].probe)
            with suppress(ServerError):
                answered = self.answered()
                return bool(answered["xdp"] + answered["tc"])
            return False

        return self.wait_for(kernel_answered)

    def wait(self) -> None:
        if self._process:
            self.wait_for_answers()
        if self.variant:
            self.wait_for(self._settled)
        if self.variant and self.variant.traced:
            self._start_tracer()

    def _start_tracer(self) -> None:
        output = self._folder / "trace"
        with output.open("wb") as file:
            command = (*HAIRPIN, "trace", "--every=10000", f"--state-dir={self._folder}/state")
            self._tracer = self.lab.spawn(self.lab.server, *command, stdout=file, stderr=file)
        self.wait_for(lambda: self.answers(self.zones[0].probe) and self.traced() > 0, 30)

    def traced(self) -> int:
        """How many queries `hairpin trace` has printed."""
        return (self._folder / "trace").read_text().count(self.zones[0].origin)

    def _last_words(self) -> str:
        lines = (self._folder / "log").read_text(errors="replace").strip().splitlines()
        return " / ".join(lines[-3:]) or "it printed nothing"

    def _settled(self) -> bool:
        with suppress(ServerError):
            return bool(Client(self._folder / "state").status())
        time.sleep(_POLL_SECONDS)
        return False

    def answered(self) -> dict[str, int]:
        """Hairpin's count of replies by tier; a peer has none."""
        return Client(self._folder / "state").stats()["answered"] if self.variant else {}

    def processes(self) -> list[int]:
        """The server and all that it forked."""
        if not self._process:
            return []
        found = processes.family(self._process.pid, self.lab.server.namespace)
        return [process for process in found if not self._tracer or process != self._tracer.pid]

    def pin(self, cpu: int) -> None:
        """After it has started, because Knot sets its own affinity."""
        self.lab.pin_napi(cpu)
        for process in self.processes():
            for thread in Path(f"/proc/{process}/task").glob("*"):
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread.name), {cpu})


def start_all(
    stack: ExitStack, names: Sequence[str], zones: Sequence[ZoneSource]
) -> tuple[list[Server], list[Row]]:
    """Start them side by side. Returns those that answer, and a row for each that does not."""
    ready, failed = [], []
    for server in [stack.enter_context(Server(name, zones)) for name in names]:
        try:
            server.wait()
            ready.append(server)
        except LabError as error:
            failed.append({"server": server.name, "problems": [str(error)]})
    return ready, failed


def each_rival(case: str, measure: Callable[[str], Row], options: Options) -> list[Row]:
    """One at a time. A server that fails gets a row that says how."""
    rows = []
    for name in installed(options.among(RIVALS)):
        options.say(f"  {case}: {name}")
        row: Row = {"case": case, "server": name, "problems": []}
        try:
            row |= measure(name)
        except (LabError, OSError) as error:
            row["problems"].append(str(error))
        rows.append(row)
    return rows
