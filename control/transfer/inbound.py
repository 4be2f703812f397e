"""Transfers from a primary (RFC 5936, RFC 1995). Nothing is used until all of it has come."""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from hairpin.compiler.zone.canonical import canonical_rdata
from hairpin.compiler.zone.name import Name, is_within, sort_key
from hairpin.compiler.zone.rrset import AXFR, IXFR, NSEC3, SOA, pack_node
from hairpin.compiler.zone.table import Run
from hairpin.compiler.zone.zone import Zone
from hairpin.control.zones.change import (
    Change,
    Draft,
    Members,
    MismatchError,
    Sets,
    check_storable,
    difference,
    serial,
    soa_record,
    to_node,
)
from hairpin.control.zones.records import FIELDS, IN, Record
from hairpin.control.zones.serial import is_newer, serial_of
from hairpin.control.zones.spec import Remote

from . import expire
from .message import ANSWER, Message, request
from .peer import Exchange, Limits, PeerError

_GATHERED = struct.Struct("<HHIH")  # type, covered type, TTL and length


class Received(NamedTuple):
    zone: Zone
    change: Change | None  # None: the whole zone came, or the version held is no older
    expire: int | None = None  # RFC 7314


def fetch(remote: Remote, origin: Name, held: Zone | None, limits: Limits, edns: bool) -> Received:
    """By IXFR if a version is `held`, and otherwise by AXFR. Raises PeerError."""
    if held:
        asked = request(origin, IXFR, authority=soa_record(held).to_wire())
    else:
        asked = request(origin, AXFR)
    with Exchange(remote, expire.asking(asked) if edns else asked, limits).over_tcp() as replies:
        try:
            first = next(replies)
            received = read_transfer(chain([first], replies), origin, held, limits)
            return received._replace(expire=expire.told(first))
        except MismatchError as error:
            raise PeerError(str(error)) from None
        except MemoryError:
            pass  # raised below, once the traceback has let go of what was received
    raise PeerError("there is not enough memory to hold it")


def _is_soa(record: Record, origin: Name) -> bool:
    return (record.rtype, record.name, record.rclass) == (SOA, origin, IN)


class _Stream:
    """The records of a transfer, within the limits."""

    def __init__(self, replies: Iterable[Message], limits: Limits) -> None:
        self._unread = 0
        self.records = self._read(replies, limits)

    def _read(self, replies: Iterable[Message], limits: Limits) -> Iterator[Record]:
        count = size = 0
        for reply in replies:
            self._unread = len(reply.sections[ANSWER])
            if not self._unread:
                # NSD 4.6 sends these without end when it comes to a record over 16 KB.
                raise PeerError("it sent a message with no records")
            count += self._unread
            if count > limits.records:
                raise PeerError(f"it is over the limit of {limits.records:,} records")
            for record in reply.records(ANSWER):
                size += len(record.name) + FIELDS.size + len(record.rdata)
                if size > limits.size:
                    raise PeerError(f"it is over the limit of {limits.size:,} bytes")
                self._unread -= 1
                yield record
        raise PeerError("cut short: the closing SOA record is missing")

    def finish(self, first: Record, last: Record) -> None:
        if canonical_rdata(SOA, first.rdata) != canonical_rdata(SOA, last.rdata):
            raise PeerError("the opening and closing SOA records differ")
        if self._unread:
            raise PeerError("records follow the closing SOA record")


def read_transfer(
    replies: Iterable[Message], origin: Name, held: Zone | None, limits: Limits
) -> Received:
    """Raises PeerError, MalformedError or MismatchError."""
    stream = _Stream(replies, limits)
    first = next(stream.records)
    if not _is_soa(first, origin):
        raise PeerError("it does not begin with the zone's SOA record")
    offered = serial_of(first.rdata)
    if held and offered == serial(held):
        return Received(held, None)
    if held and not is_newer(offered, serial(held)):
        raise PeerError(f"it offers serial {offered}, which is not newer than {serial(held)}")
    second = next(stream.records)
    # A primary may answer IXFR with the whole zone (RFC 1995 section 4).
    if held and _is_soa(second, origin) and serial_of(second.rdata) != offered:
        draft = Draft(held)
        draft.apply(_steps(stream, first, second))
        zone = draft.finish()
        return Received(zone, difference(held, zone, draft.touched))
    return Received(_whole(stream, first, second), None)


def _steps(stream: _Stream, first: Record, second: Record) -> Iterator[Record]:
    newest = None  # the serial reached, while additions are being read
    yield second
    for record in stream.records:
        if _is_soa(record, first.name):
            if newest == serial_of(first.rdata):
                stream.finish(first, record)
                return
            newest = serial_of(record.rdata) if newest is None else None
        yield record


def _whole(stream: _Stream, first: Record, second: Record) -> Zone:
    origin = first.name
    # Bytes for each name, since an object for each record would take several times the memory.
    gathered: defaultdict[Name, bytearray] = defaultdict(bytearray)
    for record in chain([second], stream.records):
        check_storable(record, origin)
        name, rtype, ttl, rdata, _ = record
        gathered[name] += _GATHERED.pack(rtype, record.covers, ttl, len(rdata)) + rdata
        if rtype == SOA:
            stream.finish(first, record)
            break
    plain, hashed = [], []
    while gathered:
        name, data = gathered.popitem()
        if not is_within(name, origin):  # ignored, as in a zone file
            continue
        key, node = sort_key(name), to_node(name, _sets(bytes(data)))
        if links := [rrset for rrset in node if NSEC3 in rrset[:2]]:
            hashed.append((key, pack_node(links)))
            node = tuple(rrset for rrset in node if rrset not in links)
        if node:
            plain.append((key, pack_node(node)))
    return Zone.checked(origin, [Run.from_sorted(sorted(plain))], [Run.from_sorted(sorted(hashed))])


def _sets(data: bytes) -> Sets:
    """Duplicates are merged, and a set takes its lowest TTL (RFC 2181 section 5.2)."""
    sets: Sets = {}
    at = 0
    while at < len(data):
        rtype, covers, ttl, length = _GATHERED.unpack_from(data, at)
        at += _GATHERED.size + length
        rdata = data[at - length : at]
        members = sets.setdefault((rtype, covers), Members(ttl))
        members.ttl = min(members.ttl, ttl)
        members.rdatas.setdefault(canonical_rdata(rtype, rdata), rdata)
    return sets
