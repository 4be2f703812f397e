"""Writing an answer as a message, for replies that have no template."""

import struct
from array import array

from hairpin.compiler import _c
from hairpin.compiler._c import Outcome
from hairpin.compiler.boundary import address_of
from hairpin.compiler.zone.name import end_of, fold

from .answer import Answer, Item

QR, AA, TC, RD, CD, OPCODE = 0x8000, 0x0400, 0x0200, 0x0100, 0x0010, 0x7800
HEADER_SIZE = 12
MAX_MESSAGE = 65535
_FIXED = struct.Struct("!HHIH")
_SMALLEST_RECORD = 1 + _FIXED.size


def header(query: bytes, flags: int, *counts: int) -> bytes:
    """A reply's header: the query's ID, opcode, RD and CD, and the four counts."""
    echoed = int.from_bytes(query[2:4]) & (OPCODE | RD | CD)
    return query[:2] + struct.pack("!5H", QR | echoed | flags, *counts)


def _uncompressed(item: Item) -> bytes:
    return b"".join(
        item.owner + _FIXED.pack(rrset.rtype, 1, rrset.ttl, len(rdata)) + rdata
        for rrset in filter(None, (item.rrset, item.signatures))
        for rdata in rrset.rdatas
    )


def _compressed(name: bytes, items: list[Item], room: int) -> tuple[bytes, int]:
    """As many of the items as fit whole, and their number."""
    counts, total = [], 0
    for item in items:
        if (total := total + item.records) * _SMALLEST_RECORD > room:
            break
        counts.append(total)
    records = b"".join(map(_uncompressed, items[: len(counts)]))
    ends, body = array("I", bytes(4 + 4 * max(counts, default=0))), bytes(len(records))
    if not _c.compress_reply(name, records, len(records), body, address_of(ends)):
        raise MemoryError
    kept = [ends[count] for count in counts if ends[count] <= room]
    return body[: max(kept, default=0)], len(kept)


def render(
    query: bytes, question: bytes, answer: Answer, opt: bytes, limit: int
) -> tuple[Outcome, bytes]:
    """The reply within `limit` bytes. `opt` is a whole OPT record, or empty."""
    flags = AA * answer.authoritative | answer.rcode
    room = limit - HEADER_SIZE - len(question) - len(opt)
    required = answer.answer + answer.authority
    items = required + answer.additional
    body, kept = _compressed(fold(question[: end_of(question)]), items, room)
    if room < 0 or (kept < len(items) and not items[kept].optional):
        return Outcome.TRUNCATED, header(query, flags | TC, 1, 0, 0, bool(opt)) + question + opt
    answers, authorities, additionals = (
        sum(item.records for item in section)
        for section in (answer.answer, answer.authority, items[len(required) : kept])
    )
    counts = 1, answers, authorities, additionals + bool(opt)
    return answer.outcome, header(query, flags, *counts) + question + body + opt
