"""Calling the natively built packet path: see native/path.h."""

import ctypes
import mmap
from collections.abc import Sequence
from ctypes import c_uint8, c_uint16, c_uint32, c_uint64, c_void_p
from ipaddress import IPv4Address, IPv6Address

from hairpin.compiler.answers.render import MAX_MESSAGE
from hairpin.compiler.store.layout import Outcome
from hairpin.compiler.store.space import address_of

from . import abi
from .library import address_bytes, library

ANSWER_ADDRESS = ctypes.cast(library().hp_answer, c_void_p).value
WORK_SIZE: int = library().hp_work_size()


class Call(ctypes.Structure):
    _fields_ = (
        ("store", c_void_p),
        ("store_size", c_uint64),
        ("shared", c_void_p),
        ("work", c_void_p),
        ("message", c_void_p),
        ("length", c_uint32),
        ("capacity", c_uint32),
        ("client", c_uint64 * 2),
        ("server", c_uint64 * 2),
        ("client_port", c_uint16),
        ("server_port", c_uint16),
        ("udp_limit", c_uint16),
        ("stream", c_uint8),
        ("traced", c_uint8),
        ("event", c_void_p),
    )


class NativePath:
    """For one thread at a time."""

    def __init__(self, store: mmap.mmap, shared: mmap.mmap) -> None:
        self._shared = shared
        self._work = ctypes.create_string_buffer(WORK_SIZE)
        self._message = ctypes.create_string_buffer(MAX_MESSAGE)
        self._call = Call(
            shared=address_of(shared),
            work=ctypes.addressof(self._work),
            message=ctypes.addressof(self._message),
            capacity=MAX_MESSAGE,
        )
        self.counters = abi.Counters.from_buffer(self._work)
        self.use(store)

    def use(self, store: mmap.mmap) -> None:
        self._store = store
        self._call.store, self._call.store_size = address_of(store), len(store)

    def answer(
        self, message: bytes, client: IPv4Address | IPv6Address, udp_limit: int | None
    ) -> tuple[Outcome, bytes | None]:
        """`udp_limit` is None for TCP. The reply is None unless the outcome is an answer."""
        call = self._call
        self._message.raw = message
        ctypes.memmove(call.client, address_bytes(client), 16)
        call.length, call.stream, call.udp_limit = len(message), udp_limit is None, udp_limit or 0
        outcome = Outcome(library().hp_answer(ctypes.byref(call)))
        if outcome >= Outcome.DROP_RATE_LIMITED:
            return outcome, None
        return outcome, ctypes.string_at(self._message, call.length)


def renew_cookie(
    received: bytes, client: IPv4Address | IPv6Address, secrets: Sequence[bytes], now: int
) -> bytes:
    """The COOKIE option to send back for a well-formed one (RFC 9018)."""
    cookie = ctypes.create_string_buffer(received if len(received) == 24 else received[:8], 24)
    arguments = address_bytes(client), b"".join(secrets), len(secrets), c_uint32(now)
    library().hp_renew_cookie(cookie, *arguments)
    return cookie.raw
