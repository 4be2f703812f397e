"""NSD, Knot and BIND as primaries and secondaries, in a lab's client namespace."""

import signal
import subprocess
import threading
import time
from contextlib import suppress

import dns.exception
import dns.message
import dns.query
import dns.zone
import pytest

from hairpin.control.lab.network import find_program
from support.server import eventually
from support.zones_rig import ORIGIN, SECRET, lines, their_key

KEY_TOML = f'[[key]]\nname = "transfer"\nalgorithm = "hmac-sha256"\nsecret = "{SECRET}"\n'

_NSD = """
server:
    ip-address: {here}
    username: ""
    chroot: ""
    database: ""
    zonesdir: "{folder}"
    zonelistfile: "{folder}/zone.list"
    xfrdfile: "{folder}/xfrd.state"
    xfrdir: "{folder}"
    pidfile: "{folder}/pid"
    xfrd-reload-timeout: 0
    verbosity: 2
remote-control:
    control-enable: no
key:
    name: "transfer"
    algorithm: hmac-sha256
    secret: "{secret}"
zone:
    name: "{origin}"
    zonefile: "zone"
    provide-xfr: 192.0.2.0/24 {acl_key}
"""
_KNOT = """
server:
    listen: {here}@53
    rundir: {folder}
    udp-workers: 1
    tcp-workers: 1
    background-workers: 1
log:
  - target: stderr
    any: info
database:
    storage: {folder}
key:
  - id: transfer
    algorithm: hmac-sha256
    secret: {secret}
remote:
  - id: hairpin
    address: {hairpin}
    key: transfer
acl:
  - id: signed
    key: transfer
    action: [transfer, notify]
zone:
  - domain: {origin}
    file: {folder}/zone
    acl: signed
"""
_BIND = """
key transfer {{ algorithm hmac-sha256; secret "{secret}"; }};
server {hairpin} {{ keys transfer; }};
controls {{ }};
options {{
    directory "{folder}"; pid-file none; session-keyfile none;
    listen-on {{ {here}; }}; listen-on-v6 {{ none; }};
    recursion no; dnssec-validation no; notify explicit; notify-delay 0;
    check-names primary ignore; check-integrity no; max-ixfr-ratio unlimited;
    allow-transfer {{ key transfer; }};
}};
"""
# The program and its flags, its common settings, and those of a primary and of a secondary.
_PEERS = {
    "nsd": (
        ("nsd", "-d", "-c"),
        _NSD,
        "    notify: {hairpin} transfer\n",
        "    request-xfr: {hairpin} transfer\n    allow-notify: {hairpin} transfer\n",
    ),
    "knot": (
        ("knotd", "-c"),
        _KNOT,
        "    notify: hairpin\n    zonefile-load: difference\n    zonefile-sync: -1\n",
        "    master: hairpin\n",
    ),
    "bind": (
        ("named", "-g", "-n", "1", "-c"),
        _BIND,
        'zone "{origin}" {{ type primary; file "zone"; also-notify {{ {hairpin}; }}; {extra} }};',
        'zone "{origin}" {{ type secondary; file "zone"; primaries {{ {hairpin}; }}; }};',
    ),
}
PEERS = tuple(_PEERS)


def program(name):
    return find_program(name) or pytest.skip(f"{name} is not installed")


def exchange(end, address, message, timeout=30):
    with end.entered():
        return dns.query.tcp(message, str(address), timeout)


def serial_at(end, address, origin=ORIGIN):
    with suppress(OSError, EOFError, dns.exception.DNSException):
        reply = exchange(end, address, dns.message.make_query(origin, "SOA"), timeout=2)
        return reply.answer[0][0].serial if reply.answer else None


def transferred(end, address, origin=ORIGIN):
    """The records of a signed AXFR, by dnspython."""
    with end.entered():
        messages = dns.query.xfr(str(address), origin, keyring=their_key(), relativize=False)
        return lines(dns.zone.from_xfr(messages, relativize=False))


class Peer:
    """A primary if it is given a zone's `text`, else a secondary of the lab's server."""

    def __init__(self, kind, lab, folder, text=None, origin=ORIGIN, **settings):
        (name, *flags), common, primary, secondary = _PEERS[kind]
        self.lab, self.origin, self.folder = lab, origin, folder / kind
        self.address = lab.client.ipv4
        self.folder.mkdir()
        values = {"here": self.address, "hairpin": lab.server.ipv4, "folder": self.folder}
        values |= {"origin": origin, "secret": SECRET, "acl_key": "transfer"}
        values |= {"extra": "ixfr-from-differences yes;", **settings}
        config = self.folder / "config"
        config.write_text((common + (primary if text else secondary)).format(**values))
        if text:
            (self.folder / "zone").write_text(text)
        with (self.folder / "log").open("wb") as log:
            self.process = lab.spawn(
                lab.client, program(name), *flags, config, stdout=log, stderr=subprocess.STDOUT
            )

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def reach(self, serial):
        def has_reached():
            assert self.process.poll() is None, self.log
            return serial_at(self.lab.client, self.address, self.origin) == serial

        eventually(has_reached)

    def records(self):
        return transferred(self.lab.client, self.address, self.origin)

    def load(self, text):
        time.sleep(1.05)  # Knot compares the file's time in whole seconds
        (self.folder / "zone").write_text(text)
        self.process.send_signal(signal.SIGHUP)


class Prober(threading.Thread):
    """Asks without pause, one query at a time, and keeps each query's distinct replies in order."""

    def __init__(self, server, queries):
        super().__init__()
        self.sent = self.missed = 0
        self.replies = [[] for _ in queries]
        self._wires = [query.to_wire()[2:] for query in queries]
        self._socket = server.connect(timeout=5)
        self._done = threading.Event()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self.join()
        self._socket.close()

    def run(self):
        last = False
        while not last:
            last = self._done.wait(0.0005)
            for wire, seen in zip(self._wires, self.replies, strict=True):
                self.sent += 1
                try:
                    self._socket.send((self.sent & 0xFFFF).to_bytes(2) + wire)
                    reply = self._socket.recv(4096)[2:]
                except OSError:
                    self.missed += 1
                    continue
                if seen[-1:] != [reply]:
                    seen.append(reply)

    def messages(self, which):
        return [dns.message.from_wire(bytes(2) + reply) for reply in self.replies[which]]
