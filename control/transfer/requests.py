"""Transfer requests, NOTIFY, UPDATE and signed queries: who may ask, and what is replied."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv6Address
from typing import NamedTuple, TypeAlias

from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.rrset import AXFR, IXFR, SOA
from hairpin.control.known import Known
from hairpin.control.zones.holding import Holding
from hairpin.control.zones.holdings import CommitError, Holdings
from hairpin.control.zones.records import FIELDS, HEADER_SIZE, IN, MalformedError
from hairpin.control.zones.spec import Address, Grant, Key
from hairpin.control.zones.state import State

from . import expire, outbound, tsig
from .complaints import Complaints
from .message import (
    AA,
    NOTIFY,
    QUERY,
    UPDATE,
    Message,
    Rcode,
    Reason,
    RequestError,
    cookie_query,
    parse,
    refusal,
    reply,
    salvage,
    truncated,
)
from .replays import Replays, Sighting
from .update import apply_update

Answer: TypeAlias = Callable[[bytes, Address, int | None], bytes | None]

_KINDS = {NOTIFY: "NOTIFY", UPDATE: "UPDATE"}
_KINDS_OF_QUERY = {AXFR: "AXFR", IXFR: "IXFR"}

log = logging.getLogger(__name__)


class _Request(NamedTuple):
    message: Message
    client: Address
    key: Key | None  # verified
    sighting: Sighting | None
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
        self.known = Known()
        self._holdings, self._answer, self._wake = holdings, answer, wake
        self._complaints, self._replays = Complaints(), Replays()

    def close(self) -> None:
        self._complaints.end_period()

    def handle(self, wire: bytes, client: Address, udp_limit: int | None) -> Iterable[bytes]:
        """Never blocks. A list is the whole reply; going through anything else may block.

        Only a request that is granted gets that far, so no stranger can tie up a thread.
        """
        if len(wire) < HEADER_SIZE or wire[2] & 0x80:
            return []
        if isinstance(client, IPv6Address):
            client = client.ipv4_mapped or client
        session = sighting = None
        try:
            message = parse(wire)
            if message.tsig_at:
                over_udp = udp_limit is not None
                session, sighting = tsig.accept(message, self.keys, client, over_udp, self._replays)
                self.known.prove(client)
        except MalformedError as error:
            self._complain(message := salvage(wire), client, error, Rcode.FORMERR.name)
            return [reply(message, Rcode.FORMERR)]
        except tsig.RejectedError as error:
            self._complain(message, client, error, error.fault.name)
            with suppress(MalformedError):
                message = self._with_cookie(message, client)
            bare = reply(message, Rcode.NOTAUTH)
            marked = error.marked(bare)
            return [marked if len(marked) <= message.room(udp_limit) else bare]
        room = message.room(udp_limit) - (session.overhead if session else 0)
        key = session.key if session else None
        replies = self._replies(_Request(message, client, key, sighting, udp_limit, room))
        if session is None:
            return replies
        signed = map(session.sign, replies)
        return list(signed) if isinstance(replies, list) else signed

    def _replies(self, request: _Request) -> Iterable[bytes]:
        message = request.message
        try:
            is_transfer = message.opcode == QUERY and message.qtype in (AXFR, IXFR)
            if not is_transfer and message.opcode not in (NOTIFY, UPDATE):
                return self._query(request)
            request = request._replace(message=self._with_cookie(message, request.client))
            if message.opcode == NOTIFY:
                return [self._notify(request)]
            later = self._transfer(request) if is_transfer else self._update(request)
        except (MalformedError, RequestError) as error:
            return [self._refusal(request, error)]
        return self._guarded(request, later)

    def _guarded(self, request: _Request, replies: Iterator[bytes]) -> Iterator[bytes]:
        try:
            yield from replies
        except (MalformedError, RequestError) as error:
            yield self._refusal(request, error)

    def _refusal(self, request: _Request, error: MalformedError | RequestError) -> bytes:
        if isinstance(error, MalformedError):
            error = RequestError(Rcode.FORMERR, str(error))
        self._complain(request.message, request.client, error, error.rcode.name)
        return refusal(request.message, error, request.room)

    def _complain(self, message: Message, client: Address, error: Exception, code: str) -> None:
        kind = _KINDS.get(message.opcode) or _KINDS_OF_QUERY.get(message.qtype, "request")

        def line() -> str:
            zone = f"{to_text(message.qname)}: " if message.question else ""
            return f"{zone}{kind} from {client} turned down: {error}"

        self._complaints.add(f"{kind}s turned down with {code}", line)

    def _with_cookie(self, message: Message, client: Address) -> Message:
        """Its replies get the cookie that an ordinary query would. Raises MalformedError."""
        query = cookie_query(message)
        if not (answer := query and self._answer(query, client, None)):
            return message
        answered = parse(answer)
        if answered.rcode == Rcode.FORMERR:
            raise MalformedError("its cookie has the wrong length")
        return replace(message, reply_options=answered.opt[1 + FIELDS.size :])

    def _holding(self, message: Message, *qtypes: int) -> Holding:
        if message.edns_version:
            raise RequestError(Rcode.BADVERS, "only EDNS version 0 is known")
        if message.qtype not in qtypes:
            raise RequestError(Rcode.FORMERR, "it needs one question, for the zone's SOA")
        holding = self._holdings.by_origin.get(message.qname)
        if holding is None or message.qclass != IN:
            raise RequestError(Rcode.NOTAUTH, "no such zone is served", Reason.NOT_AUTHORITATIVE)
        return holding

    def _query(self, request: _Request) -> list[bytes]:
        limit = None if request.udp_limit is None else max(request.room, HEADER_SIZE)
        if not (answer := self._answer(tsig.unsigned(request.message), request.client, limit)):
            return []
        return [answer if len(answer) <= request.room else truncated(parse(answer))]

    def _transfer(self, request: _Request) -> Iterator[bytes]:
        message, holding = request.message, self._holding(request.message, AXFR, IXFR)
        if not request.is_granted(holding.spec.allow_transfer):
            raise _prohibited("allow_transfer")
        state, over_udp = _live(holding), request.udp_limit is not None
        if expire.is_asked(message):
            options = message.reply_options + expire.option(holding, state)
            message = replace(message, reply_options=options)
        what, messages = outbound.transfer(message, state, request.room, over_udp)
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

    def _update(self, request: _Request) -> Iterator[bytes]:
        holding = self._holding(request.message, SOA)
        if holding.spec.primaries:
            text = "this server is a secondary for the zone; send updates to its primary"
            raise RequestError(Rcode.REFUSED, text, Reason.NOT_SUPPORTED)
        if not request.is_granted(holding.spec.allow_update):
            raise _prohibited("allow_update")
        return self._update_once(holding, request)

    def _update_once(self, holding: Holding, request: _Request) -> Iterator[bytes]:
        """A signed update that comes again gets the same rcode, and has no second effect."""
        sighting = request.sighting
        try:
            with self._holdings.locked(holding):
                if sighting is None or (rcode := sighting.rcode) is None:
                    rcode = self._apply_and_note(holding, request)
        except CommitError as error:
            raise RequestError(Rcode.SERVFAIL, str(error)) from None
        yield reply(request.message, rcode)

    def _apply_and_note(self, holding: Holding, request: _Request) -> int:
        try:
            self._apply(holding, request)
        except RequestError as error:
            if request.sighting and error.rcode != Rcode.SERVFAIL:
                request.sighting.rcode = error.rcode
            raise
        if request.sighting:
            request.sighting.rcode = Rcode.NOERROR
        return Rcode.NOERROR

    def _apply(self, holding: Holding, request: _Request) -> None:
        if holding.frozen:
            raise RequestError(Rcode.REFUSED, "the zone is frozen while its file is edited")
        state = _live(holding)
        if result := apply_update(state.zone, request.message):
            zone, change = result
            self._holdings.commit(holding, state.after(zone, change), change)
            log.info("%s: serial %d by UPDATE from %s", holding.name, zone.serial, request.client)
