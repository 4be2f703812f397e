"""Turn one owner's records into sets, merging duplicates and reporting conflicts."""

from collections.abc import Iterator
from itertools import chain, groupby

from hairpin.compiler.zone.canonical import canonical_rdata
from hairpin.compiler.zone.name import Name, from_sort_key, is_within, to_text
from hairpin.compiler.zone.rrset import CNAME, DNAME, NSEC, NSEC3, RRSIG, SOA, Node, RRset

from .fields import type_text
from .problems import Report
from .spool import Record

_KEY = 25
_BESIDE_CNAME = (CNAME, RRSIG, NSEC, NSEC3, _KEY)  # RFC 4035 section 2.5
_MESSAGE_ROOM = 65_535 - 12 - 4 - 11  # less the header, the question's type and class, and OPT
_RECORD_OVERHEAD = 12


def merge_owner(records: Iterator[Record], origin: Name, report: Report) -> dict[Name, Node]:
    """The records come grouped by set, and of two duplicates the earlier comes first."""
    first = next(records)
    name = from_sort_key(first.key)
    if not is_within(name, origin):
        place = min(record.place for record in chain([first], records))
        report.warn(place, f"{to_text(name)} is outside {to_text(origin)}, so it is skipped")
        return {}
    sets = [_merge_set(name, same, report) for _, same in groupby(chain([first], records), _set_of)]
    earliest = {record.rtype: record for record, _ in sets}
    if SOA in earliest and name != origin:
        cause = f"SOA at {to_text(name)} is not at the top of the zone, {to_text(origin)}"
        report.error(earliest[SOA].place, cause)
        sets = [each for each in sets if each[0].rtype != SOA]
    if CNAME in earliest:
        for rtype in earliest.keys() - _BESIDE_CNAME:
            _conflict(name, earliest[CNAME], earliest[rtype], report)
    return {name: tuple(rrset for _, rrset in sets if rrset.rdatas)}


def _set_of(record: Record) -> tuple[int, int]:
    return record.rtype, int.from_bytes(record.rdata[:2]) if record.rtype == RRSIG else 0


def _merge_set(name: Name, records: Iterator[Record], report: Report) -> tuple[Record, RRset]:
    """Returns the set's first record in the text, too."""
    first = lowest = highest = next(records)
    distinct: dict[bytes, Record] = {}
    size = len(name)
    for record in chain([first], records):
        first = min(first, record, key=lambda r: r.place)
        lowest = min(lowest, record, key=lambda r: r.ttl)
        highest = max(highest, record, key=lambda r: r.ttl)
        if distinct.setdefault(canonical_rdata(record.rtype, record.rdata), record) is record:
            size += _RECORD_OVERHEAD + len(record.rdata)
        if size > _MESSAGE_ROOM:
            report.error(
                first.place,
                f"the {type_text(first.rtype)} records at {to_text(name)} do not fit in a "
                "message of 65,535 bytes",
            )
            distinct.popitem()
            break
    if lowest.ttl != highest.ttl:  # RFC 2181 section 5.2
        report.warn(
            highest.place,
            f"TTL {highest.ttl} of the {type_text(first.rtype)} record at {to_text(name)} differs "
            f"from {lowest.ttl} on {report.mention(lowest.place, highest.place)}; "
            f"the set gets {lowest.ttl}",
        )
    if first.rtype in (CNAME, SOA, DNAME):
        kept, *extra = sorted(distinct.values(), key=lambda r: r.place)
        for record in extra:
            _conflict(name, record, kept, report)
    rdatas = tuple(record.rdata for record in distinct.values())
    return first, RRset(*_set_of(first), lowest.ttl, rdatas)


def _conflict(name: Name, record: Record, other: Record, report: Report) -> None:
    report.error(
        record.place,
        f"{type_text(record.rtype)} at {to_text(name)} conflicts with the "
        f"{type_text(other.rtype)} record on {report.mention(other.place, record.place)}",
    )
