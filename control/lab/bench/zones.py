"""Write the zones that the workloads serve. The same arguments give the same records."""

import random
import string
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from hairpin.control.lab.network import LabError, find_program

ORIGIN = "example.org."
_ROOT_DELEGATIONS = 1440
_EDITION = 1  # of kept zones; raise it when a generator's output changes


class Unavailable(LabError):
    """A measurement needs something that this machine lacks."""


@dataclass(frozen=True)
class ZoneSource:
    origin: str
    path: Path
    probe: str  # a name that gets NOERROR once the zone is being served
    secondary: bool = False  # whether it comes from the client's end, and not from `path`
    updates: bool = False  # whether the client may send RFC 2136 updates
    transfers: bool = False  # whether the client may transfer it


def kept(store: Path, name: str, write: Callable[[Path], object]) -> Path:
    """A folder that `write` has filled, now or earlier. It appears whole or not at all."""
    folder = store / f"{name}.v{_EDITION}"
    if not folder.is_dir():
        store.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=store, prefix=".partial-") as scratch:
            (fresh := Path(scratch) / name).mkdir()
            write(fresh)
            fresh.rename(folder)
    return folder


def label(number: int, width: int = 8) -> str:
    """Distinct for each 32-bit number, and in no useful order."""
    return (f"{number * 2654435761 & 0xFFFFFFFF:08x}" * 8)[:width]


def apex(origin: str) -> str:
    return (
        f"$ORIGIN {origin}\n$TTL 3600\n"
        "@ SOA ns1 hostmaster 1 7200 900 1209600 300\n"
        "@ NS ns1\n@ NS ns2\nns1 A 192.0.2.1\nns2 A 198.51.100.1\n"
    )


def bare_apex(origin: str) -> str:
    return (
        f"$ORIGIN {origin}\n$TTL 300\n"
        "@ SOA ns.example.org. hostmaster.example.org. 1 7200 900 1209600 300\n"
        "@ NS ns.example.org.\n"
    )


def write_hosts(path: Path, count: int, width: int = 8, origin: str = ORIGIN) -> ZoneSource:
    """One A record for each of `count` names, every address different."""
    with path.open("w") as file:
        file.write(apex(origin))
        file.writelines(
            f"{label(n, width)} A {10 + (n >> 24)}.{n >> 16 & 255}.{n >> 8 & 255}.{n & 255}\n"
            for n in range(count)
        )
    return ZoneSource(origin, path, f"{label(count - 1, width)}.{origin}")


def write_small_zones(folder: Path, count: int) -> list[ZoneSource]:
    """Ten records each."""
    return [
        write_hosts(folder / f"{number}.zone", 5, origin=f"z{label(number)}.example.")
        for number in range(count)
    ]


def write_root_like(path: Path) -> ZoneSource:
    """Unsigned, with about the root's count of delegations, servers, glue and DS records."""
    chance = random.Random(0)
    lines = ["$TTL 172800", ". 86400 SOA a.roots.example. admin.example. 1 1800 900 604800 86400"]
    domains = {"example"}
    while len(domains) < _ROOT_DELEGATIONS:
        domains.add("".join(chance.choices(string.ascii_lowercase, k=chance.randint(2, 9))))
    servers = [(".", f"{letter}.roots.example.") for letter in string.ascii_lowercase[:13]]
    for domain in sorted(domains):
        letters = string.ascii_lowercase[: chance.choice((3, 4, 4, 4, 5, 6, 6, 8))]
        servers += [(f"{domain}.", f"{letter}.nic.{domain}.") for letter in letters]
        if chance.random() < 0.93:
            digest = chance.randbytes(32).hex()
            lines.append(f"{domain}. 86400 DS {chance.randrange(65536)} 8 2 {digest}")
    for number, (owner, server) in enumerate(servers):
        lines += [
            f"{owner} NS {server}",
            f"{server} A 10.0.{number >> 8}.{number & 255}",
            f"{server} AAAA 2001:db8:1::{number:x}",
        ]
    path.write_text("\n".join(lines) + "\n")
    return ZoneSource(".", path, ".")


def _run_tool(folder: Path, name: str, *arguments: str) -> str:
    command = [find_program(name) or name, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise LabError(f"{name} failed: {done.stderr.strip()}")
    return done.stdout.strip()


def sign(zone: ZoneSource, *, nsec3: bool) -> ZoneSource:
    """With another project's signer: NSEC and RSA-2048 as at the root, or NSEC3 and ECDSA.

    NSEC3 has no salt and no extra iterations (RFC 9276).
    """
    folder, source = zone.path.parent, zone.path.name
    signed = zone.path.with_suffix(".signed")
    algorithm = ("-a", "ECDSAP256SHA256") if nsec3 else ("-a", "RSASHA256", "-b", "2048")
    if find_program("ldns-signzone"):
        key = _run_tool(folder, "ldns-keygen", *algorithm, "-k", zone.origin)
        options = ["-n", "-t", "0"] if nsec3 else []
        options += ["-o", zone.origin, "-f", signed.name]
        _run_tool(folder, "ldns-signzone", *options, source, key)
    elif find_program("dnssec-signzone"):
        _run_tool(folder, "dnssec-keygen", *algorithm, "-f", "KSK", zone.origin)
        options = ["-3", "-", "-H", "0"] if nsec3 else []
        options += ["-S", "-z", "-P", "-O", "full", "-o", zone.origin, "-f", signed.name]
        _run_tool(folder, "dnssec-signzone", *options, source)
    else:
        raise Unavailable("signing its zone needs ldns-signzone or dnssec-signzone")
    return ZoneSource(zone.origin, signed, zone.probe)
