"""Two fresh network namespaces joined by a veth pair, for the demo, the benchmark and tests.

Neither namespace has a way out, so nothing started in one can reach a real address.
"""

import ctypes
import fcntl
import os
import secrets
import shutil
import signal
import socket
import struct
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Any, Self

_CLONE_NEWNET = 0x40000000
_SIOCETHTOOL = 0x8946
_ETHTOOL_SGRO = 0x2C
_SYSTEM_FOLDERS = ("/usr/local/sbin", "/usr/sbin", "/sbin")

Argument = str | Path


class LabError(Exception):
    """The namespaces could not be made, or something in them failed."""


def find_program(name: str) -> str | None:
    """Look in the system folders too, which `su` and ordinary users leave out of PATH."""
    folders = (os.environ.get("PATH", os.defpath), *_SYSTEM_FOLDERS)
    return shutil.which(name, path=os.pathsep.join(folders))


def _ip() -> str:
    if program := find_program("ip"):
        return program
    raise LabError("the `ip` command is missing; install iproute2")


def _run(command: Sequence[Argument], script: str = "") -> str:
    # In a session of its own, so that a second Ctrl-C cannot cut the clean-up short.
    done = subprocess.run(
        command, input=script, capture_output=True, text=True, check=False, start_new_session=True
    )
    if done.returncode:
        cause = done.stderr.strip() or f"exit status {done.returncode}"
        raise LabError(f"`{' '.join(map(str, command))}` failed: {cause}")
    return done.stdout


def _join(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, _CLONE_NEWNET):
        raise LabError(f"cannot enter a network namespace: {os.strerror(ctypes.get_errno())}")


@dataclass(frozen=True)
class End:
    """One namespace and its end of the veth pair."""

    namespace: str
    interface: str
    mac: str
    ipv4: IPv4Address
    ipv6: IPv6Address

    def command(self, *arguments: Argument) -> list[str]:
        """The command line that runs `arguments` in this namespace."""
        return [_ip(), "netns", "exec", self.namespace, *map(str, arguments)]

    def run(self, *arguments: Argument) -> str:
        """Run a command here and return its output."""
        return _run(self.command(*arguments))

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Move the calling thread here. Sockets opened meanwhile stay here afterwards."""
        with (
            open("/proc/thread-self/ns/net", "rb") as home,
            open(f"/var/run/netns/{self.namespace}", "rb") as target,
        ):
            try:
                _join(target.fileno())
                yield
            finally:
                _join(home.fileno())

    def open_socket(
        self, family: int = socket.AF_INET, kind: int = socket.SOCK_DGRAM, protocol: int = 0
    ) -> socket.socket:
        with self.entered():
            return socket.socket(family, kind, protocol)

    def set_gro(self, on: bool) -> None:
        """Without GRO or an XDP program, a veth silently loses its peer's XDP_TX frames."""
        value = (ctypes.c_uint32 * 2)(_ETHTOOL_SGRO, on)
        request = struct.pack("16sP", self.interface.encode(), ctypes.addressof(value))
        with self.open_socket() as handle:
            fcntl.ioctl(handle, _SIOCETHTOOL, request.ljust(40, b"\0"))


def stop_process(process: subprocess.Popen[bytes], patience: float = 10.0) -> None:
    """End a process that `Lab.spawn` started, and its children."""
    if process.returncode is not None:
        return
    with suppress(subprocess.TimeoutExpired):
        process.terminate()
        process.wait(patience)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


class Lab:
    """`server` and `client` ends, with GRO on, static neighbours, and IPv4 and IPv6.

    Leaving the context ends every spawned process and removes both namespaces.
    """

    def __init__(self) -> None:
        tag = secrets.token_hex(3)
        self.server, self.client = (
            End(
                namespace=f"hairpin-{tag}-{role}",
                interface=f"hp{tag}{role[0]}",
                mac=f"02:00:00:00:00:{host:02x}",
                ipv4=IPv4Address(f"192.0.2.{host}"),
                ipv6=IPv6Address(f"2001:db8::{host}"),
            )
            for host, role in ((1, "server"), (2, "client"))
        )
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for end in (self.server, self.client):
                # Registered first: a signal may arrive while the namespace is being made.
                stack.callback(self._remove, end)
                _run([_ip(), "netns", "add", end.namespace])
            server, client = self.server, self.client
            pair = (
                f"link add {server.interface} address {server.mac} netns {server.namespace} "
                f"type veth peer name {client.interface} address {client.mac} "
                f"netns {client.namespace}"
            )
            _run([_ip(), *pair.split()])
            self._configure(server, client)
            self._configure(client, server)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @staticmethod
    def _remove(end: End) -> None:
        if os.path.exists(f"/var/run/netns/{end.namespace}"):
            _run([_ip(), "netns", "delete", end.namespace])

    @staticmethod
    def _configure(end: End, other: End) -> None:
        device = f"dev {end.interface}"
        script = [
            "link set lo up",
            f"link set {device} addrgenmode none",
            f"address add {end.ipv4}/24 {device}",
            f"link set {device} up",
            f"neighbour add {other.ipv4} lladdr {other.mac} {device} nud permanent",
        ]
        if has_ipv6():
            script += [
                f"address add {end.ipv6}/64 {device} nodad",
                f"neighbour add {other.ipv6} lladdr {other.mac} {device} nud permanent",
            ]
        else:
            del script[1]
        end.set_gro(True)
        _run([_ip(), "-n", end.namespace, "-batch", "-"], "\n".join(script) + "\n")

    def spawn(self, end: End, *arguments: Argument, **options: Any) -> subprocess.Popen[bytes]:
        """Start a process that ends with the lab. `options` go to `subprocess.Popen`."""
        process = subprocess.Popen(
            end.command(*arguments), stdin=subprocess.DEVNULL, start_new_session=True, **options
        )
        self._cleanup.callback(stop_process, process)
        return process

    def pin_napi(self, cpu: int) -> None:
        """Give both ends threaded NAPI on one core. Call it after attaching programs."""
        for end in (self.server, self.client):
            # Only a process started in the namespace sees its devices under /sys.
            end.run("sh", "-c", f"echo 1 > /sys/class/net/{end.interface}/threaded")
        prefixes = tuple(f"napi/{end.interface}-" for end in (self.server, self.client))
        pinned = 0
        for comm in Path("/proc").glob("[0-9]*/comm"):
            with suppress(FileNotFoundError, ProcessLookupError):
                if comm.read_text(errors="replace").startswith(prefixes):
                    os.sched_setaffinity(int(comm.parent.name), {cpu})
                    pinned += 1
        if pinned < len(prefixes):
            raise LabError(
                "cannot find the NAPI threads to pin them; a container must share the host's "
                "process IDs"
            )


def has_ipv6() -> bool:
    return os.path.exists("/proc/net/if_inet6")


@contextmanager
def exit_on_signals() -> Iterator[None]:
    """Unwind on Ctrl-C, SIGTERM or SIGHUP, and let no further signal interrupt the clean-up."""
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def leave(number: int, _: object) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_IGN)
        raise SystemExit(128 + number)

    before = [signal.signal(number, leave) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
