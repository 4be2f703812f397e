"""Hairpin's tc filter, and the qdisc that holds it. Every failure is an OSError."""

import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from hairpin.control.kernel import rtnl
from hairpin.control.kernel.libbpf import Program

_HEADER = struct.Struct("=4xiIII")  # tcmsg: interface, handle, parent, and priority with protocol
_NEW_QDISC, _DELETE_QDISC, _NEW_FILTER, _DELETE_FILTER, _GET_FILTER = 36, 37, 44, 45, 46
_KIND, _OPTIONS = 1, 2
_BPF_FD, _BPF_NAME, _BPF_FLAGS, _DIRECT_ACTION = 6, 7, 8, 1
_CLSACT, _INGRESS, _EGRESS = 0xFFFFFFF1, 0xFFFFFFF2, 0xFFFFFFF3
# "HP". Filters with a lower number, such as an operator's drop rules, run first.
_PRIORITY, _HANDLE = 0x4850, 1
_INFO = _PRIORITY << 16 | socket.htons(0x0003)  # for every protocol


class _Filter(NamedTuple):
    info: int
    handle: int
    kind: str
    options: bytes


def filter_label(index: int) -> str | None:
    """The name of the filter that is in Hairpin's place."""
    for each in _filters(index, _INGRESS):
        if (each.info, each.handle, each.kind) == (_INFO, _HANDLE, "bpf"):
            return rtnl.text(rtnl.attributes(each.options).get(_BPF_NAME, b""))
    return None


def earlier_filters(index: int) -> list[str]:
    """The ingress filters that see a packet before Hairpin's does."""
    found = {(each.info >> 16, each.kind) for each in _filters(index, _INGRESS)}
    return [f"{kind} at priority {rank}" for rank, kind in sorted(found) if rank < _PRIORITY]


def set_filter(index: int, program: Program, label: str) -> None:
    """Add Hairpin's filter, or replace it in one step."""
    options = (
        rtnl.attribute(_BPF_FD, rtnl.word(program.fd))
        + rtnl.attribute(_BPF_NAME, label.encode() + b"\0")
        + rtnl.attribute(_BPF_FLAGS, rtnl.word(_DIRECT_ACTION))
    )
    request = _our_filter(index) + rtnl.attribute(_OPTIONS, options)
    _change(_NEW_FILTER, request, rtnl.CREATE | rtnl.REPLACE)


def remove_filter(index: int) -> None:
    _change(_DELETE_FILTER, _our_filter(index))


def add_qdisc(index: int) -> bool:
    """False if a clsact or ingress qdisc was there already; either will hold the filter."""
    try:
        _change(_NEW_QDISC, _clsact(index), rtnl.CREATE | rtnl.EXCLUSIVE)
    except FileExistsError:
        return False
    return True


def remove_qdisc_if_unused(index: int) -> None:
    if not any(_filters(index, _INGRESS)) and not any(_filters(index, _EGRESS)):
        _change(_DELETE_QDISC, _clsact(index))


def _our_filter(index: int) -> bytes:
    return _HEADER.pack(index, _HANDLE, _INGRESS, _INFO) + rtnl.attribute(_KIND, b"bpf\0")


def _clsact(index: int) -> bytes:
    return _HEADER.pack(index, 0xFFFF0000, _CLSACT, 0) + rtnl.attribute(_KIND, b"clsact\0")


def _change(kind: int, request: bytes, flags: int = 0) -> None:
    with rtnl.open_socket() as route:
        rtnl.change(route, kind, request, flags)


def _filters(index: int, parent: int) -> Iterator[_Filter]:
    with rtnl.open_socket() as route:
        bodies = rtnl.dump(route, _GET_FILTER, _HEADER.pack(index, 0, parent, 0))
    for body in bodies:
        _, handle, _, info = _HEADER.unpack_from(body)
        found = rtnl.attributes(body[_HEADER.size :])
        yield _Filter(info, handle, rtnl.text(found.get(_KIND, b"")), found.get(_OPTIONS, b""))
