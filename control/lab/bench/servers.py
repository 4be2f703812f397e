"""One server under test, in a lab of its own."""

import json
import os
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

from hairpin.compiler.zone.name import from_text
from hairpin.control.client import Client, ServerError
from hairpin.control.kernel.libbpf import BpfObject
from hairpin.control.lab.network import Lab, LabError, find_program

from .frames import question
from .generator import attach_xdp
from .peers import PEERS, Site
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


def installed(names: Iterable[str]) -> list[str]:
    return [name for name in names if name not in PEERS or find_program(PEERS[name].program)]


class Server:
    """Entering makes the lab and starts the server; `wait` returns once it answers.

    The name is one of SERVERS, or "nothing" for an empty lab.
    """

    def __init__(
        self,
        name: str,
        zones: Sequence[ZoneSource],
        *,
        updates: bool = False,
        image: Path | None = None,
    ) -> None:
        self.name, self.variant = name, VARIANTS.get(name)
        self.lab = Lab()
        self._zones, self._updates, self._image = zones, updates, image
        self._process: subprocess.Popen[bytes] | None = None
        self._tracer: subprocess.Popen[bytes] | None = None
        self._started = 0.0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hairpin-")))
            lab = stack.enter_context(self.lab)
            lab.server.run("ip", "route", "add", "10.0.0.0/8", "via", str(lab.client.ipv4))
            self.socket = stack.enter_context(lab.client.open_socket())
            if self.name == "limit":
                with BpfObject(REFLECTOR) as reflector:
                    reflector.load()
                    with reflector.program("reflect_xdp") as program:
                        attach_xdp(lab.server, program)
            elif self.name != "nothing":
                command = self._command(Site(lab, self._folder, self._zones, self._updates))
                with (self._folder / "log").open("wb") as log:
                    self._started = time.monotonic()
                    self._process = lab.spawn(lab.server, *command, stdout=log, stderr=log)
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
        for zone in () if self._image else site.zones:
            path = json.dumps(str(site.link(zone)), ensure_ascii=False)
            lines += ["[[zone]]", f'origin = "{zone.origin}"', f"file = {path}"]
            lines += [f'allow_update = ["{site.lab.client.ipv4}"]'] if site.updates else []
        return [
            *(*HAIRPIN, "serve", "--config", site.write("hairpin.toml", lines)),
            *("-i", site.lab.server.interface, "--mode", self.variant.mode),
            *("--state-dir", str(self._folder / "state")),
            *(("--image", str(self._image)) if self._image else ()),
        ]

    def answers(self, name: str) -> bool:
        """Ask once. A late reply to an earlier try counts too."""
        query = b"\0\0" + question(wire := from_text(name))
        self.socket.settimeout(_POLL_SECONDS)
        self.socket.sendto(query, (str(self.lab.server.ipv4), 53))
        with suppress(TimeoutError):
            while True:
                reply = self.socket.recv(2048)
                if reply[12:].startswith(wire) and reply[3] & 15 == 0:
                    return True
        return False

    def wait_for(self, done: Callable[[], bool], seconds: float) -> float:
        """Returns the seconds since the server was started."""
        deadline = time.monotonic() + seconds
        while not done():
            if self._process and self._process.poll() is not None:
                raise LabError(f"{self.name} exited: {self._last_words()}")
            if time.monotonic() > deadline:
                raise LabError(f"{self.name} did not answer in time: {self._last_words()}")
        return time.monotonic() - self._started

    def wait_for_answers(self) -> float:
        """Seconds from the start until zones from all over the list answer."""
        seconds = 0.0
        patience = 120 + sum(zone.path.stat().st_size for zone in self._zones[:1]) / 400_000
        for zone in self._zones[:: -max(len(self._zones) // 50, 1)]:
            seconds = self.wait_for(partial(self.answers, zone.probe), patience)
        return seconds

    def wait_for_kernel(self) -> float:
        """Seconds from the start until the counters show an answer from a kernel tier."""

        def kernel_answered() -> bool:
            time.sleep(2 * _POLL_SECONDS)
            self.answers(self._zones[0].probe)
            with suppress(ServerError):
                answered = self.answered()
                return bool(answered["xdp"] + answered["tc"])
            return False

        return self.wait_for(kernel_answered, 60)

    def wait(self) -> None:
        if self._process:
            self.wait_for_answers()
        if self.variant:
            self.wait_for(self._settled, 60)
        if self.variant and self.variant.traced:
            self._start_tracer()

    def _start_tracer(self) -> None:
        output = self._folder / "trace"
        with output.open("wb") as file:
            command = (*HAIRPIN, "trace", "--every=10000", f"--state-dir={self._folder}/state")
            self._tracer = self.lab.spawn(self.lab.server, *command, stdout=file, stderr=file)
        self.wait_for(lambda: self.answers(self._zones[0].probe) and self.traced() > 0, 30)

    def traced(self) -> int:
        """How many queries `hairpin trace` has printed."""
        return (self._folder / "trace").read_text().count(self._zones[0].origin)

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
        found = []
        for entry in filter(str.isdigit, os.listdir("/proc") if self._process else ()):
            with suppress(ProcessLookupError):
                if self._process and os.getsid(int(entry)) == self._process.pid:
                    found.append(int(entry))
        return found

    def pin(self, cpu: int) -> None:
        """After it has started, because Knot sets its own affinity."""
        self.lab.pin_napi(cpu)
        for process in self.processes():
            for thread in Path(f"/proc/{process}/task").glob("*"):
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread.name), {cpu})


def start_all(
    stack: ExitStack, names: Sequence[str], zone: ZoneSource
) -> tuple[list[Server], list[Row]]:
    """Start them side by side. Returns those that answer, and a row for each that does not."""
    ready, failed = [], []
    for server in [stack.enter_context(Server(name, [zone])) for name in names]:
        try:
            server.wait()
            ready.append(server)
        except LabError as error:
            failed.append({"server": server.name, "problems": [str(error)]})
    return ready, failed
