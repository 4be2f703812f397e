"""The clients whose datagrams get queues of their own: primaries, and those who showed a key."""

import ctypes
import secrets
import threading
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address

from hairpin.bpf.library import address_bytes
from hairpin.control import _c

MAX_PROVEN = 4096


class Known:
    """The socket loops read `native` without a lock. Being known grants nothing but a queue."""

    def __init__(self) -> None:
        self.native = _c.Known(seed=secrets.randbits(64))
        self._listed: set[int] = set()
        self._proven: dict[int, None] = {}  # the latest last
        self._lock = threading.Lock()

    def _bit(self, address: IPv4Address | IPv6Address) -> int:
        return _c.known_bit(self.native, address_bytes(address))

    def configure(self, addresses: Iterable[IPv4Address | IPv6Address], replace: bool) -> None:
        listed = set(map(self._bit, addresses))
        with self._lock:
            self._listed = listed if replace else self._listed | listed
            self._rewrite()

    def prove(self, address: IPv4Address | IPv6Address) -> None:
        bit = self._bit(address)
        with self._lock:
            self._proven.pop(bit, None)
            self._proven[bit] = None
            self.native.bits[bit >> 3] |= 1 << bit % 8
            if len(self._proven) > MAX_PROVEN:
                self._proven = dict.fromkeys(list(self._proven)[MAX_PROVEN // 4 :])
                self._rewrite()

    def _rewrite(self) -> None:
        """A bit that stays set is never clear meanwhile."""
        bits = (ctypes.c_uint8 * _c.KNOWN_BYTES)()
        for bit in (*self._listed, *self._proven):
            bits[bit >> 3] |= 1 << bit % 8
        self.native.bits = bits
