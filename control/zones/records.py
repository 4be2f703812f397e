"""Single records as they travel in messages."""

import struct
from typing import NamedTuple

from hairpin.compiler import _c
from hairpin.compiler.text.fields import type_text
from hairpin.compiler.zone.name import MAX_LENGTH, Name, fold, to_text
from hairpin.compiler.zone.rrset import OPT, RRSIG

IN, NONE = 1, 254
HEADER_SIZE = 12
FIELDS = struct.Struct("!HHIH")  # type, class, TTL and length, after the owner
_MAX_DATA = 0xFFFF
_CAUSES: dict[int, str] = {
    _c.WireFault.SHORT: "the message is cut short",
    _c.WireFault.LONG_NAME: f"a name is longer than {MAX_LENGTH} bytes",
    _c.WireFault.BAD_NAME: "a name has a bad label or compression pointer",
    _c.WireFault.QUESTIONS: "the message has several questions",
    _c.WireFault.PLACE: "an OPT or TSIG record is out of place",
    _c.WireFault.OPT: "an OPT record is repeated or has an owner",
    _c.WireFault.TRAILING: "the message's length does not match its records",
}


class MalformedError(ValueError):
    """Bytes that are not what the protocol says."""

    @classmethod
    def of(cls, fault: int) -> "MalformedError":
        return cls(_CAUSES[fault])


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


def is_meta(rtype: int) -> bool:
    """Types that no zone can hold (RFC 6895 section 3.1)."""
    return rtype in (0, OPT) or 128 <= rtype <= 255


def may_be_empty(rtype: int) -> bool:
    return _c.rdata_may_be_empty(rtype)


def describe(name: Name, rtype: int) -> str:
    return f"{to_text(name)} {type_text(rtype)}"


def read_record(wire: bytes, at: int) -> tuple[Record, int]:
    """The record at `at` with its names expanded, and the offset after it."""
    read, data = _c.WireRecord(), bytes(min(len(wire), _MAX_DATA) + _c.MAX_GROWTH)
    fault = _c.record_read(wire, len(wire), at, read, data)
    name = fold(bytes(read.name)[: read.name_length])
    if fault == _c.WireFault.DATA:
        raise MalformedError(f"the data of {describe(name, read.type)} has the wrong length")
    if fault:
        raise MalformedError.of(fault)
    return Record(name, read.type, read.ttl, data[: read.length], read.rclass), read.end
