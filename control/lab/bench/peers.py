"""How to start each other server: one worker, minimal responses and no rate limit."""

import re
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hairpin.control.lab.network import Lab, find_program, has_ipv6

from .zones import ZoneSource


@dataclass(frozen=True)
class Site:
    """Where a server runs and what it serves."""

    lab: Lab
    folder: Path
    zones: Sequence[ZoneSource]
    updates: bool = False  # whether the client may send RFC 2136 updates

    @property
    def addresses(self) -> list[str]:
        server = self.lab.server
        return [str(server.ipv4), *([str(server.ipv6)] if has_ipv6() else [])]

    def write(self, name: str, lines: Sequence[str]) -> str:
        path = self.folder / name
        path.write_text("\n".join(lines) + "\n")
        return str(path)

    def link(self, zone: ZoneSource, folder: str = "zones") -> Path:
        """Journals grow beside a zone's file, so each server gets a name of its own for it."""
        path = self.folder / folder / (zone.origin.rstrip(".") or "ROOT_ZONE")
        path.parent.mkdir(exist_ok=True)
        path.symlink_to(zone.path)
        return path


def _gdnsd(site: Site) -> list[str]:
    for zone in site.zones:
        site.link(zone)
    options = [
        f"listen => [ {', '.join(site.addresses)} ]",
        "udp_threads => 1",
        "tcp_threads => 1",
        f'run_dir => "{site.folder}/run"',
        f'state_dir => "{site.folder}/state"',
    ]
    site.write("config", ["options => {", *options, "}"])
    return ["-c", str(site.folder), "start"]


def _nsd(site: Site) -> list[str]:
    lines = [
        "server:",
        *(f"  ip-address: {address}" for address in site.addresses),
        "  server-count: 1",
        "  minimal-responses: yes",
        "  rrl-ratelimit: 0",
        "  rrl-whitelist-ratelimit: 0",
        *(f'  {key}: ""' for key in ("username", "chroot", "database", "pidfile")),
        *(f'  {key}: "{site.folder}"' for key in ("zonesdir", "xfrdir")),
        *(f'  {key}: "{site.folder}/{key}"' for key in ("zonelistfile", "xfrdfile")),
        "remote-control:",
        "  control-enable: no",
    ]
    for zone in site.zones:
        lines += ["zone:", f'  name: "{zone.origin}"', f'  zonefile: "{site.link(zone)}"']
    return ["-d", "-c", site.write("nsd.conf", lines)]


def _knot(site: Site) -> list[str]:
    lines = [
        "server:",
        f"  listen: [ {', '.join(f'{address}@53' for address in site.addresses)} ]",
        f'  rundir: "{site.folder}"',
        *(f"  {kind}-workers: 1" for kind in ("udp", "tcp", "background")),
        "log:\n  - target: stderr\n    any: warning",
        f'database:\n  storage: "{site.folder}"',
        f"acl:\n  - id: client\n    address: {site.lab.client.ipv4}\n    action: update",
        "template:\n  - id: default\n    zonefile-sync: -1",
        *(["    acl: client"] if site.updates else []),
        "zone:",
    ]
    for zone in site.zones:
        lines += [f'  - domain: "{zone.origin}"', f'    file: "{site.link(zone)}"']
    return ["-c", site.write("knot.conf", lines)]


def _bind(site: Site) -> list[str]:
    lines = [
        "options {",
        f'  directory "{site.folder}"; pid-file none; session-keyfile none;',
        "  listen-on { any; }; listen-on-v6 { any; };",
        "  recursion no; notify no; dnssec-validation no; minimal-responses yes; querylog no;",
        "};",
        "controls { };",
        "logging { channel problems { stderr; severity warning; }; category default { problems; };",
        "  category security { null; }; category query-errors { null; }; };",
    ]
    updates = f"allow-update {{ {site.lab.client.ipv4}; }}; " if site.updates else ""
    for zone in site.zones:
        lines.append(f'zone "{zone.origin}" {{ type master; file "{site.link(zone)}"; {updates}}};')
    return ["-f", "-n", "1", "-U", "1", "-c", site.write("named.conf", lines)]


@dataclass(frozen=True)
class Peer:
    program: str
    version_flag: str
    configure: Callable[[Site], list[str]]  # writes its files, and returns its arguments
    dnssec: bool = True
    updates: bool = False

    def version(self) -> str | None:
        """None when it is not installed."""
        if not (program := find_program(self.program)):
            return None
        done = subprocess.run(
            [program, self.version_flag], capture_output=True, text=True, check=False
        )
        found = re.search(r"\d+\.\d+\.\d+", done.stdout + done.stderr)
        return found[0] if found else "unknown"


PEERS = {
    "gdnsd": Peer("gdnsd", "-h", _gdnsd, dnssec=False),
    "nsd": Peer("nsd", "-v", _nsd),
    "knot": Peer("knotd", "-V", _knot, updates=True),
    "bind": Peer("named", "-v", _bind, updates=True),
}
