"""Queries as bytes, and the IP packets and Ethernet frames that carry them."""

import struct

from hairpin.compiler.checksum import checksum
from hairpin.compiler.zone.name import Name
from hairpin.control.lab.network import Lab

LOOP_PORT = 30053  # as in frame.h
EDNS_SIZE = 1232
FULL_FRAME = 1514
_UDP = 17
_SOUND = b"\xff\xff"  # the checksum of data that includes its own


def question(name: Name, qtype: int = 1, *, dnssec: bool = False, options: bytes = b"") -> bytes:
    """A query with EDNS, less its two bytes of ID."""
    header = struct.pack("!5H", 0, 1, 0, 0, 1)
    opt = struct.pack("!HHBHHIH", qtype, 1, 0, 41, EDNS_SIZE, dnssec << 15, len(options))
    return header + name + opt + options


def _pseudo_header(addresses: bytes, length: int) -> bytes:
    return addresses + struct.pack("!HH", _UDP, length)


def packet(source: bytes, target: bytes, ports: tuple[int, int], payload: bytes) -> bytes:
    """A UDP datagram in IPv4 or IPv6, by the length of the packed addresses."""
    addresses, length = source + target, 8 + len(payload)
    udp = struct.pack("!3H", *ports, length)
    udp += checksum(_pseudo_header(addresses, length) + udp + payload)
    if len(source) == 16:
        return struct.pack("!IHBB", 6 << 28, length, _UDP, 64) + addresses + udp + payload
    start = struct.pack("!BBHHHBB", 0x45, 0, 20 + length, 0, 0x4000, 64, _UDP)
    return start + checksum(start + addresses) + addresses + udp + payload


def full_frame(lab: Lab, ip_packet: bytes) -> bytes:
    """From client to server, padded so that it has the room that a driver's page would give."""
    macs = bytes.fromhex((lab.server.mac + lab.client.mac).replace(":", ""))
    ethertype = b"\x86\xdd" if ip_packet[0] >> 4 == 6 else b"\x08\x00"
    return (macs + ethertype + ip_packet).ljust(FULL_FRAME, b"\0")


def payload_of(frame: bytes) -> bytes:
    """The UDP payload. Raises ValueError if a host would have discarded the frame."""
    ip = frame[14:]
    if ip[0] >> 4 == 6:
        addresses, udp = ip[8:40], ip[40 : 40 + int.from_bytes(ip[4:6])]
    elif checksum(ip[:20]) == _SOUND:
        addresses, udp = ip[12:20], ip[20 : int.from_bytes(ip[2:4])]
    else:
        raise ValueError("wrong IP checksum")
    if len(udp) < 8 or int.from_bytes(udp[4:6]) != len(udp):
        raise ValueError("wrong UDP length")
    pseudo = _pseudo_header(addresses, len(udp))
    # A socket leaves the sum to the card, with the pseudo-header's share in the field.
    offloaded = int.from_bytes(checksum(pseudo)) + int.from_bytes(udp[6:8]) == 0xFFFF
    if not offloaded and checksum(pseudo + udp) != _SOUND:
        raise ValueError("wrong UDP checksum")
    return udp[8:]
