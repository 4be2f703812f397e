"""The EDNS EXPIRE option (RFC 7314): how long the sender's copy of a zone has left."""

import math
import struct
import time

from hairpin.compiler.zone.rrset import OPT
from hairpin.control.zones.holding import Holding
from hairpin.control.zones.records import FIELDS
from hairpin.control.zones.state import State

from .message import Message

_EXPIRE = 9
_OPTION = struct.Struct("!HH")
_UDP_SIZE = 1232


def asking(request: bytes) -> bytes:
    """The request, which has no additional records, with an OPT record that asks."""
    opt = b"\0" + FIELDS.pack(OPT, _UDP_SIZE, 0, _OPTION.size) + _OPTION.pack(_EXPIRE, 0)
    return request[:10] + b"\0\1" + request[12:] + opt


def _find(message: Message) -> bytes | None:
    opt, at = message.opt, 1 + FIELDS.size
    while at + _OPTION.size <= len(opt):
        code, size = _OPTION.unpack_from(opt, at)
        at += _OPTION.size + size
        if code == _EXPIRE and at <= len(opt):
            return opt[at - size : at]
    return None


def is_asked(request: Message) -> bool:
    return _find(request) is not None


def told(reply: Message) -> int | None:
    data = _find(reply)
    return int.from_bytes(data) if data and len(data) == 4 else None


def option(holding: Holding, state: State) -> bytes:
    """Rounded down, so that two secondaries cannot keep each other alive."""
    left = min(state.timers.expire, holding.expires_at - time.time())
    return _OPTION.pack(_EXPIRE, 4) + max(math.floor(left), 0).to_bytes(4)
