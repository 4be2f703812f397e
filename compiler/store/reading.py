"""What an image answers, as plain values that do not depend on how the store lays it out."""

import struct
from collections.abc import Iterator
from ctypes import sizeof
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache

from hairpin.compiler.answers.resolver import enclosing_zone
from hairpin.compiler.zone.name import Name

from . import layout, packing
from .image import Image
from .layout import MAX_BODY, Form, Link, Outcome, Serves, Variable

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


class _Reader:
    def __init__(self, memory: memoryview) -> None:
        self._memory = memory
        (live,) = packing.HEADER.unpack_from(memory)
        self._index = layout.Index.from_buffer_copy(memory, live)
        self._plan = cache(self._read_plan)
        self._fragment = cache(self._read_fragment)
        self._gaps = cache(self._read_gaps)

    def _bytes(self, ref: int, length: int) -> bytes:
        return bytes(self._memory[ref : ref + length])

    def refs(self) -> list[int]:
        start, count = self._index.slots, self._index.parts * layout.PART_SLOTS
        with self._memory[start : start + 4 * count].cast("I") as slots:
            return [slot & -layout.ALIGN for slot in slots if slot]

    def name(self, ref: int) -> Name:
        return self._bytes(ref + packing.RECORD.size, self._memory[ref])

    def record(self, ref: int, zone: Name) -> Record:
        length, count, _, rest = packing.RECORD.unpack_from(self._memory, ref)
        own = self._entries(ref + packing.RECORD.size + length + -length % 8, count)
        *refs, below, below_count = packing.REST.unpack_from(self._memory, rest)
        a, b, c, d = map(self._plan, refs)
        return Record(zone, own, (a, b), self._entries(below, below_count), (c, d))

    def _entries(self, ref: int, count: int) -> tuple[Entry, ...]:
        listed = packing.ENTRY.iter_unpack(self._bytes(ref, count * packing.ENTRY.size))
        return tuple(
            Entry(rtype, serves, self._plan(plan + ref if plan < layout.REACH else plan))
            for rtype, serves, plan in listed
        )

    def _read_plan(self, ref: int) -> Plan:
        length, _, answers, _, form, code = packing.PLAN.unpack_from(self._memory, ref)
        ref, outcome = ref + packing.PLAN.size, Outcome(code)
        if form == Form.PASS:
            return Plan(outcome)
        if form == Form.WHOLE:
            whole = Piece(Section.ANSWER, self._bytes(ref, length), (), answers)
            return Plan(outcome, True, 0, (whole,))
        assembly = layout.Assembly.from_buffer_copy(self._memory, ref)
        plan = Plan(outcome, bool(assembly.flags & _AA), assembly.flags >> 8 & 0xF)
        if form == Form.TOO_LONG:
            return plan
        row = layout.ZoneRow.from_buffer_copy(
            self._memory, self._index.zones + assembly.zone * sizeof(layout.ZoneRow)
        )
        pieces: list[Piece | Search] = []
        authorities = assembly.authorities
        for ref in assembly.pieces[: assembly.count]:
            if ref == layout.Piece.SOA:
                if not row.soa[assembly.soa - 1]:
                    return plan
                pieces.append(self._fragment(row.soa[assembly.soa - 1]))
            elif ref < layout.REACH:
                kind = Variable(assembly.variable)
                answers -= kind is Variable.CNAME
                gaps = self._gaps(assembly.extra) if kind is Variable.NSEC else None
                pieces.append(Search(kind, gaps))
            else:
                fragment = self._fragment(ref)
                pieces += _by_section(fragment, answers, authorities)
                authorities -= min(max(fragment.records - answers, 0), authorities)
                answers -= min(fragment.records, answers)
        return replace(plan, pieces=tuple(pieces))

    def _read_fragment(self, ref: int) -> Piece:
        """As if all of it were authority records."""
        length, *_, count, _, base, cuts, records = packing.FRAGMENT.unpack_from(self._memory, ref)
        ref += packing.FRAGMENT.size
        data = bytearray(self._bytes(ref, length))
        ref += length + -length % 4
        pointers = []
        table = self._bytes(ref, count * packing.RELOCATION.size)
        for marked, pointer in packing.RELOCATION.iter_unpack(table):
            moves, at = divmod(marked, layout.MOVES_WITH_FRAGMENT)
            data[at : at + 2] = (pointer + QUESTION_END - base).to_bytes(2)
            pointers.append(Pointer(at, bool(moves)))
        extents = packing.EXTENT.iter_unpack(
            self._bytes(ref + len(table), cuts * packing.EXTENT.size)
        )
        kept = tuple(Cut(extent[0], records - extent[-1]) for extent in extents)
        return Piece(Section.AUTHORITY, bytes(data), tuple(pointers), records, kept)

    def _read_gaps(self, ref: int) -> Gaps:
        (_, first), *after = (
            (label, self._fragment(proof) if proof else None) for label, proof in self._walk(ref)
        )
        return Gaps(first, tuple(after))

    def _walk(self, ref: int, prefix: bytes = b"") -> Iterator[tuple[bytes, int]]:
        (size,) = packing.PAGE.unpack_from(self._memory, ref)
        words = struct.unpack_from(f"<{size}Q{size}I", self._memory, ref + packing.PAGE.size)
        for key, link in zip(words[:size], words[size:], strict=True):
            if key >> 4 + 8 * layout.KEY_BYTES:
                return
            label, length = (key >> 4).to_bytes(layout.KEY_BYTES), key & 0xF
            if link % layout.ALIGN == Link.PAGE:
                yield from self._walk(link - Link.PAGE, prefix)
            elif link % layout.ALIGN == Link.DEEPER:
                yield from self._walk(link - Link.DEEPER, prefix + label)
            elif length <= layout.KEY_BYTES and (length or not prefix):
                yield prefix + label[:length], link


def _by_section(piece: Piece, answers: int, authorities: int) -> Iterator[Piece]:
    """Cut up records of which so many, at most, belong to the first two sections."""
    start = done = 0
    for section, most in zip(Section, (answers, authorities, piece.records), strict=True):
        records = min(most, piece.records - done)
        if not records:
            continue
        last = done + records == piece.records
        end = len(piece.data) if last else _skip(piece.data, start, records)
        data = bytearray(piece.data[start:end])
        pointers = [
            Pointer(p.at - start, p.with_piece) for p in piece.pointers if start <= p.at < end
        ]
        for at in (pointer.at for pointer in pointers if pointer.with_piece):
            data[at : at + 2] = (int.from_bytes(data[at : at + 2]) - start).to_bytes(2)
        cuts = tuple(Cut(cut.length - start, cut.records - done) for cut in piece.cuts if last)
        yield Piece(section, bytes(data), tuple(pointers), records, cuts)
        start, done = end, done + records


def _skip(data: bytes, at: int, records: int) -> int:
    for _ in range(records):
        while 0 < data[at] < 64:
            at += data[at] + 1
        at += (2 if data[at] else 1) + 10
        at += int.from_bytes(data[at - 2 : at])
    return at
