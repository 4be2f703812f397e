"""A compiled image's records, with each plan's pieces joined into one template."""

from dataclasses import dataclass
from typing import NamedTuple

from hairpin.compiler.answers.answer import NOERROR, NXDOMAIN
from hairpin.compiler.store import reading
from hairpin.compiler.store.image import Image
from hairpin.compiler.store.reading import Outcome, Piece, Serves
from hairpin.compiler.zone.name import Name

from .formats import Verdict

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
    zones: dict[Template, int] = {}
    records = {}
    for name, record in reading.read_records(image).items():
        other, below = (list(map(_template, pair)) for pair in (record.other, record.below_other))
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
        own, signed = _split(_entries(record.own) + _catch_alls(other, soa))
        zone = zones.setdefault(soa, len(zones)) if soa else 0
        records[name] = Record(
            _entries(record.below) + _catch_alls(below, missing), own, zone, signed
        )
    return Contents(records, list(zones))


def _entries(entries: tuple[reading.Entry, ...]) -> tuple[Entry, ...]:
    return tuple(Entry(entry.type, entry.serves, _template(entry.plan)) for entry in entries)


def _template(plan: reading.Plan) -> Template:
    if plan.pieces is None or plan.outcome not in _VERDICTS:
        return _TO_HOST
    data, pointers, counts = bytearray(), [], [0, 0, 0]
    for piece in plan.pieces:
        if not isinstance(piece, Piece):
            return _TO_HOST
        start = len(data)
        data += piece.data
        counts[piece.section] += piece.records
        for pointer in piece.pointers:
            at = start + pointer.at
            moved = int.from_bytes(data[at : at + 2]) + start * pointer.with_piece
            data[at : at + 2] = moved.to_bytes(2)
            pointers.append(at)
    if len(data) > reading.MAX_BODY or max(counts) > 255:
        return _TO_HOST
    answers, authorities, additionals = counts
    body = Body(bytes(data), tuple(pointers))
    head = _VERDICTS[plan.outcome], plan.authoritative, plan.rcode
    return Template(*head, answers, authorities, additionals, body)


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
