"""Transfers to secondaries (RFC 5936, RFC 1995)."""

from collections.abc import Iterable, Iterator
from itertools import chain

from hairpin.compiler.zone.rrset import IXFR, SOA
from hairpin.control.zones.change import serial, soa_record
from hairpin.control.zones.records import IN
from hairpin.control.zones.serial import is_newer, serial_of
from hairpin.control.zones.state import State

from .fragments import Fragment, FragmentCache, assemble, compress
from .message import AA, AUTHORITY, TC, Message, Rcode, Reason, RequestError, reply


def _their_serial(request: Message) -> int:
    for record in request.records(AUTHORITY):
        if (record.name, record.rtype, record.rclass) == (request.qname, SOA, IN):
            return serial_of(record.rdata)
    raise RequestError(Rcode.FORMERR, "an IXFR request needs the SOA record that the client holds")


def _messages(request: Message, fragments: Iterable[Fragment]) -> Iterator[bytes]:
    for body, records in assemble(request.qname, fragments):
        yield reply(request, AA, body, records)


def transfer(
    request: Message, state: State, cache: FragmentCache, room: int, over_udp: bool
) -> tuple[str, Iterator[bytes]]:
    """What is sent, in words, and the messages. They all show the one version in `state`."""
    zone, ours = state.zone, serial(state.zone)
    soa = soa_record(zone)
    frame = list(compress(zone.origin, [soa]))
    if request.qtype == IXFR:
        theirs = _their_serial(request)
        if theirs == ours or is_newer(theirs, ours):
            return "", _datagram(request, frame, frame, room)
        if changes := state.changes_since(theirs):
            records = chain.from_iterable(change.records() for change in changes)
            steps = chain(frame, compress(zone.origin, records), frame)
            what = f"IXFR from serial {theirs} to {ours}"
            if over_udp:
                return what, _datagram(request, steps, frame, room)
            return what, _stream(request, steps, room)
        if over_udp:
            return "", _datagram(request, frame, frame, room)
    elif over_udp:
        raise RequestError(Rcode.NOTIMP, "AXFR needs TCP", Reason.NOT_SUPPORTED)
    whole = chain(frame, cache.fragments(zone), frame)
    return f"AXFR of serial {ours}", _stream(request, whole, room)


def _stream(request: Message, fragments: Iterable[Fragment], room: int) -> Iterator[bytes]:
    for message in _messages(request, fragments):
        if len(message) > room:
            raise RequestError(Rcode.SERVFAIL, "the zone has a record too large for any message")
        yield message


def _datagram(
    request: Message, fragments: Iterable[Fragment], soa: list[Fragment], room: int
) -> Iterator[bytes]:
    """All in one message or else the SOA alone, which says to use TCP (RFC 1995 section 2)."""
    for choice in fragments, soa:
        messages = _messages(request, choice)
        message = next(messages)
        if len(message) <= room and next(messages, None) is None:
            yield message
            return
    yield reply(request, AA | TC)
