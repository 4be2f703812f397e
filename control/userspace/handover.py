"""Python's ends of the two hand-overs from the C loops."""

import ctypes
import os
import select
import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

from hairpin.compiler.answers.render import MAX_MESSAGE
from hairpin.compiler.zone.name import end_of, fold
from hairpin.control import _c, counts
from hairpin.control._c import Errand, Handover, Sequel
from hairpin.control.kernel.separation import enlarge_buffer

from .crew import Crew
from .fallback import Abandoned, Fallback
from .sockets import Ports

_QUEUE_BYTES = 512 << 10  # for each lane: over a thousand ordinary queries
_DATAGRAMS_A_ZONE, _DATAGRAMS_IN_ALL = 256, 2048  # granted, and waiting for a thread
_UPDATE = 5
_BATCH_BYTES = 112 << 10  # malloc would map more than 128 KiB afresh for each


def _line_of(granted: bytes) -> bytes:
    """Its opcode and its zone."""
    return bytes([granted[2] >> 3]) + fold(granted[12 : end_of(granted, 12)])


class _Receiver:
    """A thread that takes each hand-over, and a crew for those that may block."""

    def __init__(self, fallback: Fallback, receive: Callable[[], None]) -> None:
        self._fallback = fallback
        self._crew = Crew()
        self._thread = threading.Thread(target=receive, name="fallback", daemon=True)
        self._thread.start()

    def _join(self) -> None:
        self._thread.join()
        self._crew.close()


class Datagrams(_Receiver):
    """Takes one datagram from each lane in turn; native/loops_api.h says why there are lanes."""

    def __init__(self, fallback: Fallback, ports: Ports) -> None:
        self._ports = ports
        pairs = [socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET) for _ in range(_c.LANES)]
        self._inlets = [inlet for inlet, _ in pairs]
        self._lanes = {outlet.fileno(): outlet for _, outlet in pairs}
        for inlet in self._inlets:
            enlarge_buffer(inlet, socket.SO_SNDBUF, _QUEUE_BYTES)
        self.fds = [inlet.fileno() for inlet in self._inlets]
        super().__init__(fallback, self._receive)

    def close(self) -> None:
        for inlet in self._inlets:
            inlet.close()
        self._join()
        for outlet in self._lanes.values():
            outlet.close()

    def _receive(self) -> None:
        size, poll = ctypes.sizeof(Handover), select.poll()
        for fd in self._lanes:
            poll.register(fd, select.POLLIN)
        while True:
            for fd, events in poll.poll():
                if events & select.POLLHUP:
                    return
                packet = self._lanes[fd].recv(size + MAX_MESSAGE)
                with suppress(Abandoned):
                    self._dispatch(Handover.from_buffer_copy(packet), packet[size:])

    def _dispatch(self, query: Handover, message: bytes) -> None:
        replies = self._fallback.replies(query, message)
        if isinstance(replies, list):
            self._send(query, replies)
            return
        crew, line = self._crew, _line_of(message)
        if crew.waiting < _DATAGRAMS_IN_ALL and crew.length_of(line) < _DATAGRAMS_A_ZONE:
            crew.run_in_line(line, partial(self._send, query, replies))
        else:
            self._fallback.record(query, message, counts.DROP_OVERLOADED, None)

    def _send(self, query: Handover, replies: Iterable[bytes]) -> None:
        with suppress(Abandoned, OSError):
            for reply in replies:
                if port := self._ports.by_id.get(query.socket):
                    port.reply(query, reply)


class Streams(_Receiver):
    """Serves the connections that the TCP loop lends; native/tcp.c has the rules."""

    def __init__(self, fallback: Fallback) -> None:
        self._outlet, self.fd = os.pipe()
        self._unfinished: dict[int, Iterator[bytes]] = {}
        self.loop: _c.Worker | None = None  # the C object, which needs `fd` to be made
        super().__init__(fallback, self._receive)

    def close(self) -> None:
        os.close(self.fd)
        self._join()
        os.close(self._outlet)

    def _receive(self) -> None:
        buffer = ctypes.create_string_buffer(MAX_MESSAGE)
        while slots := os.read(self._outlet, 512):
            for slot in memoryview(slots).cast("H"):
                query = Handover()
                _c.tcp_borrow(self.loop, slot, query, buffer)
                self._dispatch(slot, query, ctypes.string_at(buffer, query.length))

    def _dispatch(self, slot: int, query: Handover, message: bytes) -> None:
        if query.errand == Errand.MORE:
            self._crew.run(partial(self._send_batch, slot, self._unfinished.pop(slot)))
            return
        if query.errand == Errand.GONE:
            del self._unfinished[slot]
        elif query.errand == Errand.EVICTED:
            self._fallback.record(query, message, counts.DROP_OVERLOADED, None)
        else:
            with suppress(Abandoned):
                if isinstance(replies := self._fallback.replies(query, message), list):
                    self._send_batch(slot, iter(replies))
                elif (line := _line_of(message))[0] == _UPDATE:
                    self._crew.run_in_line(line, partial(self._send_batch, slot, replies))
                else:
                    self._crew.run(partial(self._send_batch, slot, replies))
                return
        _c.tcp_give_back(self.loop, slot, b"", 0, Sequel.HANG_UP)

    def _send_batch(self, slot: int, replies: Iterator[bytes]) -> None:
        parts: list[bytes] = []
        size, sequel = 0, Sequel.NEXT_QUERY
        try:
            for reply in replies:
                parts += len(reply).to_bytes(2), reply
                if (size := size + 2 + len(reply)) >= _BATCH_BYTES:
                    self._unfinished[slot], sequel = replies, Sequel.MORE
                    break
        except Abandoned:
            sequel = Sequel.HANG_UP
        _c.tcp_give_back(self.loop, slot, b"".join(parts), size, sequel)
