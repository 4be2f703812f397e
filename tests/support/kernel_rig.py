"""For tests of attachment: a server in a lab, what iproute2 sees there, raw frames and load."""

import json
import socket
import struct
import threading
from contextlib import suppress

import dns.message

from hairpin.control.kernel import library
from hairpin.control.kernel.libbpf import Program, set_xdp
from support.server import PATIENCE, Server, zone_text

WWW = "www.example.org."
XDP_MODES = {1: "native", 2: "generic"}
_SOL_PACKET, _PACKET_AUXDATA, _TAG_IS_VALID = 263, 8, 1 << 4


def write_zone(folder, records="www A 192.0.2.80", serial=1):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "example.org.zone"
    path.write_text(zone_text(serial=serial, records=records))
    return path


def serve(folder, lab, *arguments, records="www A 192.0.2.80", under=(), **options):
    """`under` is a command, such as setpriv, through which `serve` is run in the namespace."""
    server = Server(folder, write_zone(folder, records), *arguments, lab=lab, **options)
    entering = len(lab.server.command())
    server.command[entering:entering] = under
    return server


def refused_start(server):
    """The log of a server that must fail to start."""
    server.launch()
    try:
        assert server.process.wait(PATIENCE) == 1, server.log
    finally:
        server.kill()
    assert "Traceback" not in server.log
    return server.log


def standing(server):
    """The mode of the first interface, and its reasons as one string."""
    interface = server.client.status()["interfaces"][0]
    return interface["mode"], "; ".join(interface["reasons"])


def tiers_that_moved(server, action):
    before = server.client.stats()["answered"]
    result = action()
    after = server.client.stats()["answered"]
    return result, {tier for tier in after if after[tier] != before[tier]}


def answering_tier(server, wanted="192.0.2.80", **options):
    addresses, (tier,) = tiers_that_moved(server, lambda: server.addresses(WWW, **options))
    assert addresses == {wanted}
    return tier


def ip(end, command):
    """`DEV` stands for the end's interface."""
    return end.run("ip", *command.replace("DEV", end.interface).split())


def tc(end, command):
    return end.run("tc", *command.replace("DEV", end.interface).split())


def put_under_bridge(end):
    """`lan` takes the interface's MAC and IPv4 address."""
    ip(end, "address flush DEV")
    ip(end, f"link add name lan address {end.mac} up type bridge")
    ip(end, "link set DEV master lan")
    ip(end, f"address add {end.ipv4}/24 dev lan")


def xdp_of(end, interface="DEV"):
    """The mode and the program's id, or None."""
    xdp = json.loads(ip(end, f"-json link show {interface}"))[0].get("xdp")
    return xdp and (XDP_MODES[xdp["mode"]], xdp["prog"]["id"])


def attached(end, interface="DEV"):
    marks = {
        "xdp": xdp_of(end, interface),
        "filter": "hairpin" in tc(end, f"filter show dev {interface} ingress"),
        "clsact": "clsact" in tc(end, f"qdisc show dev {interface}"),
    }
    return {name for name, present in marks.items() if present}


def attach_stranger(end, mode, force=False):
    """Someone else's XDP program, which passes everything. Returns its id."""
    code = struct.pack("<BBhi", 0xB7, 0, 0, 2) + struct.pack("<BBhi", 0x95, 0, 0, 0)
    fd = library.checked("load", "bpf_prog_load", 6, b"stranger", b"GPL", code, 2, None)
    with Program(fd) as program, end.entered():
        set_xdp(socket.if_nametoindex(end.interface), program, mode, force=force)
        return program.id


class Wire:
    """Raw frames on an interface of the client's namespace."""

    def __init__(self, lab, interface=None):
        self._from_server = bytes.fromhex(lab.server.mac.replace(":", ""))
        self._socket = lab.client.open_socket(socket.AF_PACKET, socket.SOCK_RAW)
        with lab.client.entered():
            self._socket.bind((interface or lab.client.interface, 3))
        self._socket.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
        self._socket.settimeout(PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def send(self, *packets):
        for packet in packets:
            self._socket.send(bytes(packet))

    def reply(self):
        """The server's next UDP frame, with the tag that the kernel took out put back."""
        from scapy.layers.inet import UDP
        from scapy.layers.l2 import Ether

        while True:
            frame, ((_, _, details),), _, _ = self._socket.recvmsg(4096, 64)
            status, tag, tag_type = struct.unpack("=I12xHH", details)
            if status & _TAG_IS_VALID:
                frame = frame[:12] + struct.pack("!HH", tag_type, tag) + frame[12:]
            if frame[6:12] == self._from_server and UDP in (packet := Ether(frame)):
                return packet


class Load(threading.Thread):
    """Asks one question over and over, each time waiting for the reply, so that a loss shows."""

    def __init__(self, server, name=WWW, tcp=False):
        super().__init__()
        self._socket = server.connect(tcp, timeout=20)
        self._tcp = tcp
        self._query = dns.message.make_query(name, "A", use_edns=0).to_wire()
        self._done = threading.Event()
        self._changes = []
        self.sent = self.answered = 0

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self.join()
        self._socket.close()

    def run(self):
        prefix = struct.pack("!H", len(self._query)) if self._tcp else b""
        with suppress(OSError):
            while not self._done.wait(0.0002):
                self.sent += 1
                self._socket.send(prefix + self._query)
                reply = self._socket.recv(4096)[len(prefix) :]
                self.answered += 1
                if self._changes[-1:] != [reply]:
                    self._changes.append(reply)

    def distinct_replies(self):
        """In order, leaving out those that repeat the one before. Fails if any was lost."""
        assert self.answered == self.sent > 0
        return [dns.message.from_wire(reply) for reply in self._changes]
