"""Making query frames, and a workload from the zones themselves."""

import random
import struct
from collections.abc import Iterable, Sequence
from ipaddress import ip_address
from itertools import islice

from hairpin.compiler.checksum import checksum
from hairpin.compiler.zone.name import MAX_LENGTH, Name
from hairpin.compiler.zone.rrset import AAAA, NSEC3, OPT, RRSIG, A
from hairpin.compiler.zone.zone import Zone

from .settings import Address

_CLIENTS = {4: ip_address("198.51.100.7"), 6: ip_address("2001:db8:ffff::7")}
_MACS = bytes.fromhex("020000000001020000000002")
_UDP = 17
_SAMPLED = 100_000


def query(
    name: Name,
    qtype: int,
    ident: int,
    size: int | None = None,
    do: bool = False,
    options: Iterable[tuple[int, bytes]] = (),
) -> bytes:
    """With a `size`, it has EDNS. Each option is a code and its data."""
    header = struct.pack("!6H", ident, 0, 1, 0, 0, size is not None)
    data = b"".join(struct.pack("!HH", code, len(value)) + value for code, value in options)
    opt = b"" if size is None else struct.pack("!B5H", 0, OPT, size, 0, do << 15, len(data)) + data
    return header + name + struct.pack("!HH", qtype, 1) + opt


def frame(
    message: bytes,
    server: Address,
    port: int = 53,
    client_port: int = 40000,
    vlan: int | None = None,
) -> bytes:
    addresses = _CLIENTS[server.version].packed + server.packed
    length = 8 + len(message)
    udp = struct.pack("!3H", client_port, port, length)
    udp += checksum(addresses + struct.pack("!HH", _UDP, length) + udp + message) + message
    if server.version == 4:
        start = struct.pack("!BBHHHBB", 0x45, 0, 20 + length, 0, 0, 64, _UDP)
        ip = b"\x08\x00" + start + checksum(start + addresses) + addresses
    else:
        ip = b"\x86\xdd" + struct.pack("!IHBB", 6 << 28, length, _UDP, 64) + addresses
    return _MACS + (b"" if vlan is None else struct.pack("!HH", 0x8100, vlan)) + ip + udp


def from_zones(
    zones: Iterable[Zone], listeners: Sequence[tuple[Address, int]], count: int
) -> list[bytes]:
    """80% ask for records that exist, 10% for AAAA and 10% for missing names. Half have EDNS."""
    chance = random.Random(0)
    known = [
        (name, rrset.rtype, zone.origin)
        for zone in zones
        for name, rrset in islice(zone.rrsets(), _SAMPLED)
        if rrset.rtype not in (RRSIG, NSEC3)
    ]
    frames = []
    for number in range(count):
        name, qtype, origin = chance.choice(known)
        kind = chance.random()
        missing = b"\x0c" + chance.randbytes(6).hex().encode() + origin
        if kind < 0.1 and len(missing) <= MAX_LENGTH:
            name, qtype = missing, A
        elif kind < 0.2:
            qtype = AAAA
        size = chance.choice((None, 1232))
        message = query(name, qtype, number & 0xFFFF, size, do=chance.random() < 0.5)
        frames.append(frame(message, *chance.choice(listeners)))
    return frames
