"""In the guest: set rigs up, and send traffic across them from a namespace at the far ends."""

import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Any

from hairpin.control.lab.network import End

from .rigs import RIGS, Rig

FAR = End("far", "", "", IPv4Address(0), IPv6Address(0))
_BLOCK = 1 << 18


def address(rig: Rig, host: int = 1, version: int = 4) -> str:
    number = list(RIGS).index(rig.name) + 1
    return f"10.{number}.0.{host}" if version == 4 else f"2001:db8:{number}::{host}"


def ip(commands: Iterable[str], far: bool = False) -> None:
    command = ["ip", *(("-n", FAR.namespace) if far else ()), "-batch", "-"]
    subprocess.run(command, input="\n".join(commands) + "\n", text=True, check=True)


def links() -> dict[str, Any]:
    listed = json.loads(subprocess.check_output(["ip", "-json", "link"]))
    return {link["ifname"]: link for link in listed}


def near_links(rig: Rig) -> list[str]:
    return list(dict.fromkeys([*(cable.name for cable in rig.cables), *rig.served, rig.name]))


def connect(rigs: Sequence[Rig]) -> None:
    """Returns once every rig carries traffic."""
    cables = [cable for rig in rigs for cable in rig.cables]
    ip([f"netns add {FAR.namespace}", *(f"link set {c.name}-far netns far" for c in cables)])
    for host, end in ((1, ""), (2, "-far")):
        commands: list[str] = []
        for rig in rigs:
            link = rig.name + end
            commands += rig.far if end else rig.near
            commands += [f"link set {cable.name}{end} up" for cable in rig.cables]
            commands += [
                f"link set {link} up",
                f"address add {address(rig, host)}/24 dev {link}",
                f"address add {address(rig, host, 6)}/64 dev {link} nodad",
            ]
        ip(commands, far=bool(end))
    for rig in rigs:
        wait_until_joined(rig)


def wait_until_joined(rig: Rig) -> None:
    """Until the server's stack refuses a connection, over both IPv4 and IPv6."""
    for version, family in ((4, socket.AF_INET), (6, socket.AF_INET6)):
        for _ in range(60):
            with FAR.open_socket(family, socket.SOCK_STREAM) as probe:
                probe.settimeout(0.5)
                try:
                    probe.connect((address(rig, 1, version), 9))
                except ConnectionRefusedError:
                    break
                except OSError:
                    time.sleep(0.2)
        else:
            raise SystemExit(f"{rig.title} carries no IPv{version}")


def _busy_seconds() -> float:
    up, idle = map(float, Path("/proc/uptime").read_text().split())
    return up - idle


def bulk_rate(rig: Rig, seconds: float) -> float:
    """Bytes of TCP into the server for each second that the guest's one CPU is busy.

    Its clock counts instructions, so whatever else the host is doing has little effect.
    """

    def send(stream: socket.socket) -> None:
        block = bytes(_BLOCK)
        with stream, suppress(OSError):
            while True:
                stream.sendall(block)

    # virtio_net drops jumbo frames that land in buffers from before XDP was attached. Use them up.
    with FAR.open_socket() as udp:
        for _ in range(300):
            udp.sendto(b"", (address(rig), 9))
    with socket.create_server((address(rig), 0)) as listener, ThreadPoolExecutor(1) as pool:
        sender = FAR.open_socket(kind=socket.SOCK_STREAM)
        sender.settimeout(10)
        sender.connect(listener.getsockname())
        pool.submit(send, sender)
        with listener.accept()[0] as receiver:
            receiver.settimeout(10)
            buffer = bytearray(_BLOCK)
            for length in (seconds / 4, seconds):  # the first opens the window
                began, received = _busy_seconds(), 0
                while (busy := _busy_seconds() - began) < length:
                    for _ in range(8):
                        received += receiver.recv_into(buffer)
            return received / busy


if __name__ == "__main__":
    connect([RIGS[name] for name in sys.argv[1:]])
