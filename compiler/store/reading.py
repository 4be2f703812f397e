"""What an image answers, as plain values that do not depend on how the store lays it out."""

import struct
from collections.abc import Iterator
from ctypes import sizeof
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache

from hairpin.compiler import _c
from hairpin.compiler._c import MAX_BODY, Form, Link, Outcome, Serves, Source, Variable
from hairpin.compiler.answers.resolver import enclosing_zone
from hairpin.compiler.zone.name import Name, end_of
from hairpin.compiler.zone.rrset import DS

from .image import Image

__all__ = [
    "MAX_BODY",
    "QUESTION_END",
    "Cut",
    "Entry",
    "Gaps",
    "Outcome",
    "Piece",
    "Plan",
    "Pointer",
    "Record",
    "Search",
    "Section",
    "Serves",
    "Variable",
    "count_names",
    "read_records",
]

QUESTION_END = 12 + 1 + 4  # where the question ends when its name is the root


class Section(IntEnum):
    ANSWER = 0
    AUTHORITY = 1
    ADDITIONAL = 2


@dataclass(frozen=True, slots=True)
class Pointer:
    """A compression pointer, as a 16-bit big-endian number at `at`.

    Add to it how far past QUESTION_END the question ends or, if `with_piece`, the piece starts.
    """

    at: int
    with_piece: bool


@dataclass(frozen=True, slots=True)
class Cut:
    """A prefix of a piece that lacks only optional records."""

    length: int
    records: int  # that remain


@dataclass(frozen=True, slots=True)
class Piece:
    section: Section
    data: bytes
    pointers: tuple[Pointer, ...]  # any others are right as they stand
    records: int
    cuts: tuple[Cut, ...] = ()  # the longest first; only a plan's last piece has any


@dataclass(frozen=True, slots=True, eq=False)
class Gaps:
    """The NSEC proofs for the missing children of one name. None is a proof too long to send."""

    first: Piece | None  # for labels before all of those listed
    after: tuple[tuple[bytes, Piece | None], ...]  # each child's label, in canonical order


@dataclass(frozen=True, slots=True)
class Search:
    """The one piece that depends on the name asked. A proof that the plan has is not repeated."""

    kind: Variable
    gaps: Gaps | None = None  # for NSEC


@dataclass(frozen=True, slots=True)
class Plan:
    outcome: Outcome
    authoritative: bool = False
    rcode: int = 0
    pieces: tuple[Piece | Search, ...] | None = None  # None: passed on, or fits no datagram


@dataclass(frozen=True, slots=True)
class Entry:
    type: int
    serves: int  # bits of Serves
    plan: Plan


@dataclass(frozen=True, slots=True)
class Record:
    """The first entry that suits a query answers it. Pairs are without and with DO."""

    zone: Name
    own: tuple[Entry, ...]
    other: tuple[Plan, Plan]  # when none of `own` suits
    below: tuple[Entry, ...]  # for names that have this one as their closest encloser
    below_other: tuple[Plan, Plan]


def read_records(image: Image) -> dict[Name, Record]:
    """Every name of the live version, the shortest first."""
    with memoryview(image.memory) as memory:
        reader = _Reader(memory)
        refs = {reader.name(ref): ref for ref in reader.refs()}
        records = {}
        for name in sorted(refs, key=lambda name: (len(name), name)):
            zone = enclosing_zone(image.zones, name)
            assert zone is not None
            records[name] = reader.record(refs[name], zone.origin)
        return records


def count_names(image: Image) -> int:
    with memoryview(image.memory) as memory:
        return len(_Reader(memory).refs())


_AA = 0x0004
_SECTIONS: dict[int, Section] = {
    _c.Section.ANSWER: Section.ANSWER,
    _c.Section.AUTHORITY: Section.AUTHORITY,
    _c.Section.ADDITIONAL: Section.ADDITIONAL,
}
_PAGE_KEYS = {Link.SMALL_PAGE: _c.SMALL_PAGE_KEYS, Link.PAGE: _c.PAGE_KEYS}
_FAN = 1 << _c.FAN_BITS


