"""Runs the native loop that forwards UDP, and takes what it hands over."""

import asyncio
import contextlib
import ctypes
import fcntl
import os
import socket
import threading
from array import array
from collections.abc import AsyncIterator, Iterable, Sequence
from ipaddress import ip_address

from hairpin.compiler.boundary import address_of
from hairpin.suggest import _c
from hairpin.suggest.config import Config
from hairpin.suggest.errors import SuggestError
from hairpin.suggest.forwarder import MAX_IN_FLIGHT, Forwarder
from hairpin.suggest.listeners import bind
from hairpin.suggest.policy import Address, Network

# Past these rates Python gets a sample, so that learning and ranking leave the core to forwarding.
NOTES_PER_SECOND = 2000
FORECASTS_PER_SECOND = 100
_BUFFER_BYTES = 1 << 20
_NOTE_SIZE, _HELD_SIZE = ctypes.sizeof(_c.Note), ctypes.sizeof(_c.Held)
_IP_PKTINFO = 8  # in the socket module only from Python 3.12


def _key(address: Address) -> bytes:
    return (bytes([address.version]) + address.packed).ljust(_c.KEY_SIZE, b"\0")


def _address(key: bytes) -> Address:
    return ip_address(key[1:5] if key[0] == 4 else key[1:])


def _ranges(networks: Iterable[Network]) -> bytes:
    """An array of `Range`. Prefixes either nest or lie apart, so the inner ones are dropped."""
    keys: list[bytes] = []
    for first, _, last in sorted((_key(n[0]), n.prefixlen, _key(n[-1])) for n in networks):
        if not keys or first > keys[-1]:
            keys += first, last
    return b"".join(keys)


class _Desk:
    """Python's ends of the two channels from the loop."""

    def __init__(self, forwarder: Forwarder, notes: int, held: socket.socket) -> None:
        self._forwarder = forwarder
        self._notes = notes
        self._held = held
        self._buffer = memoryview(bytearray(_HELD_SIZE + 2 * 65535))

    def read_notes(self) -> None:
        try:
            data = os.read(self._notes, _BUFFER_BYTES // _NOTE_SIZE * _NOTE_SIZE)
        except BlockingIOError:
            return
        for at in range(0, len(data), _NOTE_SIZE):
            note = _c.Note.from_buffer_copy(data, at)
            name = bytes(note.name)[: note.length].decode()
            if note.news == _c.News.ANSWERED:
                self._forwarder.learn(name, _address(bytes(note.client)), note.reading)
            elif note.news == _c.News.ASKED:
                self._forwarder.forecast(name, _address(bytes(note.client)))
            elif note.error:
                self._forwarder.upstream_failed(OSError(note.error, os.strerror(note.error)))
            else:
                self._forwarder.upstream_answered()

    def answer_held(self) -> None:
        try:
            size = self._held.recv_into(self._buffer)
        except BlockingIOError:
            return
        held = _c.Held.from_buffer_copy(self._buffer)
        split = _HELD_SIZE + held.query_length
        query, reply = bytes(self._buffer[_HELD_SIZE:split]), bytes(self._buffer[split:size])
        reply = self._forwarder.settle_missing(query, reply, _address(bytes(held.client)), held.ttl)
        _c.relay_send(held.to, reply, len(reply))


def _listen(config: Config, stack: contextlib.ExitStack) -> Sequence[int]:
    sockets = [stack.enter_context(bind(where, socket.SOCK_DGRAM)) for where in config.listen]
    for sock in sockets:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        if sock.family == socket.AF_INET:
            sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    return [sock.fileno() for sock in sockets]


def _scope(config: Config) -> int:
    scope: str = getattr(config.upstream.address, "scope_id", None) or "0"
    try:
        return int(scope) if scope.isdecimal() else socket.if_nametoindex(scope)
    except OSError as error:
        raise SuggestError(f"upstream {config.upstream}: no interface is named {scope}") from error


@contextlib.asynccontextmanager
async def relaying(config: Config, forwarder: Forwarder) -> AsyncIterator[None]:
    loop = asyncio.get_running_loop()
    with contextlib.ExitStack() as stack:
        listeners = array("i", _listen(config, stack))
        clients, opted_in = _ranges(config.clients), _ranges(config.opt_in)
        notes_out, notes_in = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        stack.callback(os.close, notes_out)
        stack.callback(os.close, notes_in)
        with contextlib.suppress(PermissionError):  # a smaller pipe only loses notes sooner
            fcntl.fcntl(notes_in, fcntl.F_SETPIPE_SZ, _BUFFER_BYTES)
        ours, theirs = map(stack.enter_context, socket.socketpair(type=socket.SOCK_SEQPACKET))
        ours.setblocking(False)
        # The kernel doubles this, and its default limit allows it.
        theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 200_000)
        setup = _c.RelaySetup(
            listeners=address_of(listeners),
            listener_count=len(listeners),
            clients=address_of(clients),
            client_count=len(clients) // ctypes.sizeof(_c.Range),
            opted_in=address_of(opted_in),
            opted_in_count=len(opted_in) // ctypes.sizeof(_c.Range),
            upstream_port=config.upstream.port,
            upstream_scope=_scope(config),
            timeout_ms=round(config.timeout * 1000),
            max_in_flight=MAX_IN_FLIGHT,
            notes_per_second=NOTES_PER_SECOND,
            forecasts_per_second=FORECASTS_PER_SECOND,
            notes=notes_in,
            held=theirs.fileno(),
        )
        setup.upstream[:] = list(_key(config.upstream.address))
        if (relay := _c.relay_new(setup)) is None:
            raise SuggestError(f"cannot start forwarding: {os.strerror(ctypes.get_errno())}")
        stack.callback(_c.relay_free, relay)

        desk = _Desk(forwarder, notes_out, ours)
        stack.callback(desk.read_notes)  # the last counts are saved too
        for fd, reader in ((notes_out, desk.read_notes), (ours.fileno(), desk.answer_held)):
            loop.add_reader(fd, reader)
            stack.callback(loop.remove_reader, fd)
        thread = threading.Thread(target=_c.relay_run, args=(relay,), name="relay")
        thread.start()
        stack.callback(thread.join)
        stack.callback(ours.shutdown, socket.SHUT_WR)
        yield
