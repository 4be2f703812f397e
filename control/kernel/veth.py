"""Looking at a veth's peer, which drops native XDP's replies unless it has GRO or XDP itself.

The near end has a feature flag that should tell, but it misses changes made while the peer is
down, and Linux 6.1 lacks it. So the peer is asked directly, in whatever namespace it is.
"""

import socket
import struct
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

from hairpin.control.kernel import features, namespaces, rtnl, topology

_RTM_GETNSID, _RTMGRP_LINK = 90, 1
_NETNSA_NSID, _NETNSA_FD = 1, 3


class Peer(NamedTuple):
    takes_xdp_frames: bool
    mtu: int
    channels: features.Channels | None


@dataclass(frozen=True)
class _Window:
    """Sockets in another namespace. They keep it in being."""

    requests: socket.socket
    notices: tuple[socket.socket, ...]


# By the namespace's id as seen from here. They last as long as the process, as its privileges do.
_windows: dict[int, _Window] = {}


def keep_peers_in_sight(interfaces: Iterable[str]) -> None:
    """Call this before dropping CAP_SYS_ADMIN, without which no namespace can be entered."""
    links = topology.read_links()
    for link in filter(None, (topology.named(links, name) for name in interfaces)):
        for each in (link, *topology.slaves(links, link)):
            number = each.peer_namespace
            if each.kind == "veth" and number is not None and number not in _windows:
                with suppress(OSError), _entered(number):
                    notices = rtnl.open_socket(_RTMGRP_LINK), features.feature_notices()
                    _windows[number] = _Window(rtnl.open_socket(), notices)


def peer_notices() -> list[socket.socket]:
    """Each becomes readable when a link changes in a peer's namespace."""
    return [each for window in _windows.values() for each in window.notices]


def peer_of(link: topology.Link) -> Peer | None:
    """None unless the link is a veth whose peer is in sight."""
    if link.kind != "veth":
        return None
    with suppress(OSError), ExitStack() as stack:
        if link.peer_namespace is None:
            there = stack.enter_context(rtnl.open_socket())
        elif window := _windows.get(link.peer_namespace):
            there = window.requests
        else:
            with _entered(link.peer_namespace):
                there = stack.enter_context(rtnl.open_socket())
        peer = topology.read_link(there, link.peer or 0)
        hears = bool(peer.native_xdp) or features.has_gro(peer.name, there)
        return Peer(hears, peer.mtu, features.channels(peer.name, there))
    return None


@contextmanager
def _entered(number: int) -> Iterator[None]:
    with rtnl.open_socket() as here:
        for fd in namespaces.visible():
            reply = rtnl.get(here, _RTM_GETNSID, struct.pack("=4xHHi", 8, _NETNSA_FD, fd))
            if rtnl.integer(rtnl.attributes(reply[4:])[_NETNSA_NSID]) == number:
                with namespaces.entered(fd):
                    yield
                return
    raise FileNotFoundError("the peer's namespace has no name and no process in sight")
