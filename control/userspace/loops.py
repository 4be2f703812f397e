"""Addresses in the form that the C loops take."""

import ctypes
import socket
from ctypes import c_uint64
from ipaddress import IPv4Address, IPv6Address

from hairpin.bpf.library import address_bytes
from hairpin.control.zones.spec import Address

Words = c_uint64 * 2

_MAPPED = bytes(10) + b"\xff\xff"


def to_words(address: Address) -> "ctypes.Array[c_uint64]":
    return Words.from_buffer_copy(address_bytes(address))


def from_words(words: "ctypes.Array[c_uint64]") -> Address:
    packed = bytes(words)
    return IPv4Address(packed[12:]) if packed.startswith(_MAPPED) else IPv6Address(packed)


def family_of(address: Address) -> socket.AddressFamily:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6
