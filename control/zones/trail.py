"""The values that record sets have had, read back from a zone's history."""

from collections import defaultdict
from typing import TypeAlias

from hairpin.compiler.zone.canonical import canonical_rdata
from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.rrset import SOA
from hairpin.compiler.zone.zone import Zone

from .serial import with_serial
from .state import History

Kind: TypeAlias = tuple[int, int]  # type and covered type
Member: TypeAlias = tuple[int, bytes]  # TTL and canonical data
Value: TypeAlias = frozenset[Member]
Trails: TypeAlias = dict[Name, dict[Kind, list[Value]]]

ABSENT: Value = frozenset()


def _member(rtype: int, ttl: int, rdata: bytes) -> Member:
    """Every change moves the serial, so it is left out."""
    return ttl, canonical_rdata(rtype, with_serial(rdata, 0) if rtype == SOA else rdata)


def values(zone: Zone, name: Name) -> dict[Kind, Value]:
    return {
        (rtype, covers): frozenset(_member(rtype, ttl, rdata) for rdata in rdatas)
        for rtype, covers, ttl, rdatas in zone.node(name)
    }


def trails(zone: Zone, steps: History) -> Trails:
    """For each set that the steps up to `zone` touched: its value now, then each earlier one."""
    found: Trails = {}
    for step in reversed(steps):
        edits: dict[tuple[Name, Kind], tuple[set[Member], set[Member]]]
        edits = defaultdict(lambda: (set(), set()))
        adding = True
        for record in step.records():
            adding ^= record.rtype == SOA
            member = _member(record.rtype, record.ttl, record.rdata)
            edits[record.name, (record.rtype, record.covers)][adding].add(member)
        for (name, kind), (removed, added) in edits.items():
            if removed != added:
                sets = found.setdefault(name, {})
                if kind not in sets:
                    sets[kind] = [values(zone, name).get(kind, ABSENT)]
                sets[kind].append(sets[kind][-1] - added | removed)
    return found


def is_earlier_version(other: Zone, zone: Zone, steps: History) -> bool:
    """Whether `other` has just the records that `zone` had before the steps."""
    touched = trails(zone, steps)
    for name in zone.changed_names(other) | touched.keys():
        then = values(zone, name) | {kind: each[-1] for kind, each in touched.get(name, {}).items()}
        if values(other, name) != {kind: value for kind, value in then.items() if value}:
            return False
    return True
