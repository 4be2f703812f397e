"""Writing an answer as a message, for replies that have no template."""

import struct

from hairpin.compiler.store.layout import Outcome
from hairpin.compiler.store.template import HEADER_SIZE, Encoder
from hairpin.compiler.zone.name import end_of, fold

from .answer import Answer

QR, AA, TC, RD, CD, OPCODE = 0x8000, 0x0400, 0x0200, 0x0100, 0x0010, 0x7800
MAX_MESSAGE = 65535


def header(query: bytes, flags: int, *counts: int) -> bytes:
    """A reply's header: the query's ID, opcode, RD and CD, and the four counts."""
    echoed = int.from_bytes(query[2:4]) & (OPCODE | RD | CD)
    return query[:2] + struct.pack("!5H", QR | echoed | flags, *counts)


def render(
    query: bytes, question: bytes, answer: Answer, opt: bytes, limit: int
) -> tuple[Outcome, bytes]:
    """The reply within `limit` bytes. `opt` is a whole OPT record, or empty."""
    flags = AA * answer.authoritative | answer.rcode
    room = limit - HEADER_SIZE - len(question) - len(opt)
    sections = answer.sections()
    items = [item for section in sections for item in section]
    body = Encoder(fold(question[: end_of(question)])).encode(items, leading=True)
    while len(body.data) > room and body.cuts:
        body = body.shortened()
    if len(body.data) > room:
        return Outcome.TRUNCATED, header(query, flags | TC, 1, 0, 0, bool(opt)) + question + opt
    answers, authorities = (sum(item.records for item in section) for section in sections[:2])
    counts = 1, answers, authorities, body.records - answers - authorities + bool(opt)
    return answer.outcome, header(query, flags, *counts) + question + body.data + opt
