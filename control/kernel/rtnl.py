"""Netlink requests and attributes. pyroute2 is too slow to import, and too large to keep."""

import errno
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

CREATE, EXCLUSIVE, REPLACE = 0x400, 0x200, 0x100
SOL_NETLINK, GENERIC = 270, 16
_MESSAGE = struct.Struct("=IHHII")  # nlmsghdr
_ATTRIBUTE = struct.Struct("=HH")
_ERROR, _DONE = 2, 3
_REQUEST, _ACKNOWLEDGE, _DUMP, _INTERRUPTED = 0x001, 0x004, 0x300, 0x010
_SHORT_ERRORS, _WORDED_ERRORS, _FILTERED_DUMPS = 10, 11, 12
_ERROR_TEXT = 1
_TYPE_BITS = 0x3FFF


def open_socket(groups: int = 0, protocol: int = socket.NETLINK_ROUTE) -> socket.socket:
    route = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
    # Unfiltered, a look at the local routes would also read a router's million others.
    for option in (_SHORT_ERRORS, _WORDED_ERRORS, _FILTERED_DUMPS):
        with suppress(OSError):
            route.setsockopt(SOL_NETLINK, option, 1)
    route.bind((0, groups))
    return route


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def listed(data: bytes) -> Iterator[tuple[int, bytes]]:
    return ((kind & _TYPE_BITS, value) for (kind, *_), value in _split(data, _ATTRIBUTE))


def attributes(data: bytes) -> dict[int, bytes]:
    return dict(listed(data))


def word(number: int) -> bytes:
    return struct.pack("=i", number)


def integer(data: bytes) -> int:
    return int.from_bytes(data, "little", signed=len(data) == 4)


def text(data: bytes) -> str:
    return os.fsdecode(data.partition(b"\0")[0])


def get(route: socket.socket, kind: int, body: bytes) -> bytes:
    return next(_replies(route, kind, 0, body))[1]


def change(route: socket.socket, kind: int, body: bytes, flags: int = 0) -> None:
    list(_replies(route, kind, flags | _ACKNOWLEDGE, body))


def dump(route: socket.socket, kind: int, body: bytes) -> list[bytes]:
    for _ in range(10):
        replies = list(_replies(route, kind, _DUMP, body))
        if not any(flags & _INTERRUPTED for flags, _ in replies):
            return [reply for _, reply in replies]
    raise OSError(errno.EAGAIN, "the interfaces keep changing")


def _replies(
    route: socket.socket, kind: int, flags: int, body: bytes
) -> Iterator[tuple[int, bytes]]:
    route.send(_MESSAGE.pack(_MESSAGE.size + len(body), kind, _REQUEST | flags, 1, 0) + body)
    while True:
        for (reply_kind, reply_flags, *_), reply in _split(route.recv(1 << 16), _MESSAGE):
            if reply_kind == _ERROR and (number := -integer(reply[:4])):
                words = attributes(reply[4 + _MESSAGE.size :]).get(_ERROR_TEXT, b"")
                raise OSError(number, text(words) or os.strerror(number))
            if reply_kind in (_DONE, _ERROR):
                return
            yield reply_flags, reply


def _split(data: bytes, header: struct.Struct) -> Iterator[tuple[list[int], bytes]]:
    """Messages and attributes alike open with a length and a type, and are padded to 4 bytes."""
    at = 0
    while at + header.size <= len(data):
        length, *fields = header.unpack_from(data, at)
        if length < header.size:
            return
        yield fields, data[at + header.size : at + length]
        at += (length + 3) & ~3
