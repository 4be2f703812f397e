"""Transfer requests, NOTIFY, UPDATE and signed queries: who may ask, and what is replied."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from ipaddress import IPv6Address
from typing import NamedTuple, TypeAlias

from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.rrset import AXFR, IXFR, SOA
from hairpin.control.zones.holding import Holding
from hairpin.control.zones.holdings import CommitError, Holdings
from hairpin.control.zones.records import HEADER_SIZE, IN, MalformedError
from hairpin.control.zones.spec import Address, Grant, Key
from hairpin.control.zones.state import State

from . import outbound, tsig
from .message import (
    AA,
    HEADER,
    MIN_DATAGRAM,
    NOTIFY,
    QUERY,
    UPDATE,
    Message,
    Rcode,
    Reason,
    RequestError,
    parse,
    refusal,
    reply,
    truncated,
)
from .update import apply_update

Answer: TypeAlias = Callable[[bytes, Address, int | None], bytes | None]

_COMPLAINTS_A_SECOND = 10
_KINDS = {NOTIFY: "NOTIFY", UPDATE: "UPDATE"}
_KINDS_OF_QUERY = {AXFR: "AXFR", IXFR: "IXFR"}

log = logging.getLogger(__name__)


class _Request(NamedTuple):
    message: Message
    client: Address
    key: Key | None  # verified
    udp_limit: int | None
    room: int  # for a reply, before it is signed

    def is_granted(self, grants: Iterable[Grant]) -> bool:
        return any(grant.admits(self.client, self.key) for grant in grants)


def _prohibited(setting: str) -> RequestError:
    return RequestError(Rcode.REFUSED, f"not allowed by {setting}", Reason.PROHIBITED)


def _live(holding: Holding) -> State:
    if state := holding.live:
        return state
    raise RequestError(Rcode.SERVFAIL, "the zone is not loaded, or has expired", Reason.NOT_READY)


class Handler:
    def __init__(
        self, holdings: Holdings, answer: Answer, wake: Callable[[Name, Address], None]
    ) -> None:
        self.keys: Mapping[Name, Key] = {}
        self._holdings, self._answer, self._wake = holdings, answer, wake
        self._second = self._complaints = 0

    def handle(self, wire: bytes, client: Address, udp_limit: int | None) -> Iterator[bytes]:
        if len(wire) < HEADER_SIZE or wire[2] & 0x80:
            return
        if isinstance(client, IPv6Address):
            client = client.ipv4_mapped or client
        message = Message(wire, *HEADER.unpack_from(wire)[:2])  # if no more of it can be read
        try:
            message = parse(wire)
            session = tsig.accept(message, self.keys)
        except MalformedError as error:
            self._complain(message, client, error)
            yield reply(message, Rcode.FORMERR)
            return
        except tsig.RejectedError as error:
            self._complain(message, client, error)
            marked = error.marked(reply(message, Rcode.NOTAUTH))
            yield (
                marked if len(marked) <= message.room(udp_limit) else reply(message, Rcode.NOTAUTH)
            )
            return
        room = message.room(udp_limit) - (session.overhead if session else 0)
        request = _Request(message, client, session.key if session else None, udp_limit, room)
        replies = self._replies(request)
        yield from map(session.sign, replies) if session else replies

    def _replies(self, request: _Request) -> Iterator[bytes]:
        message = request.message
        try:
            try:
                if message.opcode == NOTIFY:
                    yield self._notify(request)
                elif message.opcode == UPDATE:
                    yield self._update(request)
                elif message.opcode == QUERY and message.qtype in (AXFR, IXFR):
                    yield from self._transfer(request)
                else:
                    yield from self._query(request)
            except MalformedError as error:
                raise RequestError(Rcode.FORMERR, str(error)) from None
        except RequestError as error:
            self._complain(message, request.client, error)
            yield refusal(message, error, request.room)

    def _complain(self, message: Message, client: Address, error: Exception) -> None:
        """Anyone can cause these lines, so their rate is capped."""
        now = int(time.monotonic())
        self._complaints = self._complaints + 1 if now == self._second else 1
        self._second = now
        if self._complaints <= _COMPLAINTS_A_SECOND:
            zone = f"{to_text(message.qname)}: " if message.question else ""
            kind = _KINDS.get(message.opcode) or _KINDS_OF_QUERY.get(message.qtype, "request")
            log.warning("%s%s from %s turned down: %s", zone, kind, client, error)

    def _holding(self, message: Message, *qtypes: int) -> Holding:
        if message.edns_version:
            raise RequestError(Rcode.BADVERS, "only EDNS version 0 is known")
        if message.qtype not in qtypes:
            raise RequestError(Rcode.FORMERR, "it needs one question, for the zone's SOA")
        holding = self._holdings.by_origin.get(message.qname)
        if holding is None or message.qclass != IN:
            raise RequestError(Rcode.NOTAUTH, "no such zone is served", Reason.NOT_AUTHORITATIVE)
        return holding

    def _query(self, request: _Request) -> Iterator[bytes]:
        limit = None if request.udp_limit is None else max(request.room, MIN_DATAGRAM)
        if answer := self._answer(tsig.unsigned(request.message), request.client, limit):
            yield answer if len(answer) <= request.room else truncated(parse(answer))

    def _transfer(self, request: _Request) -> Iterator[bytes]:
        holding = self._holding(request.message, AXFR, IXFR)
        if not request.is_granted(holding.spec.allow_transfer):
            raise _prohibited("allow_transfer")
        over_udp = request.udp_limit is not None
        what, messages = outbound.transfer(request.message, _live(holding), request.room, over_udp)
        if what and not over_udp:
            log.info("%s: sending %s to %s", holding.name, what, request.client)
        return messages

    def _notify(self, request: _Request) -> bytes:
        holding = self._holding(request.message, SOA)
        primaries = holding.spec.primaries
        if not primaries:
            raise RequestError(Rcode.NOTAUTH, "this server is not a secondary for the zone")
        from_primary = any(
            remote.is_at(request.client) and remote.key in (None, request.key)
            for remote in primaries
        )
        if not from_primary and not request.is_granted(holding.spec.allow_notify):
            raise _prohibited("allow_notify, nor from a primary with its key")
        self._wake(holding.origin, request.client)
        return reply(request.message, AA)

    def _update(self, request: _Request) -> bytes:
        holding = self._holding(request.message, SOA)
        if holding.spec.primaries:
            text = "this server is a secondary for the zone; send updates to its primary"
            raise RequestError(Rcode.REFUSED, text, Reason.NOT_SUPPORTED)
        if not request.is_granted(holding.spec.allow_update):
            raise _prohibited("allow_update")
        try:
            with self._holdings.locked(holding):
                self._apply(holding, request)
        except CommitError as error:
            raise RequestError(Rcode.SERVFAIL, str(error)) from None
        return reply(request.message, Rcode.NOERROR)

    def _apply(self, holding: Holding, request: _Request) -> None:
        if holding.frozen:
            raise RequestError(Rcode.REFUSED, "the zone is frozen while its file is edited")
        state = _live(holding)
        if result := apply_update(state.zone, request.message):
            zone, change = result
            self._holdings.commit(holding, state.after(zone, change), change)
            log.info("%s: serial %d by UPDATE from %s", holding.name, zone.serial, request.client)
