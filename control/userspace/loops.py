"""The interface of control/userspace/native/, for ctypes. Every call releases the GIL."""

import ctypes
import socket
from ctypes import Structure, c_char_p, c_int, c_uint8, c_uint16, c_uint32, c_uint64, c_void_p
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

from hairpin.bpf.library import address_bytes
from hairpin.control.zones.spec import Address

Words = c_uint64 * 2

_MAPPED = bytes(10) + b"\xff\xff"


class Tally(Structure):
    _fields_ = tuple(
        (name, c_uint64)
        for name in ("overloaded", "unsent", "accepted", "closed", "evicted", "timed_out")
    )


class Setup(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("answer", "shared", "work", "tally")),
        *((name, c_int) for name in ("stop", "handover", "trace")),
    )


class Handover(Structure):
    _fields_ = (
        ("client", Words),
        ("server", Words),
        *((name, c_uint32) for name in ("socket", "scope", "length")),
        *((name, c_uint16) for name in ("client_port", "server_port", "udp_limit")),
        ("traced", c_uint8),
        ("errand", c_uint8),
    )


class Socket(Structure):
    _fields_ = (
        ("address", Words),
        ("fd", c_int),
        ("id", c_uint32),
        ("port", c_uint16),
        ("udp_limit", c_uint16),
        ("wildcard", c_uint8),
    )


class Limit(Structure):
    _fields_ = (("address", Words), ("udp_limit", c_uint16))


class Errand(IntEnum):
    """Why a TCP connection is lent to Python."""

    QUERY = 0
    MORE = 1
    GONE = 2


class Sequel(IntEnum):
    """What follows the bytes that Python gives back."""

    NEXT_QUERY = 0
    MORE = 1
    HANG_UP = 2


def to_words(address: Address) -> "ctypes.Array[c_uint64]":
    return Words.from_buffer_copy(address_bytes(address))


def from_words(words: "ctypes.Array[c_uint64]") -> Address:
    packed = bytes(words)
    return IPv4Address(packed[12:]) if packed.startswith(_MAPPED) else IPv6Address(packed)


def family_of(address: Address) -> socket.AddressFamily:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


def _load() -> ctypes.CDLL:
    library = ctypes.CDLL(str(Path(__file__).parents[1] / "_native.so"), use_errno=True)
    for name, result, *arguments in (
        ("hp_worker_use", None, c_void_p, c_void_p, c_uint64),
        ("hp_worker_wait_idle", None, c_void_p),
        ("hp_udp_new", c_void_p, c_void_p),
        ("hp_udp_run", c_int, c_void_p, c_void_p, c_uint32, c_void_p, c_uint32),
        ("hp_udp_free", None, c_void_p),
        ("hp_tcp_new", c_void_p, c_void_p),
        ("hp_tcp_run", c_int, c_void_p, c_void_p, c_uint32, c_uint32, c_uint32),
        ("hp_tcp_borrow", None, c_void_p, c_uint16, c_void_p, c_void_p),
        ("hp_tcp_give_back", None, c_void_p, c_uint16, c_char_p, c_uint32, c_int),
        ("hp_tcp_free", None, c_void_p),
    ):
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


library = _load()
