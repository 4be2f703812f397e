"""Reading a query that the packet path passed on, however odd its shape."""

import struct
from dataclasses import dataclass

from hairpin.compiler.answers.render import HEADER_SIZE
from hairpin.compiler.zone.name import MAX_LENGTH
from hairpin.compiler.zone.rrset import OPT

_FIXED = struct.Struct("!HHIH")


class Malformed(ValueError):
    """The reply is FORMERR."""


@dataclass(frozen=True)
class Edns:
    size: int
    extended_rcode: int
    version: int
    dnssec: bool
    data: bytes

    def options(self) -> dict[int, bytes]:
        """The first of each code."""
        found: dict[int, bytes] = {}
        at = 0
        while at < len(self.data):
            code, length = struct.unpack("!HH", _take(self.data, at, 4))
            found.setdefault(code, _take(self.data, at + 4, length))
            at += 4 + length
        return found


@dataclass(frozen=True)
class Request:
    questions: tuple[bytes, ...]
    edns: Edns | None
    has_stray_records: bool  # in the answer or authority section


def _take(message: bytes, at: int, size: int) -> bytes:
    if at + size > len(message):
        raise Malformed("the message ends early")
    return message[at : at + size]


def _skip_name(message: bytes, start: int, may_point: bool) -> int:
    at = start
    while length := _take(message, at, 1)[0]:
        if length >= 0xC0 and may_point:
            if int.from_bytes(_take(message, at, 2)) & 0x3FFF >= start:
                raise Malformed("a pointer does not point back")
            return at + 2
        at += length + 1
        if length > 63 or at - start >= MAX_LENGTH:
            raise Malformed("not a name")
    return at + 1


def read_request(message: bytes) -> Request:
    """`message` has a whole header. Record data other than OPT's is not looked into."""
    count, answers, authorities, additionals = struct.unpack_from("!4H", message, 4)
    at = HEADER_SIZE
    questions = []
    for number in range(count):
        end = _skip_name(message, at, may_point=number > 0) + 4
        questions.append(_take(message, at, end - at))
        at = end
    edns = None
    for number in range(answers + authorities + additionals):
        start, at = at, _skip_name(message, at, may_point=True)
        rtype, size, ttl, length = _FIXED.unpack(_take(message, at, _FIXED.size))
        data = _take(message, at + _FIXED.size, length)
        at += _FIXED.size + length
        if rtype == OPT:
            if edns or message[start] or number < answers + authorities:
                raise Malformed("a misplaced OPT record (RFC 6891 section 6.1.1)")
            edns = Edns(size, ttl >> 24, ttl >> 16 & 0xFF, bool(ttl & 0x8000), data)
    if at != len(message):
        raise Malformed("bytes after the last record")
    return Request(tuple(questions), edns, bool(answers or authorities))
