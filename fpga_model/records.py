"""Reading a compiled image's records, and joining each plan's fragments into one template."""

from ctypes import sizeof
from dataclasses import dataclass
from typing import NamedTuple

from hairpin.compiler.answers.answer import NOERROR, NXDOMAIN
from hairpin.compiler.store import layout, packing
from hairpin.compiler.store.image import Image
from hairpin.compiler.store.layout import Form, Outcome, Piece, Serves
from hairpin.compiler.zone.name import Name

from .formats import Verdict

_QUESTION_BYTES = 12 + 4  # the header, type and class
_AA = 0x0004
_SHORT_LIST = 8  # takes no longer than comparing a name of 60 characters
_EVERY = (Serves.PLAIN | Serves.ANY_PLAIN, Serves.DO | Serves.ANY_DO)
_VERDICTS = {
    Outcome.ANSWER: Verdict.ANSWER,
    Outcome.WILDCARD: Verdict.ANSWER,
    Outcome.DNAME: Verdict.ANSWER,
    Outcome.NODATA: Verdict.NODATA,
    Outcome.NXDOMAIN: Verdict.NXDOMAIN,
    Outcome.REFERRAL: Verdict.REFERRAL,
}


class Body(NamedTuple):
    """Records whose `pointers` are right once the question's name length, less one, is added."""

    data: bytes = b""
    pointers: tuple[int, ...] = ()


class Template(NamedTuple):
    verdict: Verdict
    authoritative: bool = False
    rcode: int = 0
    answers: int = 0
    authorities: int = 0
    additionals: int = 0
    body: Body = Body()


class Entry(NamedTuple):
    type: int | None  # None suits every type
    serves: int
    template: Template


class Record(NamedTuple):
    """The first entry that suits a query answers it. If none does, the zone's SOA denies it."""

    below: tuple[Entry, ...]
    own: tuple[Entry, ...]
    zone: int
    signed: tuple[Entry, ...] = ()  # if any, as many as `own`, and used instead with DO

    @property
    def entries(self) -> tuple[Entry, ...]:
        return self.below + self.own + self.signed


@dataclass(frozen=True)
class Contents:
    records: dict[Name, Record]
    zones: list[Template]  # each zone's unsigned NODATA


_TO_HOST = Template(Verdict.HOST_NO_TEMPLATE)


def read_contents(image: Image) -> Contents:
    with memoryview(image.memory) as memory:
        return _Reader(memory).read()


def count_names(image: Image) -> int:
    with memoryview(image.memory) as memory:
        return len(_Reader(memory).refs())


