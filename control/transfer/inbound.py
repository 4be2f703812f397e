"""Transfers from a primary (RFC 5936, RFC 1995). Nothing is used until all of it has come."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from hairpin.compiler.zone.canonical import canonical_rdata
from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.rrset import AXFR, IXFR, SOA
from hairpin.compiler.zone.zone import Zone
from hairpin.control.zones.change import Change, MismatchError, difference, serial, soa_record
from hairpin.control.zones.edit import Edit, Pulse, never
from hairpin.control.zones.records import IN, Record, read_record
from hairpin.control.zones.serial import is_newer, serial_of
from hairpin.control.zones.spec import Remote

from . import expire
from .message import ANSWER, Message, request
from .peer import Connections, Exchange, Limits, PeerError


class Received(NamedTuple):
    zone: Zone
    change: Change | None  # None: the whole zone came, or the version held is no older
    expire: int | None = None  # RFC 7314


def fetch(
    remote: Remote,
    origin: Name,
    held: Zone | None,
    limits: Limits,
    edns: bool,
    pulse: Pulse = never,
    kept: Connections | None = None,
) -> Received:
    """By IXFR if a version is `held`, and otherwise by AXFR. Raises PeerError."""
    if held:
        asked = request(origin, IXFR, authority=soa_record(held).to_wire())
    else:
        asked = request(origin, AXFR)
    exchange = Exchange(remote, expire.asking(asked) if edns else asked, limits)
    try:
        with exchange.over_tcp(kept) as replies:
            first = next(replies)
            received = read_transfer(chain([first], replies), origin, held, limits, pulse)
            return received._replace(expire=expire.told(first))
    except MismatchError as error:
        raise PeerError(str(error)) from None
    except MemoryError:
        pass  # raised below, once the traceback has let go of what was received
    raise PeerError("there is not enough memory to hold it")


def _is_soa(record: Record, origin: Name) -> bool:
    return (record.rtype, record.name, record.rclass) == (SOA, origin, IN)


def _within(limits: Limits, replies: Iterable[Message], pulse: Pulse) -> Iterator[Message]:
    count = 0
    for reply in replies:
        pulse()
        if not (answers := reply.sections[ANSWER][1]):
            # NSD 4.6 sends these without end when it comes to a record over 16 KB.
            raise PeerError("it sent a message with no records")
        if (count := count + answers) > limits.records:
            raise PeerError(f"it is over the limit of {limits.records:,} records")
        yield reply
    raise PeerError("cut short: the closing SOA record is missing")


def read_transfer(
    replies: Iterable[Message],
    origin: Name,
    held: Zone | None,
    limits: Limits,
    pulse: Pulse = never,
) -> Received:
    """Raises PeerError, MalformedError or MismatchError."""
    sections = ((reply.wire, *reply.sections[ANSWER]) for reply in _within(limits, replies, pulse))
    wire, at, left = next(sections)
    first, at = read_record(wire, at)
    if not _is_soa(first, origin):
        raise PeerError("it does not begin with the zone's SOA record")
    offered = serial_of(first.rdata)
    if held and offered == serial(held):
        return Received(held, None)
    if held and not is_newer(offered, serial(held)):
        raise PeerError(f"it offers serial {offered}, which is not newer than {serial(held)}")
    wire, at, left = (wire, at, left - 1) if left > 1 else next(sections)
    second, _ = read_record(wire, at)
    # A primary may answer IXFR with the whole zone (RFC 1995 section 4).
    base = held if _is_soa(second, origin) and serial_of(second.rdata) != offered else None
    with Edit(base or Zone.unavailable(origin), goal=offered) as edit:
        if base is None:
            edit.read(first.to_wire(), 0, 1)
        while True:
            at, left = edit.read(wire, at, left)
            if edit.size > limits.size:
                raise PeerError(f"it is over the limit of {limits.size:,} bytes")
            if left:
                break
            wire, at, left = next(sections)
        last, _ = read_record(wire, at)
        if canonical_rdata(SOA, first.rdata) != canonical_rdata(SOA, last.rdata):
            raise PeerError("the opening and closing SOA records differ")
        if left > 1:
            raise PeerError("records follow the closing SOA record")
        zone = edit.finish(pulse)
    return Received(zone, difference(base, zone) if base else None)
