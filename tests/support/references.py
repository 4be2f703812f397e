"""NSD and Knot as witnesses, inside a lab, and zones signed by BIND's tools."""

import struct
import subprocess
from pathlib import Path

from hairpin.control.lab.network import find_program
from support.server import eventually
from support.tiers import make_query

SIGNING = {
    "nsec": [],
    "nsec3": ["-3", "-", "-H", "0"],
    "nsec3, salted, 1 iteration": ["-3", "ab" * 50, "-H", "1"],
    "opt-out": ["-3", "c0ffee", "-H", "0", "-A"],
    "nsec3, 5 iterations": ["-3", "c0ffee", "-H", "5"],
}
# Types whose names may be compressed: the bytes before the first name, and how many names.
NAMES_IN = {2: (0, 1), 5: (0, 1), 6: (0, 2), 12: (0, 1), 15: (2, 1), 33: (6, 1), 39: (0, 1)}


def sign(folder, origin, text, style):
    """The signed file, and the file that holds its trust anchor."""

    def run(*command):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    Path(folder, "unsigned").write_text(text)
    key = run("dnssec-keygen", "-q", "-a", "ECDSAP256SHA256", "-f", "KSK", origin)
    run("dnssec-signzone", "-qSz", "-n1", "-o", origin, "-f", "signed", *SIGNING[style], "unsigned")
    return Path(folder, "signed"), Path(folder, f"{key}.key")


def _nsd(folder, port, zones):
    files = "".join(
        f' {key}: "{folder}/{key}"\n' for key in ("pidfile", "xfrdfile", "zonelistfile")
    )
    listed = "".join(f'zone:\n name: "{o}"\n zonefile: "{file}"\n' for o, file in zones.items())
    return ("nsd", "-d", "-c"), (
        f'server:\n ip-address: 127.0.0.1@{port}\n username: ""\n database: ""\n{files}'
        f' xfrdir: "{folder}"\n zonesdir: "{next(iter(zones.values())).parent}"\n'
        " minimal-responses: yes\n rrl-ratelimit: 0\n"
        f"remote-control:\n control-enable: no\n{listed}"
    )


def _knot(folder, port, zones):
    listed = "".join(f'  - domain: "{o}"\n    file: "{file}"\n' for o, file in zones.items())
    return ("knotd", "-c"), (
        f"server:\n  listen: 127.0.0.1@{port}\n  rundir: {folder}\n  udp-workers: 1\n"
        f"database:\n  storage: {folder}\n"
        "template:\n  - id: default\n    zonefile-sync: -1\n    journal-content: none\n"
        f"zone:\n{listed}"
    )


def start_peers(lab, folder, zones):
    """`zones` maps origins to files. Returns a function for each of NSD and Knot, to ask it."""
    peers = []
    for port, describe in ((5301, _nsd), (5302, _knot)):
        home = Path(folder, str(port))
        home.mkdir()
        (program, *arguments), config = describe(home, port, zones)
        (home / "config").write_text(config)
        lab.spawn(
            lab.server,
            find_program(program),
            *arguments,
            home / "config",
            stdout=subprocess.DEVNULL,
        )
        peers.append(_asker(lab, port))
    for ask in peers:
        for origin in zones:
            eventually(lambda ask=ask, origin=origin: _answers(ask, origin))
    return peers


def _asker(lab, port):
    def ask(queries, timeout=30):
        """The replies, in order. A window of them is in flight at once."""
        replies = []
        with lab.server.open_socket() as sock:
            sock.settimeout(timeout)
            sock.connect(("127.0.0.1", port))
            for start in range(0, len(queries), 32):
                window = queries[start : start + 32]
                for number, query in enumerate(window):
                    sock.send(number.to_bytes(2) + query[2:])
                replies += sorted(sock.recv(4096) for _ in window)
        return replies

    return ask


def _answers(ask, origin):
    try:
        return ask([make_query(origin, "SOA")], 1)[0][3] & 15 == 0
    except OSError:
        return False


def _name(wire, at):
    name, end = b"", None
    while length := wire[at]:
        if length >= 0xC0:
            end, at = end or at + 2, (length & 63) << 8 | wire[at + 1]
        else:
            name += wire[at : at + length + 1]
            at += length + 1
    return name.lower() + b"\0", end or at + 1


def digest(wire):
    """The flags and each section's records, decompressed and sorted. Far quicker than dnspython."""
    at = _name(wire, 12)[1] + 4
    sections = []
    for count in struct.unpack_from("!3H", wire, 6):
        records = []
        for _ in range(count):
            owner, at = _name(wire, at)
            rtype, _, ttl, length = struct.unpack_from("!HHIH", wire, at)
            start, at = at + 10, at + 10 + length
            skip, names = NAMES_IN.get(rtype, (0, 0))
            data, start = wire[start : start + skip], start + skip
            for _ in range(names):
                name, start = _name(wire, start)
                data += name
            if rtype != 41:
                records.append((owner, rtype, ttl, data + wire[start:at]))
        sections.append(sorted(records))
    assert at == len(wire)
    return wire[2:4], *sections
