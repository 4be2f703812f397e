"""Single records as they travel in messages, and where names lie in their data."""

import struct
from typing import NamedTuple

from hairpin.compiler.zone.name import MAX_LENGTH, Name, fold, to_text
from hairpin.compiler.zone.rrset import AAAA, NSEC, NSEC3, NSEC3PARAM, OPT, RRSIG, A

IN, NONE = 1, 254
HEADER_SIZE = 12
FIELDS = struct.Struct("!HHIH")  # type, class, TTL and length, after the owner
_MAX_POINTERS = 127  # one for each label of the longest name


class MalformedError(ValueError):
    """Bytes that are not what the protocol says."""


class Record(NamedTuple):
    name: Name
    rtype: int
    ttl: int
    rdata: bytes  # uncompressed
    rclass: int = IN

    def to_wire(self) -> bytes:
        fields = FIELDS.pack(self.rtype, self.rclass, self.ttl, len(self.rdata))
        return self.name + fields + self.rdata

    @property
    def covers(self) -> int:
        return int.from_bytes(self.rdata[:2]) if self.rtype == RRSIG else 0


class Shape(NamedTuple):
    """Data made of fixed bytes, strings, names, and more fixed bytes (None: any number)."""

    before: int = 0
    names: int = 1
    after: int | None = 0
    strings: int = 0


# Only the types of RFC 1035 may be sent compressed (RFC 3597 section 4).
COMPRESSIBLE = {
    **dict.fromkeys((2, 3, 4, 5, 7, 8, 9, 12), Shape()),  # NS, MD, MF, CNAME, MB, MG, MR, PTR
    6: Shape(names=2, after=20),  # SOA
    14: Shape(names=2),  # MINFO
    15: Shape(before=2),  # MX
}
_SHAPES = {
    **COMPRESSIBLE,
    **dict.fromkeys((18, 21, 36), Shape(before=2)),  # AFSDB, RT, KX
    **dict.fromkeys((24, RRSIG), Shape(before=18, after=None)),  # SIG too
    **dict.fromkeys((30, NSEC), Shape(after=None)),  # NXT too
    17: Shape(names=2),  # RP
    26: Shape(before=2, names=2),  # PX
    33: Shape(before=6),  # SRV
    35: Shape(before=4, strings=3),  # NAPTR
    39: Shape(),  # DNAME
    A: Shape(before=4, names=0),
    AAAA: Shape(before=16, names=0),
    NSEC3: Shape(before=4, strings=2, names=0, after=None),
    NSEC3PARAM: Shape(before=4, strings=1, names=0),
}


def is_meta(rtype: int) -> bool:
    """Types that no zone can hold (RFC 6895 section 3.1)."""
    return rtype in (0, OPT) or 128 <= rtype <= 255


def may_be_empty(rtype: int) -> bool:
    return rtype not in _SHAPES


def describe(name: Name, rtype: int) -> str:
    import dns.rdatatype

    return f"{to_text(name)} {dns.rdatatype.to_text(dns.rdatatype.RdataType.make(rtype))}"


def read_name(wire: bytes, at: int) -> tuple[bytes, int]:
    """The name in its own letter case, and the offset after it. May raise IndexError."""
    name = b""
    end = 0
    for _ in range(_MAX_POINTERS + 1):
        first = at
        while 0 < (length := wire[at]) < 64:
            at += length + 1
        name += wire[first:at]
        if len(name) >= MAX_LENGTH:
            raise MalformedError(f"a name is longer than {MAX_LENGTH} bytes")
        if not length:
            return name + b"\0", end or at + 1
        end = end or at + 2
        at = (length & 0x3F) << 8 | wire[at + 1]
        if length < 0xC0 or not HEADER_SIZE <= at < first:
            break
    raise MalformedError("a name has a bad label or compression pointer")


def read_record(wire: bytes, at: int) -> tuple[Record, int]:
    """The record at `at` with its names expanded, and the offset after it."""
    try:
        name, at = read_name(wire, at)
        rtype, rclass, ttl, length = FIELDS.unpack_from(wire, at)
        at += FIELDS.size
        end = at + length
        if end > len(wire):
            raise IndexError
        shape = _SHAPES.get(rtype)
        # UPDATE's other classes use empty data to mean "any".
        if shape is None or (rclass != IN and not length):
            rdata = wire[at:end]
        elif (expanded := _expand(wire, at, end, shape)) is not None:
            rdata = expanded
        else:
            raise MalformedError(f"the data of {describe(fold(name), rtype)} has the wrong length")
    except (IndexError, struct.error):
        raise MalformedError("a record is cut short") from None
    # RFC 2181 section 8: a TTL with its top bit set counts as zero.
    return Record(fold(name), rtype, 0 if ttl >> 31 else ttl, rdata, rclass), end


def _names_at(wire: bytes, start: int, shape: Shape) -> int:
    at = start + shape.before
    for _ in range(shape.strings):
        at += wire[at] + 1
    return at


def _expand(wire: bytes, start: int, end: int, shape: Shape) -> bytes | None:
    at = _names_at(wire, start, shape)
    rdata = wire[start:at]
    for _ in range(shape.names):
        name, at = read_name(wire, at)
        rdata += name
    rdata += wire[at:end]
    return rdata if at <= end and shape.after in (None, end - at) and len(rdata) < 1 << 16 else None
