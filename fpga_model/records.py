"""A compiled image's records, with each plan's pieces joined into one template."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from hairpin.compiler.answers.answer import NOERROR, NXDOMAIN
from hairpin.compiler.store import reading
from hairpin.compiler.store.image import Image
from hairpin.compiler.store.reading import MAX_BODY, Outcome, Piece, Plan, Search, Serves
from hairpin.compiler.zone.name import Name

from .formats import KEY_BYTES, MAX_NSID, Verdict

# Records always have this much room: 512 bytes, less the longest question and the longest OPT.
_LEAST_ROOM = 512 - (12 + 255 + 4) - (11 + 28 + 4 + MAX_NSID)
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


class Cut(NamedTuple):
    """A template may end here instead."""

    length: int
    additionals: int


class Template(NamedTuple):
    verdict: Verdict
    authoritative: bool = False
    rcode: int = 0
    answers: int = 0
    authorities: int = 0
    additionals: int = 0
    body: Body = Body()
    cuts: tuple[Cut, ...] | None = ()  # the longest first; with None, the host shortens it
    # If there are any, the one that follows the last key below the missing label is sent instead.
    gaps: tuple[tuple[bytes, "Template"], ...] = ()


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

    def templates(self) -> list[Template]:
        """Each one once, those in gaps included."""
        listed = (entry.template for record in self.records.values() for entry in record.entries)
        outer = dict.fromkeys([*self.zones, *listed])
        return [*outer | {inner: None for template in outer for _, inner in template.gaps}]

    def lean(self) -> "Contents":
        """Smaller, by leaving to the host whatever takes a search or a cut."""

        def entries(listed: tuple[Entry, ...]) -> tuple[Entry, ...]:
            return tuple(entry._replace(template=_lean(entry.template)) for entry in listed)

        records = {
            name: Record(entries(below), entries(own), zone, entries(signed))
            for name, (below, own, zone, signed) in self.records.items()
        }
        return Contents(records, self.zones)


_TO_HOST = Template(Verdict.HOST_NO_TEMPLATE)


def _lean(template: Template) -> Template:
    return _TO_HOST if template.gaps else template._replace(cuts=None if template.cuts else ())


def read_contents(image: Image) -> Contents:
    template_of = cache(_template)
    zones: dict[Template, int] = {}
    records = {}
    for name, record in reading.read_records(image).items():
        other, below = (list(map(template_of, pair)) for pair in (record.other, record.below_other))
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
        own, signed = _split(_entries(record.own, template_of) + _catch_alls(other, soa))
        zone = zones.setdefault(soa, len(zones)) if soa else 0
        records[name] = Record(
            _entries(record.below, template_of) + _catch_alls(below, missing), own, zone, signed
        )
    return Contents(records, list(zones))


def _entries(
    entries: Iterable[reading.Entry], template_of: Callable[[Plan], Template]
) -> tuple[Entry, ...]:
    return tuple(Entry(entry.type, entry.serves, template_of(entry.plan)) for entry in entries)


def _template(plan: Plan) -> Template:
    if plan.outcome not in _VERDICTS:
        return _TO_HOST
    if plan.pieces is None:
        return Template(Verdict.HOST_TOO_LONG)
    pieces = plan.pieces
    search = next((piece for piece in pieces if isinstance(piece, Search)), None)

    def joined(proof: Piece | None) -> Template:
        if search and proof is None:
            return _TO_HOST
        chosen = (proof if isinstance(piece, Search) else piece for piece in pieces)
        if proof in pieces:
            chosen = (piece for piece in pieces if isinstance(piece, Piece))
        return _join(plan, list(filter(None, chosen)))

    if search is None or search.gaps is None:
        return joined(None)
    first = joined(search.gaps.first)
    gaps = [(label[:KEY_BYTES], joined(proof)) for label, proof in search.gaps.after]
    return _TO_HOST._replace(gaps=((b"", first), *gaps)) if gaps else first


def _join(plan: Plan, pieces: list[Piece]) -> Template:
    data, pointers, counts = bytearray(), [], [0, 0, 0]
    ends = [Cut(0, 0)]
    for piece in pieces:
        start = len(data)
        data += piece.data
        for pointer in piece.pointers:
            at = start + pointer.at
            moved = int.from_bytes(data[at : at + 2]) + start * pointer.with_piece
            data[at : at + 2] = moved.to_bytes(2)
            pointers.append(at)
        shorter = [Cut(start + cut.length, counts[2] + cut.records) for cut in piece.cuts]
        counts[piece.section] += piece.records
        ends = [Cut(len(data), counts[2]), *shorter]
    ends = [end for end in ends if end.length <= MAX_BODY]
    if not ends or max(*counts[:2], ends[0].additionals) > 255:
        return Template(Verdict.HOST_TOO_LONG)
    (length, additionals), needed = ends[0], sum(end.length > _LEAST_ROOM for end in ends)
    body = Body(bytes(data[:length]), tuple(at for at in pointers if at < length))
    head = _VERDICTS[plan.outcome], plan.authoritative, plan.rcode
    return Template(*head, counts[0], counts[1], additionals, body, tuple(ends[1 : needed + 1]))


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
