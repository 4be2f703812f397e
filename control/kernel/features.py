"""What a link's driver can do and is doing: offloads, queues and XDP."""

import ctypes
import fcntl
import os
import socket
import struct
from collections.abc import Collection
from contextlib import suppress
from enum import IntFlag
from pathlib import Path
from typing import NamedTuple

from hairpin.control.kernel import rtnl
from hairpin.control.kernel.topology import Link

_SIOCETHTOOL = 0x8946
_DRIVER, _STRINGS, _GRO, _STRING_COUNT = 0x03, 0x1B, 0x2B, 0x37
_FEATURES, _SET_FEATURES, _CHANNELS = 0x3A, 0x3B, 0x3C
_FEATURE_NAMES, _NAME_BYTES = 4, 32
_CONTROLLER, _GET_FAMILY = 16, 3
_FAMILY_ID, _FAMILY_NAME, _GROUPS, _GROUP_NAME, _GROUP_ID = 1, 2, 7, 1, 2
_GET_DEVICE, _DEVICE_INDEX, _XDP_FEATURES = 1, 1, 3
_ADD_MEMBERSHIP = 1
_SYSFS = Path("/sys/class/net")


class XdpFeature(IntFlag):
    BASIC = 1 << 0
    TRANSMIT = 1 << 2  # on a veth this follows the peer, in whatever namespace
    MULTI_BUFFER = 1 << 5


class Channels(NamedTuple):
    """As `ethtool -l` shows them."""

    max_rx: int
    max_tx: int
    max_other: int
    max_combined: int
    rx: int
    tx: int
    other: int
    combined: int


def offloads(link: Link) -> frozenset[str]:
    """The features that are on, by the kernel's names for them."""
    with suppress(OSError):
        names = _feature_names(link)
        blocks = -(-len(names) // 32)
        reply = _ethtool(link.name, struct.pack("=II", _FEATURES, blocks), 16 * blocks)
        active = [word for (word,) in struct.iter_unpack("=8xI4x", reply[8:])]
        on = (name for at, name in enumerate(names) if active[at // 32] >> at % 32 & 1)
        return frozenset(filter(None, on))  # a retired bit has no name, and may be set
    return frozenset()


def switch_on(link: Link, wanted: Collection[str]) -> None:
    names = _feature_names(link)
    masks = [0] * -(-len(names) // 32)
    for at in map(names.index, wanted):
        masks[at // 32] |= 1 << at % 32
    blocks = b"".join(struct.pack("=II", mask, mask) for mask in masks)
    _ethtool(link.name, struct.pack("=II", _SET_FEATURES, len(masks)) + blocks, 0)


def has_gro(name: str, there: socket.socket) -> bool:
    """Of a link in the socket's namespace."""
    return any(_ethtool(name, rtnl.word(_GRO), 4, there)[4:])


def channels(name: str, there: socket.socket | None = None) -> Channels | None:
    with suppress(OSError):
        return Channels(*struct.unpack("=4x8I", _ethtool(name, rtnl.word(_CHANNELS), 32, there)))
    return None


def driver_of(link: Link) -> str:
    with suppress(OSError):
        return rtnl.text(_ethtool(link.name, rtnl.word(_DRIVER), 192)[4:36])
    return link.kind or "built in"


def virtio_features(link: Link) -> frozenset[int] | None:
    """The bits that a virtio card and its driver agreed on."""
    with suppress(OSError, ValueError):
        folder = _SYSFS / link.name
        # sysfs may be another namespace's.
        if int((folder / "ifindex").read_text()) == link.index and driver_of(link) == "virtio_net":
            bits = (folder / "device/features").read_text()
            return frozenset(at for at, bit in enumerate(bits) if bit == "1")
    return None


def xdp_features(link: Link) -> XdpFeature | None:
    """None before Linux 6.3."""
    with suppress(OSError), rtnl.open_socket(protocol=rtnl.GENERIC) as generic:
        family = rtnl.integer(_family(generic, "netdev")[_FAMILY_ID])
        device = rtnl.attribute(_DEVICE_INDEX, rtnl.word(link.index))
        return XdpFeature(rtnl.integer(_ask(generic, family, _GET_DEVICE, device)[_XDP_FEATURES]))
    return None


def feature_notices() -> socket.socket:
    """It becomes readable when a link's queues, offloads or XDP features change."""
    generic = rtnl.open_socket(protocol=rtnl.GENERIC)
    groups = []
    for family, wanted in (("netdev", "mgmt"), ("ethtool", "monitor")):
        with suppress(OSError):
            for _, each in rtnl.listed(_family(generic, family).get(_GROUPS, b"")):
                group = rtnl.attributes(each)
                if rtnl.text(group[_GROUP_NAME]) == wanted:
                    groups.append(rtnl.integer(group[_GROUP_ID]))
    for number in groups:
        generic.setsockopt(rtnl.SOL_NETLINK, _ADD_MEMBERSHIP, number)
    return generic


def _family(generic: socket.socket, name: str) -> dict[int, bytes]:
    named = rtnl.attribute(_FAMILY_NAME, name.encode() + b"\0")
    return _ask(generic, _CONTROLLER, _GET_FAMILY, named)


def _ask(generic: socket.socket, family: int, command: int, body: bytes) -> dict[int, bytes]:
    return rtnl.attributes(rtnl.get(generic, family, bytes((command, 1, 0, 0)) + body)[4:])


def _feature_names(link: Link) -> list[str]:
    counted = _ethtool(link.name, struct.pack("=I4xQ", _STRING_COUNT, 1 << _FEATURE_NAMES), 4)
    count = rtnl.integer(counted[-4:])
    request = struct.pack("=III", _STRINGS, _FEATURE_NAMES, count)
    names = _ethtool(link.name, request, count * _NAME_BYTES)[len(request) :]
    return [rtnl.text(names[at : at + _NAME_BYTES]) for at in range(0, len(names), _NAME_BYTES)]


def _ethtool(name: str, request: bytes, more: int, there: socket.socket | None = None) -> bytes:
    """The kernel answers in the request's place, and in `more` bytes after it."""
    buffer = ctypes.create_string_buffer(request, len(request) + more)
    with rtnl.open_socket() as here:
        call = struct.pack("16sP16x", os.fsencode(name), ctypes.addressof(buffer))
        fcntl.ioctl(there or here, _SIOCETHTOOL, call)
    return buffer.raw
