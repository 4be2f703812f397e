"""Record sets as wire bytes, and the packed form of all the sets at one name."""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

# Plain numbers, because importing dnspython would slow every start from an image.
A, NS, CNAME, SOA, PTR, MX, TXT, AAAA, SRV, DNAME, OPT = 1, 2, 5, 6, 12, 15, 16, 28, 33, 39, 41
DS, RRSIG, NSEC, DNSKEY, NSEC3, NSEC3PARAM, ZONEMD = 43, 46, 47, 48, 50, 51, 63
TSIG, IXFR, AXFR, ANY = 250, 251, 252, 255


class RRset(NamedTuple):
    """Records of class IN with one owner and type. Signatures form one set per covered type."""

    rtype: int
    covers: int  # the covered type of an RRSIG set, else 0
    ttl: int
    rdatas: tuple[bytes, ...]  # uncompressed wire form, no duplicates


Node: TypeAlias = tuple[RRset, ...]  # sorted by (rtype, covers); empty means no records

_SET = struct.Struct("<HHIH")
_LENGTH = struct.Struct("<H")


def find(node: Iterable[RRset], rtype: int, covers: int = 0) -> RRset | None:
    for rrset in node:
        if rrset.rtype == rtype and rrset.covers == covers:
            return rrset
    return None


def pack_node(rrsets: Iterable[RRset]) -> bytes:
    """For each set: type, covers, TTL and count, then each record's length and bytes.

    Integers are little-endian. Sets and records are sorted, so equal nodes pack equally.
    """
    parts = []
    for rtype, covers, ttl, rdatas in sorted(rrsets):
        parts.append(_SET.pack(rtype, covers, ttl, len(rdatas)))
        for rdata in sorted(rdatas):
            parts += _LENGTH.pack(len(rdata)), rdata
    return b"".join(parts)


def _sets(packed: bytes) -> Iterator[RRset]:
    at = 0
    while at < len(packed):
        rtype, covers, ttl, count = _SET.unpack_from(packed, at)
        at += _SET.size
        rdatas = []
        for _ in range(count):
            end = at + 2 + (packed[at] | packed[at + 1] << 8)
            rdatas.append(packed[at + 2 : end])
            at = end
        yield RRset(rtype, covers, ttl, tuple(rdatas))


def unpack_node(packed: bytes) -> Node:
    return tuple(_sets(packed))


def find_packed(packed: bytes, rtype: int) -> RRset | None:
    """Unpacks no further than it must."""
    return find(_sets(packed), rtype)
