"""The step from one version of a zone to another: finding it, and making it."""

import ctypes
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from hairpin.compiler import _c
from hairpin.compiler.boundary import address_of, for_size
from hairpin.compiler.zone.canonical import canonical_rdata
from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.rrset import CNAME, NSEC, NSEC3, RRSIG, SOA, Node, RRset
from hairpin.compiler.zone.table import NO_ROWS, Run
from hairpin.compiler.zone.zone import Zone

from .records import IN, MalformedError, Record, describe, is_meta, read_record
from .serial import serial_of, with_serial

MAX_SET_BYTES = 65535
_RECORD_OVERHEAD = 12
_KEY = 25


class TooLargeError(MalformedError):
    """A set that no message could hold."""


class MismatchError(ValueError):
    """A change that does not fit the version that it was applied to."""


class Change(NamedTuple):
    """`wire` is uncompressed records as in IXFR: old SOA, deletions, new SOA, additions."""

    old_serial: int
    new_serial: int
    wire: bytes
    ttls: Run = NO_ROWS  # the edits to Zone.ttls, which IXFR does not pass on

    def records(self) -> Iterator[Record]:
        at = 0
        while at < len(self.wire):
            record, at = read_record(self.wire, at)
            yield record


def soa_record(zone: Zone) -> Record:
    if zone.soa is None:
        raise MismatchError(f"{to_text(zone.origin)} has no SOA record")
    return Record(zone.origin, SOA, zone.soa.ttl, zone.soa.rdatas[0])


def serial(zone: Zone) -> int:
    return serial_of(soa_record(zone).rdata)


def is_signed(zone: Zone) -> bool:
    return any(rrset.rtype == RRSIG for rrset in zone.apex)


def is_same(one: Zone, other: Zone) -> bool:
    tables = (one.names, other.names), (one.hashed, other.hashed)
    return all(next(mine.differences(theirs), None) is None for mine, theirs in tables)


def clashes_with_cname(rtype: int) -> bool:
    """RFC 4035 section 2.5 lets only DNSSEC's records stand beside a CNAME."""
    return rtype not in (CNAME, RRSIG, NSEC, NSEC3, _KEY)


def difference(old: Zone, new: Zone) -> Change:
    """Its cost depends on what the two do not share."""
    change = difference_within(old, new, 1 << 62)
    assert change is not None
    return change


def difference_within(old: Zone, new: Zone, most: int) -> Change | None:
    """None if its records would take more than `most` bytes."""
    first, second = soa_record(old), soa_record(new)
    opening, middle = first.to_wire(), second.to_wire()
    pairs = (old.names, new.names), (old.hashed, new.hashed)
    write = for_size(_c.changed_records, sum(a.unshared_size(b) for a, b in pairs))
    tables = [(a.native(), b.native()) for a, b in pairs if a is not b]
    removed, added = _c.RecordsOut(0, len(opening)), _c.RecordsOut(0, len(middle))
    for before, after in tables:
        write(before, after, most, removed, added)
    if removed.size + added.size > most:
        return None
    wire = bytes(removed.size + added.size)  # filled in place, which saves a copy
    start = address_of(wire)
    for out, soa, at in (added, middle, start + removed.size), (removed, opening, start):
        ctypes.memmove(at, soa, len(soa))
        out.data, out.size = at, len(soa)
    for before, after in tables:
        write(before, after, most, removed, added)
    return Change(
        serial_of(first.rdata), serial_of(second.rdata), wire, old.ttls.edits_to(new.ttls)
    )


def check_storable(record: Record, origin: Name) -> None:
    """Raises MalformedError for a record that no version of this zone could hold."""
    if record.rclass != IN or is_meta(record.rtype):
        raise MalformedError(f"{describe(record.name, record.rtype)} is not zone data of class IN")
    if record.rtype == SOA and record.name != origin:
        raise MalformedError(f"{to_text(record.name)} has a SOA record but is not the apex")


@dataclass
class Members:
    """A set that is being edited."""

    ttl: int
    rdatas: dict[bytes, bytes] = field(default_factory=dict)  # by canonical form

    @property
    def size(self) -> int:
        return sum(map(len, self.rdatas), _RECORD_OVERHEAD * len(self.rdatas))


Sets: TypeAlias = dict[tuple[int, int], Members]  # by type and covered type; none is empty


def to_sets(node: Node) -> Sets:
    return {
        (rtype, covers): Members(ttl, {canonical_rdata(rtype, rdata): rdata for rdata in rdatas})
        for rtype, covers, ttl, rdatas in node
    }


def _to_node(sets: Sets) -> Node:
    return tuple(RRset(*kind, m.ttl, tuple(m.rdatas.values())) for kind, m in sets.items())


class Draft:
    """A few edits to a zone, whose cost depends on the names touched and not on the zone's size."""

    def __init__(self, zone: Zone) -> None:
        self.zone = zone
        self.touched: dict[Name, Sets] = {}

    def sets(self, name: Name) -> Sets:
        """What `name` owns. The caller may edit it."""
        if name not in self.touched:
            self.touched[name] = to_sets(self.zone.node(name))
        return self.touched[name]

    def has_changes(self) -> bool:
        return any(sets != to_sets(self.zone.node(name)) for name, sets in self.touched.items())

    def add(self, record: Record) -> None:
        """The whole set takes the record's TTL, since it can have only one (RFC 2181)."""
        sets = self.sets(record.name)
        members = sets.setdefault((record.rtype, record.covers), Members(record.ttl))
        members.ttl = record.ttl
        members.rdatas.setdefault(canonical_rdata(record.rtype, record.rdata), record.rdata)

    def remove(self, record: Record) -> bool:
        """Returns whether the record was there."""
        sets, kind = self.sets(record.name), (record.rtype, record.covers)
        if kind not in sets:
            return False
        found = sets[kind].rdatas.pop(canonical_rdata(record.rtype, record.rdata), None)
        if not sets[kind].rdatas:
            del sets[kind]
        return found is not None

    @property
    def soa(self) -> Record:
        members = self.sets(self.zone.origin)[SOA, 0]
        (rdata,) = members.rdatas.values()
        return Record(self.zone.origin, SOA, members.ttl, rdata)

    def set_soa(self, record: Record) -> None:
        self.sets(record.name).pop((SOA, 0), None)
        self.add(record)

    def set_serial(self, number: int) -> None:
        self.set_soa(self.soa._replace(rdata=with_serial(self.soa.rdata, number)))

    def finish(self) -> Zone:
        """Raises TooLargeError for a set that has grown past what a message can hold."""
        if not self.touched:
            return self.zone
        for name, sets in self.touched.items():
            for kind, members in sets.items():
                if members.size > MAX_SET_BYTES and members.size > self._size_before(name, kind):
                    which, limit = describe(name, kind[0]), f"{MAX_SET_BYTES:,} bytes"
                    raise TooLargeError(f"the records of {which} are over the limit of {limit}")
        return self.zone.edited({name: _to_node(sets) for name, sets in self.touched.items()})

    def _size_before(self, name: Name, kind: tuple[int, int]) -> int:
        return to_sets(self.zone.node(name)).get(kind, Members(0)).size
