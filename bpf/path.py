"""Calling the natively built packet path: see native/path_api.h."""

import ctypes
import mmap
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address

from hairpin.compiler.answers.render import MAX_MESSAGE
from hairpin.compiler.boundary import address_of, code_address
from hairpin.compiler.store.layout import Outcome

from . import _c
from .library import address_bytes

ANSWER_ADDRESS = code_address(_c.answer)
WORK_SIZE = _c.work_size()


class NativePath:
    """For one thread at a time."""

    def __init__(self, store: mmap.mmap, shared: mmap.mmap) -> None:
        self._shared = shared
        self._work = ctypes.create_string_buffer(WORK_SIZE)
        self._message = ctypes.create_string_buffer(MAX_MESSAGE)
        self._call = _c.Call(
            shared=address_of(shared),
            work=ctypes.addressof(self._work),
            message=ctypes.addressof(self._message),
            capacity=MAX_MESSAGE,
        )
        self.counters = _c.Counters.from_buffer(self._work)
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
        outcome = Outcome(_c.answer(call))
        if outcome >= Outcome.DROP_RATE_LIMITED:
            return outcome, None
        return outcome, ctypes.string_at(self._message, call.length)


def renew_cookie(
    received: bytes, client: IPv4Address | IPv6Address, secrets: Sequence[bytes], now: int
) -> bytes:
    """The COOKIE option to send back for a well-formed one (RFC 9018)."""
    cookie = ctypes.create_string_buffer(received if len(received) == 24 else received[:8], 24)
    _c.renew_cookie(cookie, address_bytes(client), b"".join(secrets), len(secrets), now)
    return cookie.raw