class _Reader:
    def __init__(self, memory: memoryview) -> None:
        self._memory = memory
        self._index = _c.Index.from_buffer_copy(memory, _c.Header.from_buffer_copy(memory).live)
        self._fragment = cache(self._read_fragment)
        self._gaps = cache(self._read_gaps)

    def _bytes(self, ref: int, length: int) -> bytes:
        return bytes(self._memory[ref : ref + length])

    def refs(self) -> list[int]:
        start, count = self._index.slots, self._index.parts * _c.PART_SLOTS
        with self._memory[start : start + 4 * count].cast("I") as slots:
            return [slot & -_c.ALIGN for slot in slots if slot]

    def name(self, ref: int) -> Name:
        wire = self._bytes(ref + sizeof(_c.Record), 256)
        return wire[: end_of(wire)]

    def record(self, ref: int, zone: Name) -> Record:
        head, length = _c.Record.from_buffer_copy(self._memory, ref), len(self.name(ref))
        listed = ref + sizeof(head) + length + -length % 8
        arguments = listed + (head.marks & _c.MAX_WHOLES) * sizeof(_c.Whole)
        row_at = self._index.zones + (head.marks >> _c.RECORD_ZONE_SHIFT) * sizeof(_c.ZoneRow)
        row = _c.ZoneRow.from_buffer_copy(self._memory, row_at)
        rest = _c.Rest.from_buffer_copy(self._memory, head.rest)
        plan = cache(lambda ref: self._plan(ref, row, arguments))
        choices = tuple(
            Entry(choice.type, choice.serves, plan(choice.plan))
            for choice in (_c.Choice * (rest.own + rest.below)).from_buffer_copy(
                self._memory, head.rest + sizeof(rest)
            )
        )
        wholes = (self._whole(at, listed) for at in range(listed, arguments, sizeof(_c.Whole)))
        own = (*wholes, *choices[: rest.own])
        if head.marks & _c.RECORD_APEX and row.cut:
            own = (*(each for each in self.record(row.cut, zone).own if each.type == DS), *own)
        a, b, c, d = map(plan, (*rest.other, *rest.below_other))
        return Record(zone, own, (a, b), choices[rest.own :], (c, d))

    def _whole(self, ref: int, listed: int) -> Entry:
        whole = _c.Whole.from_buffer_copy(self._memory, ref)
        data = self._bytes(listed + 4 * whole.at, whole.length)
        additionals, answers = divmod(whole.counts, 16)
        end = _skip(data, answers)
        pieces = [Piece(Section.ANSWER, data[:end], (), answers)]
        if additionals:
            pieces.append(Piece(Section.ADDITIONAL, data[end:], (), additionals))
        return Entry(whole.type, whole.serves, Plan(Outcome.ANSWER, True, 0, tuple(pieces)))

    def _argument(self, arguments: int, number: int) -> int:
        value = int.from_bytes(self._bytes(arguments + 4 * number, 4), "little")
        return value + arguments if value < _c.REACH else value

    def _plan(self, ref: int, row: _c.ZoneRow, arguments: int) -> Plan:
        stored = _c.Plan.from_buffer_copy(self._memory, ref)
        plan = Plan(Outcome(stored.outcome), bool(stored.flags & _AA), stored.flags >> 8 & 0xF)
        if stored.form != Form.PIECES:
            return plan
        pieces: list[Piece | Search] = []
        for piece in stored.pieces[: stored.count]:
            if piece.source in (Source.PROOF, Source.CNAME):
                kind = Variable(stored.variable)
                link = self._argument(arguments, stored.argument) if kind is Variable.NSEC else 0
                pieces.append(Search(kind, self._gaps(link) if link else None))
                continue
            if piece.source >= Source.ARGUMENT:
                ref = self._argument(arguments, piece.source - Source.ARGUMENT)
            elif not (ref := row.pieces[piece.source]):
                return plan
            pieces.append(self._fragment(ref, _SECTIONS[piece.section]))
        return replace(plan, pieces=tuple(pieces))

    def _read_fragment(self, ref: int, section: Section) -> Piece:
        head = _c.Fragment.from_buffer_copy(self._memory, ref)
        ref, length = ref + sizeof(head), head.extent.length
        data = bytearray(self._bytes(ref, length))
        ref += length + -length % 4
        pointers = []
        table = (_c.Relocation * head.extent.relocations).from_buffer_copy(self._memory, ref)
        for relocation in table:
            at, moves = divmod(relocation.at, 1 << _c.RELOCATION_SHIFT)
            data[at : at + 2] = (relocation.pointer + QUESTION_END).to_bytes(2)
            pointers.append(Pointer(at, bool(moves)))
        extents = (_c.Extent * head.cuts).from_buffer_copy(self._memory, ref + sizeof(table))
        cuts = tuple(Cut(extent.length, head.records - extent.dropped) for extent in extents)
        return Piece(section, bytes(data), tuple(pointers), head.records, cuts)

    def _read_gaps(self, link: int) -> Gaps:
        (_, first), *rest = (
            (label, self._fragment(proof, Section.AUTHORITY) if proof else None)
            for label, proof in self._walk(link, b"")
        )
        return Gaps(first, tuple(gap for gap in rest if gap[0]))

    def _walk(self, link: int, prefix: bytes) -> Iterator[tuple[bytes, int]]:
        """The proof with which a range opens has no label."""
        ref, kind = link & -_c.ALIGN, Link(link % Link.DEEPER)
        if kind is Link.PROOF:
            yield b"", ref
        elif kind is Link.FAN:
            for below in struct.unpack_from(f"<{_FAN}I", self._memory, ref):
                yield from self._walk(below, prefix)
        else:
            size = _PAGE_KEYS[kind]
            words = struct.unpack_from(f"<{size}Q{size}I", self._memory, ref)
            for key, below in zip(words[:size], words[size:], strict=True):
                if key >> _c.KEY_BITS:
                    return
                label, length = (key // _FAN).to_bytes(_c.KEY_BYTES), key % _FAN
                if below & Link.DEEPER:
                    yield from self._walk(below, prefix + label)
                elif length <= _c.KEY_BYTES:
                    yield (prefix + label[:length] if length else b""), below


def _skip(data: bytes, records: int) -> int:
    at = 0
    for _ in range(records):
        while 0 < data[at] < 64:
            at += data[at] + 1
        at += (2 if data[at] else 1) + 10
        at += int.from_bytes(data[at - 2 : at])
    return at
