"""The numbers in a SOA record, and serial arithmetic (RFC 1982)."""

import struct
from typing import NamedTuple

_SPACE = 1 << 32


class Timers(NamedTuple):
    refresh: int
    retry: int
    expire: int


def is_newer(serial: int, than: int) -> bool:
    """Serials exactly half the space apart have no order, so neither is newer."""
    return 0 < (serial - than) % _SPACE < _SPACE // 2


def later(serial: int | None, other: int) -> int:
    return serial if serial is not None and is_newer(serial, other) else other


def successor(serial: int) -> int:
    """Zero is skipped (RFC 2136 section 7.11)."""
    return (serial + 1) % _SPACE or 1


def serial_of(soa: bytes) -> int:
    return int.from_bytes(soa[-20:-16])


def with_serial(soa: bytes, serial: int) -> bytes:
    return soa[:-20] + serial.to_bytes(4) + soa[-16:]


def timers_of(soa: bytes) -> Timers:
    return Timers(*struct.unpack("!III", soa[-16:-4]))
