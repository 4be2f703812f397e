"""An interface's addresses, and a thread that notices when they or the links change."""

import ctypes
import errno
import logging
import os
import select
import socket
import struct
import threading
from collections.abc import Callable
from contextlib import ExitStack
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Self

from hairpin.control.kernel import features, rtnl, topology
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.veth import peer_notices

_log = logging.getLogger(__name__)

_ADDRESS = struct.Struct("=BBBBI")  # ifaddrmsg
_RTM_GETADDR = 22
_IFA_ADDRESS, _IFA_LOCAL, _IFA_F_DADFAILED = 1, 2, 0x08
_GROUPS = 0x1 | 0x8 | 0x10 | 0x100  # links, tc, IPv4 and IPv6 addresses
_ROUTE_GROUPS, _SO_ATTACH_FILTER = 0x40 | 0x400, 26
# A socket filter that keeps messages whose rtm_table is the local one: a router has many others.
_ONLY_LOCAL_ROUTES = ((0x30, 0, 0, 20), (0x15, 0, 1, 255), (0x06, 0, 0, 1 << 16), (0x06, 0, 0, 0))
_SETTLING_SECONDS = 0.05


def interface_index(name: str) -> int:
    links = topology.read_links()
    if link := topology.named(links, name):
        return link.index
    known = ", ".join(each.name for each in links.values())
    raise DatapathError(f"there is no interface named {name} (here: {known})")


def interface_addresses(name: str) -> list[IPv4Address | IPv6Address]:
    return all_addresses().get(interface_index(name), [])


def all_addresses() -> dict[int, list[IPv4Address | IPv6Address]]:
    """By interface index, which is also the `scope_id` of an IPv6 link-local address."""
    with rtnl.open_socket() as route:
        bodies = rtnl.dump(route, _RTM_GETADDR, bytes(_ADDRESS.size))
    found: dict[int, dict[IPv4Address | IPv6Address, None]] = {}
    for body in bodies:
        family, _, flags, _, index = _ADDRESS.unpack_from(body)
        if family in (socket.AF_INET, socket.AF_INET6) and not flags & _IFA_F_DADFAILED:
            attributes = rtnl.attributes(body[_ADDRESS.size :])
            # On a point-to-point link, IFA_ADDRESS is the far end.
            address = ip_address(attributes.get(_IFA_LOCAL) or attributes[_IFA_ADDRESS])
            if address.version == 6 and address.is_link_local:
                address = IPv6Address(f"{address}%{index}")
            found.setdefault(index, {})[address] = None
    return {index: list(addresses) for index, addresses in found.items()}


class LinkWatcher:
    """Calls `on_change`, in a thread of its own, after each burst of link or address changes.

    It also calls it once at the start, for whatever changed before it was listening.
    """

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._thread = threading.Thread(target=self._watch, name="links", daemon=True)
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._sources = (
                stack.enter_context(rtnl.open_socket(_GROUPS)),
                stack.enter_context(_local_route_notices()),
                stack.enter_context(features.feature_notices()),
                *peer_notices(),
            )
            self._wake = os.eventfd(0)
            stack.callback(os.close, self._wake)
            self._thread.start()
            self._owned = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        os.eventfd_write(self._wake, 1)
        self._thread.join()
        self._owned.close()

    def _watch(self) -> None:
        events = select.poll()
        events.register(self._wake, select.POLLIN)
        for source in self._sources:
            events.register(source, select.POLLIN)
        while not self._stopping.wait(_SETTLING_SECONDS):
            for source in self._sources:
                _drain(source)
            try:
                self._on_change()
            except Exception as error:
                _log.warning("cannot follow a change in the interfaces: %s", error)
            events.poll()


def _local_route_notices() -> socket.socket:
    steps = b"".join(struct.pack("=HBBI", *step) for step in _ONLY_LOCAL_ROUTES)
    code = ctypes.create_string_buffer(steps)
    program = struct.pack("HP", len(_ONLY_LOCAL_ROUTES), ctypes.addressof(code))
    notices = rtnl.open_socket(_ROUTE_GROUPS)
    notices.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
    return notices


def _drain(source: socket.socket) -> None:
    while True:
        try:
            source.recv(1, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return
        except OSError as error:
            # Lost notices do no harm, since everything is read afresh.
            if error.errno != errno.ENOBUFS:
                raise
