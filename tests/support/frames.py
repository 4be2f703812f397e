"""Frames around DNS messages. scapy builds them, and judges the replies' checksums."""

import struct

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether
from scapy.packet import Raw

from hairpin.bpf.admission import Entrance, Tag

CLIENT_MAC, SERVER_MAC = "02:00:00:00:00:02", "02:00:00:00:00:01"
CLIENT = {4: "192.0.2.2", 6: "2001:db8::2"}
SERVER = {4: "192.0.2.1", 6: "2001:db8::1"}
CLIENT_PORT = 40000
# A test run's frames come in on loopback, whose index is 1.
ENTRANCES = tuple(
    Entrance(1, bytes.fromhex(SERVER_MAC.replace(":", "")), tags, 1)
    for tags in ((), (Tag(7),), (Tag(100, is_service=True), Tag(7)))
)


def _link(source, destination, tags):
    link = Ether(src=source, dst=destination)
    if tags == 2:
        link /= Dot1AD(vlan=100)
    return link / Dot1Q(vlan=7, prio=3) if tags else link


def query_frame(message, family=4, tags=0, client=None, udp=None, **ip):
    addresses = {"src": client or CLIENT[family], "dst": SERVER[family], **ip}
    network = IP(**addresses) if family == 4 else IPv6(**addresses)
    transport = UDP(**{"sport": CLIENT_PORT, "dport": 53, **(udp or {})})
    return bytes(_link(CLIENT_MAC, SERVER_MAC, tags) / network / transport / Raw(message))


def reply_frame(message, family=4, tags=0, client=None):
    """The frame that should carry this reply."""
    addresses = {"src": SERVER[family], "dst": client or CLIENT[family]}
    network = IP(**addresses, id=0, flags="DF") if family == 4 else IPv6(**addresses)
    transport = UDP(sport=53, dport=CLIENT_PORT)
    return bytes(_link(SERVER_MAC, CLIENT_MAC, tags) / network / transport / Raw(message))


_QUICK = query_frame(b"")


def quick_frame(message):
    """For bulk, where scapy is too slow: IPv4."""
    ip = _QUICK[14:16] + struct.pack("!H", 28 + len(message)) + _QUICK[18:24]
    addresses, udp = _QUICK[26:34], _QUICK[34:38] + struct.pack("!H", 8 + len(message))
    udp += _checksum(addresses + b"\0\x11" + udp[4:] + udp + message)
    return _QUICK[:14] + ip + _checksum(ip + addresses) + addresses + udp + message


def _checksum(data):
    return (0xFFFF - int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)


def quick_payload(frame):
    """The message in a reply to `quick_frame`, whose UDP checksum must hold (RFC 768)."""
    summed = frame[26:34] + b"\0\x11" + frame[38:40] + frame[34:] + bytes(len(frame) % 2)
    assert int.from_bytes(summed) % 0xFFFF == 0
    assert int.from_bytes(frame[38:40]) == len(frame) - 34
    return frame[42:]
