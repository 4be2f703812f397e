"""The listening sockets."""

import errno
import itertools
import socket
from collections.abc import Collection
from contextlib import ExitStack
from ipaddress import IPv6Address
from typing import Self

from hairpin.control._c import Handover
from hairpin.control.config.model import Endpoint
from hairpin.control.kernel.separation import bind, enlarge_buffer

from .loops import family_of, from_words

# Linux's numbers for options that the socket module does not name.
_IP_PKTINFO, _IP_MTU_DISCOVER, _IP_FREEBIND, _IPV6_MTU_DISCOVER = 8, 10, 15, 23
_PMTUDISC_OMIT = 5

_UDP_BUFFER = 2 << 20
_UNSENT_BYTES = 128 << 10  # what the kernel queues for a TCP peer that does not read
_ADVICE = {
    errno.EACCES: "a port below 1024 needs root or CAP_NET_BIND_SERVICE; try a higher port",
    errno.EADDRINUSE: "another program has that port; `ss -lntup` names it",
    errno.EAFNOSUPPORT: "this machine has no IPv6",
}


class ListenError(Exception):
    def __init__(self, endpoint: Endpoint, error: OSError) -> None:
        cause = _ADVICE.get(error.errno or 0, error.strerror or str(error))
        super().__init__(f"cannot listen on {endpoint}: {cause}")


def _bind(sock: socket.socket, endpoint: Endpoint) -> None:
    address, port = endpoint
    sock.setblocking(False)
    # The address may come later, as with VRRP, or still be in duplicate detection.
    sock.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
    if isinstance(address, IPv6Address):
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        zone = address.scope_id or "0"
        scope = int(zone) if zone.isdigit() else socket.if_nametoindex(zone)
        bind(sock, str(IPv6Address(address.packed)), port, scope)
    else:
        bind(sock, str(address), port)


def _listen_tcp(sock: socket.socket, endpoint: Endpoint) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
    _bind(sock, endpoint)
    sock.listen(socket.SOMAXCONN)


def _listen_udp(sock: socket.socket, endpoint: Endpoint) -> None:
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        enlarge_buffer(sock, option, _UDP_BUFFER)
    if endpoint.address.version == 4:
        level, discover, destination = socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PKTINFO
    else:
        level, discover = socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER
        destination = socket.IPV6_RECVPKTINFO
    # Forged ICMP must not make us fragment replies, which would let an attacker splice them.
    sock.setsockopt(level, discover, _PMTUDISC_OMIT)
    sock.setsockopt(level, destination, endpoint.address.is_unspecified)
    _bind(sock, endpoint)


class Port:
    """One endpoint's sockets: one for TCP, and one for UDP per worker."""

    _ids = itertools.count(1)

    def __init__(self, endpoint: Endpoint, workers: int) -> None:
        self.id = next(self._ids)
        self.endpoint = endpoint
        self.udp: list[socket.socket] = []
        family = family_of(endpoint.address)
        try:
            with ExitStack() as stack:
                # TCP first: it is not shared, so a second server on the port fails here.
                self.tcp = stack.enter_context(socket.socket(family, socket.SOCK_STREAM))
                _listen_tcp(self.tcp, endpoint)
                for _ in range(workers):
                    sock = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, workers > 1)
                    _listen_udp(sock, endpoint)
                    self.udp.append(sock)
                self.close = stack.pop_all().close
        except OSError as error:
            raise ListenError(endpoint, error) from None

    def reply(self, query: Handover, message: bytes) -> None:
        """Send from the address that was asked. Raises OSError."""
        client, server = str(from_words(query.client)), from_words(query.server).packed
        if len(server) == 4:
            source = (socket.IPPROTO_IP, _IP_PKTINFO, bytes(4) + server + bytes(4))
            self.udp[0].sendmsg([message], [source], 0, (client, query.client_port))
        else:
            source = (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, server + bytes(4))
            self.udp[0].sendmsg([message], [source], 0, (client, query.client_port, 0, query.scope))


class Ports:
    """Every open port, by id. Ids are never reused, so a late reply cannot take a wrong socket."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.by_id: dict[int, Port] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.open_only(())

    @property
    def endpoints(self) -> list[Endpoint]:
        return [port.endpoint for port in list(self.by_id.values())]

    def open_only(self, wanted: Collection[Endpoint]) -> list[str]:
        """Returns the errors."""
        # Closing comes first, since a wildcard and a single address cannot share a port.
        for port in list(self.by_id.values()):
            if port.endpoint not in wanted:
                self.by_id.pop(port.id).close()
        errors, present = [], set(self.endpoints)
        for endpoint in wanted:
            if endpoint not in present:
                try:
                    port = Port(endpoint, self.workers)
                    self.by_id[port.id] = port
                except ListenError as error:
                    errors.append(str(error))
        return errors