class _Reader:
    def __init__(self, memory: memoryview) -> None:
        self._memory = memory
        (live,) = packing.HEADER.unpack_from(memory)
        self._index = layout.Index.from_buffer_copy(memory, live)
        self._zones: dict[Template, int] = {}
        self._rests: dict[int, Record] = {}

    def refs(self) -> list[int]:
        start, count = self._index.slots, self._index.parts * layout.PART_SLOTS
        with self._memory[start : start + 4 * count].cast("I") as slots:
            return [slot & -layout.ALIGN for slot in slots if slot]

    def read(self) -> Contents:
        named = {}
        for ref in self.refs():
            start = ref + sizeof(layout.Record)
            named[bytes(self._memory[start : start + self._memory[ref]])] = ref
        records = {}
        # The image's order depends on a random seed; ours should depend on the zones alone.
        for name in sorted(named, key=lambda name: (len(name), name)):
            length, count, _, rest = packing.RECORD.unpack_from(self._memory, named[name])
            if rest not in self._rests:
                self._rests[rest] = self._rest(rest)
            shared = self._rests[rest]
            listed = named[name] + sizeof(layout.Record) + length + -length % 8
            own, signed = _split(self._entries(listed, count) + shared.own)
            records[name] = shared._replace(own=own, signed=signed)
        return Contents(records, list(self._zones))

    def _rest(self, ref: int) -> Record:
        *plans, below_ref, below_count = packing.REST.unpack_from(self._memory, ref)
        other, below = ([self._plan(plan) for plan in pair] for pair in (plans[:2], plans[2:]))
        soa = next(
            (
                template._replace(verdict=Verdict.NODATA, rcode=NOERROR)
                for template in other + below
                if template.verdict in (Verdict.NODATA, Verdict.NXDOMAIN)
                and template[3:6] == (0, 1, 0)
            ),
            None,
        )
        missing = soa and soa._replace(verdict=Verdict.NXDOMAIN, rcode=NXDOMAIN)
        return Record(
            self._entries(below_ref, below_count) + _catch_alls(below, missing),
            _catch_alls(other, soa),
            self._zones.setdefault(soa, len(self._zones)) if soa else 0,
        )

    def _entries(self, ref: int, count: int) -> tuple[Entry, ...]:
        listed = self._memory[ref : ref + count * packing.ENTRY.size]
        return tuple(
            Entry(rtype, serves, self._plan(plan + ref if plan < layout.REACH else plan))
            for rtype, serves, plan in packing.ENTRY.iter_unpack(bytes(listed))
        )

    def _plan(self, ref: int) -> Template:
        length, _, answers, additionals, form, outcome = packing.PLAN.unpack_from(self._memory, ref)
        ref += packing.PLAN.size
        if form not in (Form.WHOLE, Form.ASSEMBLED) or outcome not in _VERDICTS:
            return _TO_HOST
        if form == Form.WHOLE:
            data = bytes(self._memory[ref : ref + length])
            return Template(_VERDICTS[outcome], True, NOERROR, answers, 0, 0, Body(data))
        assembly = layout.Assembly.from_buffer_copy(self._memory, ref)
        row = layout.ZoneRow.from_buffer_copy(
            self._memory, self._index.zones + assembly.zone * sizeof(layout.ZoneRow)
        )
        body, authorities = Body(), assembly.authorities
        for piece in assembly.pieces[: assembly.count]:
            ref = row.soa[assembly.soa - 1] if piece == Piece.SOA else piece
            if ref < layout.REACH:  # it takes a search or a rewrite, or no datagram holds it
                return _TO_HOST
            body, records = self._append(body, ref)
            authorities += records if piece == Piece.SOA else 0
        if len(body.data) > layout.MAX_BODY or authorities > 255:
            return _TO_HOST
        flags = bool(assembly.flags & _AA), assembly.flags >> 8 & 0xF
        return Template(_VERDICTS[outcome], *flags, answers, authorities, additionals, body)

    def _append(self, body: Body, ref: int) -> tuple[Body, int]:
        """Relocate a fragment to follow `body` and the question for the root."""
        length, *_, relocations, _, base, _, records = packing.FRAGMENT.unpack_from(
            self._memory, ref
        )
        start, offset = ref + packing.FRAGMENT.size, len(body.data)
        data = bytearray(self._memory[start : start + length])
        table = start + length + -length % 4
        pointers = []
        for at, pointer in packing.RELOCATION.iter_unpack(
            bytes(self._memory[table : table + relocations * packing.RELOCATION.size])
        ):
            moves, at = divmod(at, layout.MOVES_WITH_FRAGMENT)
            data[at : at + 2] = (pointer + _QUESTION_BYTES + 1 - base + moves * offset).to_bytes(2)
            pointers.append(offset + at)
        return Body(body.data + data, (*body.pointers, *pointers)), records


def _split(entries: tuple[Entry, ...]) -> tuple[tuple[Entry, ...], tuple[Entry, ...]]:
    """Lists without and with DO, where that shortens the scan, which takes a cycle an entry."""
    plain, signed = ([entry for entry in entries if entry.serves & bits] for bits in _EVERY)
    size = max(len(plain), len(signed))
    if len(entries) <= max(size, _SHORT_LIST):
        return entries, ()
    unused = [Entry(None, 0, _TO_HOST)] * size
    return tuple((plain + unused)[:size]), tuple((signed + unused)[:size])


def _catch_alls(pair: list[Template], default: Template | None) -> tuple[Entry, ...]:
    serves: dict[Template, int] = {}
    for template, bits in zip(pair, _EVERY, strict=True):
        if template != default:
            serves[template] = serves.get(template, 0) | bits
    return tuple(Entry(None, bits, template) for template, bits in serves.items())
