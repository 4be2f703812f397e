"""Asking another server, over UDP or TCP, with TSIG when it has a key."""

import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Any

from hairpin.compiler.answers.render import MAX_MESSAGE
from hairpin.control.zones.records import MalformedError
from hairpin.control.zones.spec import Address, Remote

from .message import QR, TC, Message, parse, rcode_text
from .tsig import Session, TsigError

_PIECE = 100_000  # bytes; malloc would map more than 128 KiB afresh for each read


@dataclass(frozen=True)
class Limits:
    """On what another server can make this one hold or wait for."""

    records: int = 20_000_000
    size: int = 1 << 30  # with names expanded
    seconds: float = 3600
    silence: float = 30
    connect: float = 5
    datagram: float = 2


class PeerError(Exception):
    """Why an exchange failed, in words that follow the server's address."""


class SilenceError(PeerError):
    """Nothing came back."""


class UnreachableError(SilenceError):
    pass


class RefusalError(PeerError):
    def __init__(self, rcode: int) -> None:
        super().__init__(f"it replied {rcode_text(rcode)}")
        self.rcode = rcode


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except MalformedError as error:
        raise PeerError(f"malformed reply: {error}") from None
    except TsigError as error:
        raise PeerError(str(error)) from None
    except (ConnectionResetError, BrokenPipeError) as error:
        raise PeerError(error.strerror) from None
    except OSError as error:  # a timeout, or word from the network that nobody is there
        raise SilenceError(error.strerror or "no reply in time") from None


def _socket_address(address: Address, port: int, other: Address | None) -> tuple[Any, ...]:
    """A link-local address means nothing without its interface, which either end may name."""
    if not isinstance(address, IPv6Address):
        return str(address), port
    scope = address.scope_id or (other.scope_id if isinstance(other, IPv6Address) else None)
    if scope is None and address.is_link_local:
        raise OSError(0, f"{address} is link-local, so it needs its interface: {address}%eth0")
    try:
        index = int(scope or 0) if (scope or "0").isdecimal() else socket.if_nametoindex(str(scope))
    except OSError:
        raise OSError(0, f"there is no interface named {scope}") from None
    return str(IPv6Address(address.packed)), port, 0, index


class Connections:
    """TCP connections to one server that have just carried a transfer (RFC 5936 section 4.1.1).

    `on_idle` hears when one is kept, and should have `close` called a moment later.
    """

    def __init__(self, on_idle: Callable[[], None]) -> None:
        self.are_useful = True  # until the server turns out to ignore a second request
        self._idle: list[socket.socket] = []
        self._on_idle = on_idle

    def take(self) -> socket.socket | None:
        with suppress(IndexError):
            return self._idle.pop()
        return None

    def keep(self, sock: socket.socket) -> None:
        self._idle.append(sock)
        self._on_idle()

    def close(self) -> None:
        while sock := self.take():
            sock.close()


class Exchange:
    """One request, and the checks on each reply to it. Everything raises PeerError."""

    def __init__(self, remote: Remote, request: bytes, limits: Limits) -> None:
        self._remote, self._limits = remote, limits
        self._request = parse(request)
        self._is_drained = False
        self._session = Session(remote.key) if remote.key else None
        self._wire = self._session.sign(request) if self._session else request

    def _connect(self, kind: socket.SocketKind) -> socket.socket:
        address, source = self._remote.address, self._remote.source
        sock = socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6, kind)
        try:
            sock.settimeout(self._limits.connect)
            if source:
                sock.bind(_socket_address(source, 0, address))
            sock.connect(_socket_address(address, self._remote.port, source))
        except OSError as error:
            sock.close()
            what = f"cannot connect from {source}" if source else "cannot connect"
            raise UnreachableError(f"{what}: {error.strerror or 'timed out'}") from None
        return sock

    def _matches(self, reply: Message) -> bool:
        asked = self._request
        if (reply.ident, reply.opcode, reply.flags & QR) != (asked.ident, asked.opcode, QR):
            return False
        return not reply.question or (reply.qname, reply.qtype) == (asked.qname, asked.qtype)

    def _checked(self, reply: Message) -> Message:
        # An unsigned error is no proof of anything, but its rcode is the best clue to the cause.
        if self._session and (reply.tsig_at or not reply.rcode):
            self._session.check_reply(reply)
        if reply.rcode:
            raise RefusalError(reply.rcode)
        if reply.flags & TC:
            raise PeerError("its reply is truncated")
        return reply

    def over_udp(self) -> Message:
        deadline = time.monotonic() + self._limits.datagram
        with _explained(), self._connect(socket.SOCK_DGRAM) as sock:
            sock.send(self._wire)
            while (left := deadline - time.monotonic()) > 0:
                sock.settimeout(left)
                reply = None
                with suppress(MalformedError):
                    reply = parse(sock.recv(MAX_MESSAGE))
                if reply and self._matches(reply):
                    return self._checked(reply)
            raise TimeoutError

    @contextmanager
    def over_tcp(self, kept: Connections | None = None) -> Iterator[Iterator[Message]]:
        """Read as many replies as are due. Leaving checks that the last one was signed."""
        deadline = time.monotonic() + self._limits.seconds
        with _explained():
            sock, data = (kept and self._reuse(kept)) or (self._connect(socket.SOCK_STREAM), b"")
            try:
                if not data:
                    sock.sendall(len(self._wire).to_bytes(2) + self._wire)
                yield self._replies(sock, data, deadline)
                if self._session and self._session.unverified:
                    raise PeerError("its last message is not signed")
            except BaseException:
                sock.close()
                raise
        if kept and kept.are_useful and self._is_drained:
            kept.keep(sock)
        else:
            sock.close()

    def _reuse(self, kept: Connections) -> tuple[socket.socket, bytes] | None:
        """With the start of the reply. The server may have hung up, or be sending an older one."""
        if (sock := kept.take()) is None:
            return None
        try:
            if sock.gettimeout() != self._limits.connect:
                sock.settimeout(self._limits.connect)
            sock.sendall(len(self._wire).to_bytes(2) + self._wire)
            if (data := sock.recv(_PIECE))[2:4] == self._wire[:2]:
                return sock, data
        except TimeoutError:
            kept.are_useful = False
        except OSError:
            pass
        sock.close()
        return None

    def _replies(self, sock: socket.socket, data: bytes, deadline: float) -> Iterator[Message]:
        at = 0
        while True:
            while (end := at + 2 + int.from_bytes(data[at : at + 2])) > len(data):
                data, at = data[at:] + self._read(sock, deadline), 0
            reply, at = parse(data[at + 2 : end]), end
            self._is_drained = at == len(data)
            if not self._matches(reply):
                raise PeerError("it sent a message that does not match the request")
            yield self._checked(reply)

    def _read(self, sock: socket.socket, deadline: float) -> bytes:
        while (left := deadline - time.monotonic()) > 0:
            sock.settimeout(min(left, self._limits.silence))
            try:
                if piece := sock.recv(_PIECE):
                    return piece
                raise PeerError("cut short: it closed the connection before the end")
            except TimeoutError:
                if left > self._limits.silence:
                    raise SilenceError(f"it sent nothing for {self._limits.silence:g} s") from None
        raise PeerError(f"it took longer than the limit of {self._limits.seconds:g} s")
