"""Transfers to secondaries (RFC 5936, RFC 1995)."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from hairpin.compiler import _c
from hairpin.compiler.boundary import address_of, for_size
from hairpin.compiler.zone.rrset import IXFR, SOA
from hairpin.compiler.zone.table import Table
from hairpin.control.zones.change import soa_record
from hairpin.control.zones.records import IN
from hairpin.control.zones.serial import is_newer, serial_of
from hairpin.control.zones.state import State

from .message import AA, AUTHORITY, TC, Message, Rcode, Reason, RequestError, reply

_BATCH = 1 << 18  # bytes of messages that are written at a time
_FAILURES = {
    _c.Sent.TOO_LARGE: "the zone has a record too large for any message",
    _c.Sent.MALFORMED: "the journal's history has a malformed record",
}


def _their_serial(request: Message) -> int:
    for record in request.records(AUTHORITY):
        if (record.name, record.rtype, record.rclass) == (request.qname, SOA, IN):
            return serial_of(record.rdata)
    raise RequestError(Rcode.FORMERR, "an IXFR request needs the SOA record that the client holds")


def transfer(
    request: Message, state: State, room: int, over_udp: bool
) -> tuple[str, Iterator[bytes]]:
    """What is sent, in words, and the messages. They all show the one version in `state`."""
    zone = state.zone
    record = soa_record(zone)
    soa, ours = record.to_wire(), serial_of(record.rdata)
    if request.qtype == IXFR:
        theirs = _their_serial(request)
        if theirs == ours or is_newer(theirs, ours):
            return "", _datagram(request, room, [soa])
        if changes := state.changes_since(theirs):
            steps = [soa, *(change.wire for change in changes), soa]
            what = f"IXFR from serial {theirs} to {ours}"
            if over_udp:
                return what, _datagram(request, room, steps, [soa])
            return what, _stream(request, room, steps)
        if over_udp:
            return "", _datagram(request, room, [soa])
    elif over_udp:
        raise RequestError(Rcode.NOTIMP, "AXFR needs TCP", Reason.NOT_SUPPORTED)
    return f"AXFR of serial {ours}", _stream(request, room, [soa, zone.names, zone.hashed, soa])


def _stream(
    request: Message, room: int, parts: Sequence[Table | bytes], batch: int = _BATCH
) -> Iterator[bytes]:
    """Each part is a table, or uncompressed records."""
    tables = {at: part.native() for at, part in enumerate(parts) if isinstance(part, Table)}
    listed, size = (_c.Part * len(parts))(), 0
    for at, part in enumerate(parts):
        if isinstance(part, Table):
            listed[at].table = address_of(tables[at])
            size += part.size
        else:
            listed[at].records, listed[at].size = address_of(part), len(part)
            size += len(part)
    empty = reply(request, AA)
    sending = _c.Sending(address_of(listed), address_of(empty), len(parts), len(empty), room)
    send, out = for_size(_c.send, size), bytes(_c.SEND_ROOM + min(size, batch))
    while True:
        sent, at = send(sending, out, len(out)), 0
        while at < sending.used:
            yield out[at + 2 : (at := at + 2 + (out[at] << 8 | out[at + 1]))]
        if sent in _FAILURES:
            raise RequestError(Rcode.SERVFAIL, _FAILURES[sent])
        if sent == _c.Sent.ALL:
            return


def _datagram(request: Message, room: int, *choices: Sequence[bytes]) -> Iterator[bytes]:
    """The first choice that fits one message. The SOA alone says to use TCP (RFC 1995, 2)."""
    for parts in choices:
        with suppress(RequestError):
            messages = _stream(request, room, parts, batch=0)
            message = next(messages)
            if next(messages, None) is None:
                yield message
                return
    yield reply(request, AA | TC)
