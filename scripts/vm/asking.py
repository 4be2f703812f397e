"""In the guest: a zone, and a client that needs only the standard library."""

import itertools
import socket
import struct
from contextlib import suppress

ZONE = """$ORIGIN example.org.
$TTL 300
@ SOA ns hostmaster 1 7200 900 1209600 300
@ NS ns
ns A 192.0.2.1
www A 192.0.2.80
*.wild A 192.0.2.81
$GENERATE 100-169 many A 198.51.100.$
"""
Answer = tuple[int, list[str]]  # the rcode, and the sorted addresses
CASES: dict[str, Answer] = {
    "www.example.org.": (0, ["192.0.2.80"]),
    "a.wild.example.org.": (0, ["192.0.2.81"]),
    "many.example.org.": (0, [f"198.51.100.{host}" for host in range(100, 170)]),
    "absent.example.org.": (3, []),
    "example.net.": (5, []),
}
_numbers = itertools.count()


def ask(udp: socket.socket, server: str, name: str, patience: float = 5) -> Answer | None:
    """One query for A records, never repeated. A second reply to an earlier one gets rcode -1."""
    labels = b"".join(bytes((len(label),)) + label for label in name.encode().split(b"."))
    query = struct.pack("!6H", next(_numbers) & 0xFFFF, 0, 1, 0, 0, 1) + labels + b"\0\1\0\1"
    udp.settimeout(patience)
    udp.sendto(query + struct.pack("!BHHIH", 0, 41, 1232, 0, 0), (server, 53))
    with suppress(TimeoutError):
        reply = udp.recv(2048)
        if reply[:2] != query[:2]:
            return -1, []
        # Each answer is a pointer to the question, ten bytes, and the address.
        ends = (len(query) + 16 * n for n in range(1, 1 + int.from_bytes(reply[6:8])))
        return reply[3] & 15, sorted(socket.inet_ntoa(reply[end - 4 : end]) for end in ends)
    return None
