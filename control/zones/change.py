"""The step from one version of a zone to another: finding it, and making it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from hairpin.compiler.zone.canonical import canonical_rdata
from hairpin.compiler.zone.name import Name, is_within, to_text
from hairpin.compiler.zone.rrset import CNAME, NSEC, NSEC3, RRSIG, SOA, Node, RRset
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


def records_of(name: Name, node: Node) -> Iterator[Record]:
    """All but the SOA, which has its own place in every transfer."""
    for rtype, _, ttl, rdatas in node:
        if rtype != SOA:
            for rdata in rdatas:
                yield Record(name, rtype, ttl, rdata)


def difference(old: Zone, new: Zone, names: Iterable[Name]) -> Change:
    """`names` must include every name that differs."""
    first, second = soa_record(old), soa_record(new)
    removed, added = [first], [second]
    for name in sorted(names):
        before, after = set(records_of(name, old.node(name))), set(records_of(name, new.node(name)))
        removed += sorted(before - after)
        added += sorted(after - before)
    wire = b"".join(record.to_wire() for record in removed + added)
    return Change(serial_of(first.rdata), serial_of(second.rdata), wire)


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


Sets: TypeAlias = dict[tuple[int, int], Members]  # by type and covered type; none is empty


def to_sets(node: Node) -> Sets:
    return {
        (rtype, covers): Members(ttl, {canonical_rdata(rtype, rdata): rdata for rdata in rdatas})
        for rtype, covers, ttl, rdatas in node
    }


def to_node(name: Name, sets: Sets) -> Node:
    for (rtype, _), members in sets.items():
        if sum(map(len, members.rdatas), _RECORD_OVERHEAD * len(members.rdatas)) > MAX_SET_BYTES:
            limit = f"the limit of {MAX_SET_BYTES:,} bytes"
            raise TooLargeError(f"the records of {describe(name, rtype)} are over {limit}")
    return tuple(RRset(*kind, m.ttl, tuple(m.rdatas.values())) for kind, m in sets.items())


class Draft:
    """Edits to a zone, whose cost depends on the names touched and not on the zone's size."""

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

    def apply(self, records: Iterable[Record]) -> None:
        """Follow any number of steps in IXFR's order. Raises MismatchError or MalformedError."""
        origin = self.zone.origin
        adding = True
        for record in records:
            check_storable(record, origin)
            if record.rtype == SOA:
                adding = not adding
                ours, theirs = serial_of(self.soa.rdata), serial_of(record.rdata)
                if adding:
                    self.set_soa(record)
                elif ours != theirs:
                    raise MismatchError(f"a change to serial {theirs} came at serial {ours}")
            elif not is_within(record.name, origin):
                continue
            elif adding:
                self.add(record)
            elif not self.remove(record):
                which = describe(record.name, record.rtype)
                raise MismatchError(f"a change deletes a record of {which} that is not there")
        if not adding:
            raise MismatchError("a change has no new SOA record")

    def finish(self) -> Zone:
        if not self.touched:
            return self.zone
        return self.zone.edited({name: to_node(name, sets) for name, sets in self.touched.items()})
