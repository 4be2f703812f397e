"""Dynamic updates (RFC 2136): from a request and a zone to the next version."""

from collections import defaultdict
from collections.abc import Iterable

from hairpin.compiler.checks.followers import data_obstacle, is_malformed, place_obstacle
from hairpin.compiler.zone.canonical import canonical_rdata
from hairpin.compiler.zone.name import Name, is_within, to_text
from hairpin.compiler.zone.rrset import ANY, CNAME, DNAME, NS, NSEC, NSEC3, NSEC3PARAM, RRSIG, SOA
from hairpin.compiler.zone.zone import Zone
from hairpin.control.zones.change import (
    Change,
    Draft,
    Sets,
    TooLargeError,
    clashes_with_cname,
    difference,
    is_signed,
    serial,
    soa_record,
)
from hairpin.control.zones.records import IN, NONE, Record, describe, is_meta, may_be_empty
from hairpin.control.zones.serial import is_newer, serial_of, successor

from .message import ANSWER, AUTHORITY, Message, Rcode, Reason, RequestError

# Leaves room in a transfer's message for the longest question, owner, OPT and TSIG.
MAX_RDATA = 64_000


def apply_update(zone: Zone, request: Message) -> tuple[Zone, Change] | None:
    """None if the zone is already as asked. Raises RequestError or MalformedError."""
    if is_signed(zone):
        text = "the zone is signed, and Hairpin holds no keys to sign a change"
        raise RequestError(Rcode.REFUSED, text, Reason.NOT_SUPPORTED)
    _check_prerequisites(zone, request.records(ANSWER))
    draft = Draft(zone)
    for record in request.records(AUTHORITY):
        _prescan(zone, record)
        if record.rclass == IN:
            _add(draft, record)
        else:
            _delete(draft, record)
    if draft.soa == soa_record(zone):
        if not draft.has_changes():
            return None
        draft.set_serial(successor(serial(zone)))
    try:
        updated = draft.finish()
    except TooLargeError as error:
        raise RequestError(Rcode.REFUSED, str(error)) from None
    _check_places(draft, updated)
    return updated, difference(zone, updated)


def _check_within(zone: Zone, name: Name) -> None:
    if not is_within(name, zone.origin):
        raise RequestError(Rcode.NOTZONE, f"{to_text(name)} is outside the zone")


def _malformed(record: Record, what: str) -> RequestError:
    return RequestError(Rcode.FORMERR, f"{describe(record.name, record.rtype)}: {what}")


def _check_prerequisites(zone: Zone, records: Iterable[Record]) -> None:
    """Section 3.2."""
    view = Draft(zone)
    expected: defaultdict[tuple[Name, int], set[bytes]] = defaultdict(set)
    for record in records:
        name, rtype, ttl, rdata, rclass = record
        if ttl:
            raise _malformed(record, "a prerequisite's TTL must be zero")
        _check_within(zone, name)
        if rclass == IN:
            expected[name, rtype].add(canonical_rdata(rtype, rdata))
            continue
        if rclass not in (ANY, NONE) or rdata:
            raise _malformed(record, "a prerequisite has the wrong class, or needless data")
        exists = any(rtype in (ANY, held) for held, _ in view.sets(name))
        if rclass == ANY and not exists:
            rcode = Rcode.NXDOMAIN if rtype == ANY else Rcode.NXRRSET
            raise RequestError(rcode, f"prerequisite: {describe(name, rtype)} does not exist")
        if rclass == NONE and exists:
            rcode = Rcode.YXDOMAIN if rtype == ANY else Rcode.YXRRSET
            raise RequestError(rcode, f"prerequisite: {describe(name, rtype)} exists")
    for (name, rtype), rdatas in expected.items():
        members = view.sets(name).get((rtype, 0))
        if members is None or members.rdatas.keys() != rdatas:
            text = f"prerequisite: {describe(name, rtype)} has other records"
            raise RequestError(Rcode.NXRRSET, text)


def _prescan(zone: Zone, record: Record) -> None:
    """Section 3.4.1."""
    name, rtype, ttl, rdata, rclass = record
    _check_within(zone, name)
    if rclass not in (IN, ANY, NONE) or (is_meta(rtype) and (rclass, rtype) != (ANY, ANY)):
        raise _malformed(record, "an update cannot have this class and type")
    if rclass != IN:
        if ttl or (rclass == ANY and rdata):
            raise _malformed(record, "a deletion has a TTL, or needless data")
        if rclass == NONE and not rdata and not may_be_empty(rtype):
            raise _malformed(record, "the deletion of one record needs its data")
        return
    if rtype in (RRSIG, NSEC, NSEC3, NSEC3PARAM):
        text = f"{describe(name, rtype)}: a zone cannot be signed by updates"
        raise RequestError(Rcode.REFUSED, text, Reason.NOT_SUPPORTED)
    if len(rdata) > MAX_RDATA:
        text = f"{describe(name, rtype)}: the data is over the limit of {MAX_RDATA:,} bytes"
        raise RequestError(Rcode.REFUSED, text)
    if is_malformed(rtype, rdata):
        raise _malformed(record, "the data is not valid for the type")
    if obstacle := data_obstacle(name, rtype, rdata):
        raise RequestError(Rcode.REFUSED, obstacle)


def _check_places(draft: Draft, updated: Zone) -> None:
    """Only new sets are judged, so that what the zone file holds can still be edited."""
    for name, sets in draft.touched.items():
        had = {rrset.rtype for rrset in draft.zone.node(name)}
        for rtype, _ in sets:
            if rtype not in had and (obstacle := place_obstacle(updated, name, rtype)):
                raise RequestError(Rcode.REFUSED, obstacle)


def _add(draft: Draft, record: Record) -> None:
    """Section 3.4.2.2. What would break the zone is ignored, not refused."""
    sets = draft.sets(record.name)
    if record.rtype == SOA:
        at_apex = record.name == draft.zone.origin
        if at_apex and is_newer(serial_of(record.rdata), serial_of(draft.soa.rdata)):
            draft.set_soa(record)
        return
    if record.rtype == CNAME:
        if any(clashes_with_cname(rtype) for rtype, _ in sets):
            return
    elif (CNAME, 0) in sets and clashes_with_cname(record.rtype):
        return
    if record.rtype in (CNAME, DNAME):  # RFC 6672 section 5.2
        sets.pop((record.rtype, 0), None)
    draft.add(record)


def _delete(draft: Draft, record: Record) -> None:
    """Sections 3.4.2.3 and 3.4.2.4. The apex keeps its SOA and one NS record."""
    sets = draft.sets(record.name)
    kept = (SOA, NS) if record.name == draft.zone.origin else ()
    if record.rclass == ANY:
        for kind in list(sets):
            if record.rtype in (ANY, kind[0]) and kind[0] not in kept:
                del sets[kind]
    elif record.rtype not in kept or (record.rtype == NS and _count(sets, NS) > 1):
        draft.remove(record)


def _count(sets: Sets, rtype: int) -> int:
    return len(sets[rtype, 0].rdatas) if (rtype, 0) in sets else 0
