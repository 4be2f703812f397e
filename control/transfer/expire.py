"""The EDNS EXPIRE option (RFC 7314): how long the sender's copy of a zone has left."""

import math
import struct
import time

from hairpin.compiler.zone.rrset import OPT, SOA
from hairpin.control.zones.holding import Holding
from hairpin.control.zones.holdings import Holdings
from hairpin.control.zones.records import FIELDS, MalformedError
from hairpin.control.zones.state import State

from .message import ANSWER, Message, parse

_EXPIRE = 9
_OPTION = struct.Struct("!HH")
_UDP_SIZE = 1232


def asking(request: bytes) -> bytes:
    """The request, which has no additional records, with an OPT record that asks."""
    opt = b"\0" + FIELDS.pack(OPT, _UDP_SIZE, 0, _OPTION.size) + _OPTION.pack(_EXPIRE, 0)
    return request[:10] + b"\0\1" + request[12:] + opt


def is_asked(request: Message) -> bool:
    return request.option(_EXPIRE) is not None


def told(reply: Message) -> int | None:
    data = reply.option(_EXPIRE)
    return int.from_bytes(data) if data and len(data) == 4 else None


def answered(query: bytes, reply: bytes, udp_limit: int | None, holdings: Holdings) -> bytes:
    """The reply, with the option if the query asks for it and for a zone's SOA (section 3)."""
    if _OPTION.pack(_EXPIRE, 0) not in query:
        return reply
    try:
        asked, answer = parse(query), parse(reply)
    except MalformedError:
        return reply
    holding = holdings.by_origin.get(asked.qname) if asked.qtype == SOA else None
    has_soa = answer.sections[ANSWER] and answer.opt and reply.endswith(answer.opt)
    if not (holding and (state := holding.live) and has_soa and is_asked(asked)):
        return reply
    options = answer.opt[1 + FIELDS.size :] + option(holding, state)
    longer = reply[: -len(answer.opt)] + answer.opt[: FIELDS.size - 1]
    longer += len(options).to_bytes(2) + options
    return longer if len(longer) <= asked.room(udp_limit) else reply


def option(holding: Holding, state: State) -> bytes:
    """Rounded down, so that two secondaries cannot keep each other alive."""
    left = min(state.timers.expire, holding.expires_at - time.time())
    return _OPTION.pack(_EXPIRE, 4) + max(math.floor(left), 0).to_bytes(4)
