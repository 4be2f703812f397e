"""In the guest: serve every rig named from one `hairpin serve`, and check each of them."""

import argparse
import platform
import re
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from hairpin.control.client import Client, ServerError

from . import wiring
from .asking import CASES, ZONE, ask
from .rigs import RIGS, Rig
from .wiring import FAR, address

_HAIRPIN = (sys.executable, "-c", "from hairpin.control.cli import main; main()")
_FILE, _STATE = Path("/run/example.org.zone"), Path("/run/hairpin-state")
_KERNEL = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
_STRANGER = "02:00:00:00:00:99"

failures: list[str] = []


def expect(what: str, got: object, wanted: object) -> None:
    if got != wanted:
        failures.append(what)
        print(f"FAILED {what}: got {got}, wanted {wanted}")


def start(rigs: Sequence[Rig]) -> tuple[subprocess.Popen[bytes], Client]:
    _FILE.write_text(ZONE)
    options = [f"--interface={name}" for rig in rigs for name in rig.served]
    options += [f"--listen={address(rig, 1, version)}" for rig in rigs for version in (4, 6)]
    server = subprocess.Popen([*_HAIRPIN, "serve", _FILE, "--state-dir", _STATE, *options])
    client = Client(_STATE)
    while server.poll() is None:
        with suppress(ServerError):
            client.status()
            return server, client
        time.sleep(0.5)
    raise SystemExit("the server did not start")


def check_answers(rig: Rig, client: Client) -> str:
    """Returns the mode. It must be the one that really answers, and answer each query once."""
    wiring.wait_until_joined(rig)
    before = client.stats()["answered"]
    for version, family in ((4, socket.AF_INET), (6, socket.AF_INET6)):
        with FAR.open_socket(family) as udp:
            for name, wanted in CASES.items():
                got = ask(udp, address(rig, 1, version), name)
                expect(f"{rig.title}: {name} over IPv{version}", got, wanted)
    answered = {tier: n - before[tier] for tier, n in client.stats()["answered"].items()}
    modes = {each["mode"] for each in client.status()["interfaces"] if each["name"] in rig.served}
    mode = "/".join(sorted(modes))
    tier = {"native": "xdp", "tc": "tc"}.get(mode, mode)
    counted = {tier: count for tier, count in answered.items() if count}
    expect(f"{rig.title}: replies in {mode} mode", counted, {tier: 2 * len(CASES)})
    if rig.native_from and rig.native_from <= _KERNEL:
        expect(f"{rig.title}: mode", mode, "native")
    return mode


def check_strangers_are_left_alone(rigs: Sequence[Rig], client: Client) -> None:
    """Queries for another machine's MAC, as a switch floods them."""
    cards = [name for rig in rigs for name in wiring.near_links(rig)]
    entries = [f"{address(rig)} dev {rig.name}-far" for rig in rigs]
    wiring.ip(f"link set {card} promisc on" for card in cards)
    wiring.ip((f"neighbour replace {entry} lladdr {_STRANGER}" for entry in entries), far=True)
    before = client.stats()["answered"]
    with FAR.open_socket() as udp:
        for rig in rigs:
            got = ask(udp, address(rig), "www.example.org.", patience=0.1)
            expect(f"{rig.title}: a query for another MAC", got, None)
    expect("replies to queries for another MAC", client.stats()["answered"], before)
    wiring.ip((f"neighbour delete {entry}" for entry in entries), far=True)
    wiring.ip(f"link set {card} promisc off" for card in cards)


def _attachments() -> dict[str, object]:
    return {
        name: (link.get("xdp"), Path(f"/sys/class/net/{name}/carrier_changes").read_text())
        for name, link in wiring.links().items()
    }


def check_rebuild(rigs: Sequence[Rig], client: Client) -> None:
    """A zone that outgrows the store is loaded while every rig is asked in turn."""
    done, name = threading.Event(), "www.example.org."

    def keep_asking() -> int:
        asked = 0
        with FAR.open_socket() as udp:
            while not done.wait(0.01):
                rig, asked = rigs[asked % len(rigs)], asked + 1
                expect(f"{rig.title}: in a rebuild", ask(udp, address(rig), name), CASES[name])
        return asked

    attached, store = _attachments(), _maps()
    filler = "".join(f'f{n} TXT "{n:0200}" "{n:0200}" "{n:0200}"\n' for n in range(3000))
    _FILE.write_text(ZONE.replace(" 1 7200", " 2 7200") + filler + "new A 192.0.2.99\n")
    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(keep_asking)
        try:
            client.reload()
        finally:
            done.set()
    expect("the store was replaced", _maps() != store, True)
    expect("attached programs and carriers after a rebuild", _attachments(), attached)
    with FAR.open_socket() as udp:
        for rig in rigs:
            got = ask(udp, address(rig), "new.example.org.")
            expect(f"{rig.title}: after a rebuild", got, (0, ["192.0.2.99"]))
    print(f"Asked {asking.result()} queries during a rebuild.")


def _maps() -> set[str]:
    """The BPF maps that any process holds."""
    found = set()
    for file in Path("/proc").glob("[0-9]*/fdinfo/*"):
        with suppress(OSError):
            found.update(re.findall(r"map_id:\s+(\d+)", file.read_text()))
    return found


def bulk(rig: Rig, seconds: float) -> float:
    try:
        return wiring.bulk_rate(rig, seconds) if seconds else 0.0
    except TimeoutError:
        expect(f"{rig.title}: bulk TCP", "a stall", "progress")
        for cable in rig.cables:
            counters = subprocess.check_output(["ethtool", "-S", cable.name], text=True)
            print(*re.findall(r"\S.*: [1-9]\d*", counters), sep=", ")
        return 0.0


def offloads(rigs: Sequence[Rig]) -> set[str]:
    return {
        f"{link} {line.strip()}"
        for rig in rigs
        for link in wiring.near_links(rig)
        for line in subprocess.check_output(["ethtool", "-k", link], text=True).splitlines()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rigs", nargs="+", choices=RIGS)
    parser.add_argument("--bulk", type=float, default=0, help="seconds for each TCP transfer")
    arguments = parser.parse_args()
    rigs = [RIGS[name] for name in arguments.rigs]

    wiring.connect(rigs)
    print(f"Linux {platform.release()}: every rig carries traffic.")
    features, rates = offloads(rigs), [bulk(rig, arguments.bulk) for rig in rigs]
    server, client = start(rigs)
    for rig, alone in zip(rigs, rates, strict=True):
        mode, served = check_answers(rig, client), bulk(rig, arguments.bulk)
        speed = f"; bulk TCP at {served / alone:.0%} of {alone / 1e6:.0f} MB/s" if alone else ""
        print(f"  {rig.title}: {mode}{speed}")
    check_strangers_are_left_alone(rigs, client)
    check_rebuild(rigs, client)
    client.stop()
    expect("exit status", server.wait(60), 0)
    expect("offloads changed after stop", sorted(offloads(rigs) ^ features), [])
    expect("XDP left behind", [name for name, link in wiring.links().items() if "xdp" in link], [])
    sys.exit(f"{len(failures)} checks failed" if failures else 0)


if __name__ == "__main__":
    main()
