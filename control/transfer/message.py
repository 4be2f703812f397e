"""Reading and writing whole messages, without an object for each name and record."""

import secrets
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

from hairpin.compiler import _c
from hairpin.compiler.answers.render import MAX_MESSAGE
from hairpin.compiler.zone.name import Name, fold
from hairpin.compiler.zone.rrset import AXFR, IXFR, OPT
from hairpin.control.zones.records import (
    FIELDS,
    HEADER_SIZE,
    IN,
    MalformedError,
    Record,
    read_record,
)

HEADER = struct.Struct("!6H")
QR, AA, TC, RD = 0x8000, 0x0400, 0x0200, 0x0100
QUERY, NOTIFY, UPDATE = 0, 4, 5
ANSWER, AUTHORITY = 0, 1  # in an UPDATE: the prerequisites and the changes
MIN_DATAGRAM = 512
_UDP_SIZE = 1232
_DO = 0x8000
_COOKIE, _EXTENDED_ERROR = 10, 15
_OPTION = struct.Struct("!HH")


class Rcode(IntEnum):
    NOERROR = 0
    FORMERR = 1
    SERVFAIL = 2
    NXDOMAIN = 3
    NOTIMP = 4
    REFUSED = 5
    YXDOMAIN = 6
    YXRRSET = 7
    NXRRSET = 8
    NOTAUTH = 9
    NOTZONE = 10
    BADVERS = 16


class Reason(IntEnum):
    """Extended errors (RFC 8914)."""

    OTHER = 0
    NOT_READY = 14
    PROHIBITED = 18
    NOT_AUTHORITATIVE = 20
    NOT_SUPPORTED = 21


class RequestError(Exception):
    """A request that is turned down. The text goes to the client and the log."""

    def __init__(self, rcode: Rcode, text: str, reason: Reason = Reason.OTHER) -> None:
        super().__init__(text)
        self.rcode = rcode
        self.reason = reason


@dataclass(frozen=True)
class Message:
    """The outline of a message. Records are expanded only on demand, after access checks."""

    wire: bytes
    ident: int
    flags: int
    question: bytes = b""  # as it came; empty if there is none
    sections: tuple[tuple[int, int], ...] = ((0, 0), (0, 0))  # where each starts, and its count
    opt: bytes = b""
    tsig_at: int = 0
    reply_options: bytes = b""  # for the OPT record of each reply

    @property
    def opcode(self) -> int:
        return self.flags >> 11 & 15

    @property
    def rcode(self) -> int:
        return self.flags & 15

    @property
    def qname(self) -> Name:
        return fold(self.question[:-4])

    @property
    def qtype(self) -> int:
        return int.from_bytes(self.question[-4:-2])

    @property
    def qclass(self) -> int:
        return int.from_bytes(self.question[-2:])

    @property
    def edns_version(self) -> int:
        return self.opt[6] if self.opt else 0

    def option(self, wanted: int) -> bytes | None:
        """The data of the first EDNS option with that code."""
        opt, at = self.opt, 1 + FIELDS.size
        while at + _OPTION.size <= len(opt):
            code, size = _OPTION.unpack_from(opt, at)
            at += _OPTION.size + size
            if code == wanted and at <= len(opt):
                return opt[at - size : at]
        return None

    def room(self, udp_limit: int | None) -> int:
        """The size of the largest reply."""
        if udp_limit is None:
            return MAX_MESSAGE
        return max(MIN_DATAGRAM, min(udp_limit, int.from_bytes(self.opt[3:5])))

    def records(self, section: int) -> Iterator[Record]:
        at, count = self.sections[section]
        for _ in range(count):
            record, at = read_record(self.wire, at)
            yield record


def parse(wire: bytes) -> Message:
    """Raises MalformedError."""
    found = _c.Outline()
    if fault := _c.message_outline(wire, len(wire), found):
        raise MalformedError.of(fault)
    ident, flags, _, answers, authorities, _ = HEADER.unpack_from(wire)
    question, opt = wire[HEADER_SIZE : found.question_end], wire[found.opt : found.opt_end]
    sections = (found.question_end, answers), (found.authority, authorities)
    return Message(wire, ident, flags, question, sections, opt, found.tsig)


def salvage(wire: bytes) -> Message:
    """The header of a malformed message, and its question if that can be read."""
    found = _c.Outline()
    _c.message_outline(wire, len(wire), found)
    ident, flags, *_ = HEADER.unpack_from(wire)
    return Message(wire, ident, flags, wire[HEADER_SIZE : found.question_end])


def wants(wire: bytes) -> bool:
    """Whether this is a transfer request, a NOTIFY, an UPDATE, or any request with a TSIG.

    It need not be well formed, since it is then due a FORMERR (RFC 8945 section 5.2).
    """
    if len(wire) < HEADER_SIZE or wire[2] & 0x80:
        return False
    opcode, found = wire[2] >> 3, _c.Outline()
    if opcode in (NOTIFY, UPDATE):
        return True
    _c.message_outline(wire, len(wire), found)
    qtype = int.from_bytes(wire[HEADER_SIZE : found.question_end][-4:-2])
    return bool(found.tsig) or (opcode == QUERY and qtype in (AXFR, IXFR))


def request(
    origin: Name, qtype: int, flags: int = 0, answer: bytes = b"", authority: bytes = b""
) -> bytes:
    """Each section is empty or one record."""
    header = HEADER.pack(secrets.randbits(16), flags, 1, bool(answer), bool(authority), 0)
    return header + origin + struct.pack("!HH", qtype, IN) + answer + authority


def cookie_query(of: Message) -> bytes | None:
    """A query for nothing but the cookie that is due in reply (RFC 7873 section 5.4)."""
    if of.edns_version or (cookie := of.option(_COOKIE)) is None:
        return None
    option = _OPTION.pack(_COOKIE, len(cookie)) + cookie
    return HEADER.pack(0, 0, 0, 0, 0, 1) + _opt(of, 0, option)


def reply(to: Message, flags: int, body: bytes = b"", answers: int = 0) -> bytes:
    return _reply(to, flags, body, answers, _opt(to, 0, b""))


def refusal(to: Message, error: RequestError, room: int) -> bytes:
    """The error's text is sent to clients that speak EDNS, as far as `room` allows."""
    spare = room - len(reply(to, 0)) - 6
    text = str(error).encode("ascii", "replace")[: max(spare, 0)]
    option = struct.pack("!HHH", _EXTENDED_ERROR, len(text) + 2, error.reason) + text
    return _reply(to, error.rcode & 15, b"", 0, _opt(to, error.rcode >> 4, option))


def truncated(answer: Message) -> bytes:
    counts = bool(answer.question), 0, 0, bool(answer.opt)
    return HEADER.pack(answer.ident, answer.flags | TC, *counts) + answer.question + answer.opt


def _opt(to: Message, upper_rcode: int, options: bytes) -> bytes:
    if not to.opt:
        return b""
    options = to.reply_options + options
    ttl = upper_rcode << 24 | int.from_bytes(to.opt[7:9]) & _DO
    return b"\0" + FIELDS.pack(OPT, _UDP_SIZE, ttl, len(options)) + options


def _reply(to: Message, flags: int, body: bytes, answers: int, opt: bytes) -> bytes:
    flags |= QR | to.opcode << 11 | (to.flags & RD if to.opcode == QUERY else 0)
    header = HEADER.pack(to.ident, flags, bool(to.question), answers, 0, bool(opt))
    return header + to.question + body + opt


def rcode_text(rcode: int) -> str:
    return Rcode(rcode).name if rcode <= Rcode.NOTZONE else f"rcode {rcode}"
