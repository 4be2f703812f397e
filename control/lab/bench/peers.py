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
        if not path.is_symlink():
            path.symlink_to(zone.path)
        return path

    def file(self, zone: ZoneSource) -> Path:
        """What the server reads, or as a secondary may write."""
        if zone.secondary:
            return self.folder / f"{zone.origin}copy"
        return self.link(zone) if zone.updates else zone.path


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
        "  xfrd-reload-timeout: 0",
        # It keeps a secondary zone only in its file. Writing a large one would count as its work.
        f"  zonefiles-write: {int(sum(zone.secondary for zone in site.zones) > 1)}",
        "remote-control:",
        "  control-enable: no",
    ]
    client = f"{site.lab.client.ipv4} NOKEY"
    for zone in site.zones:
        lines += ["zone:", f'  name: "{zone.origin}"', f'  zonefile: "{site.file(zone)}"']
        lines += [f"  request-xfr: {client}", f"  allow-notify: {client}"] * zone.secondary
        lines += [f"  provide-xfr: {client}"] * zone.transfers
    return ["-d", "-c", site.write("nsd.conf", lines)]


def _knot(site: Site) -> list[str]:
    lines = [
        "server:",
        f"  listen: [ {', '.join(f'{address}@53' for address in site.addresses)} ]",
        f'  rundir: "{site.folder}"',
        *(f"  {kind}-workers: 1" for kind in ("udp", "tcp")),
        "log:\n  - target: stderr\n    any: warning",
        f'database:\n  storage: "{site.folder}"',
        f"remote:\n  - id: client\n    address: {site.lab.client.ipv4}",
        f"acl:\n  - id: client\n    address: {site.lab.client.ipv4}",
        "    action: [ update, notify, transfer ]",
        "template:\n  - id: default\n    zonefile-sync: -1",
        "zone:",
    ]
    for zone in site.zones:
        lines += [f'  - domain: "{zone.origin}"', f'    file: "{site.file(zone)}"']
        lines += ["    acl: client"] * (zone.updates or zone.secondary or zone.transfers)
        if zone.secondary:
            lines += ["    master: client", "    zonefile-load: none", "    journal-content: all"]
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
    for zone in site.zones:
        updates = f"allow-update {{ {site.lab.client.ipv4}; }}; " if zone.updates else ""
        lines.append(f'zone "{zone.origin}" {{ type master; file "{site.file(zone)}"; {updates}}};')
    return ["-f", "-n", "1", "-U", "1", "-c", site.write("named.conf", lines)]


@dataclass(frozen=True)
class Peer:
    program: str
    version_flag: str
    configure: Callable[[Site], list[str]]  # writes its files, and returns its arguments
    dnssec: bool = True
    updates: bool = False
    follows_aliases: bool = True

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
    "gdnsd": Peer("gdnsd", "-h", _gdnsd, dnssec=False, follows_aliases=False),
    "nsd": Peer("nsd", "-v", _nsd),
    "knot": Peer("knotd", "-V", _knot, updates=True),
    "bind": Peer("named", "-v", _bind, updates=True),
}
