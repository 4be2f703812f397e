"""Python's ends of the two hand-overs from the C loops."""

import ctypes
import os
import socket
import threading
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import TYPE_CHECKING

from hairpin.compiler.answers.render import MAX_MESSAGE
from hairpin.control import _c, counts
from hairpin.control._c import Errand, Handover, Sequel
from hairpin.control.kernel.separation import enlarge_buffer

from .fallback import Abandoned, Fallback
from .sockets import Ports

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

_QUEUE_BYTES = 512 << 10  # over a thousand ordinary queries
_BLOCKING_DATAGRAMS = 256  # waiting for a thread at once
_THREADS = 8
_BATCH_BYTES = 64 << 10


class _Receiver:
    """A thread that takes each hand-over, and a pool for those that may block."""

    def __init__(self, fallback: Fallback, receive: Callable[[], None]) -> None:
        self._fallback = fallback
        self._pool: ThreadPoolExecutor | None = None
        self._thread = threading.Thread(target=receive, name="fallback", daemon=True)
        self._thread.start()

    def _in_background(self, job: Callable[[], None]) -> None:
        if self._pool is None:
            from concurrent.futures import ThreadPoolExecutor

            self._pool = ThreadPoolExecutor(_THREADS, "fallback")
        self._pool.submit(job)

    def _join(self) -> None:
        self._thread.join()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


class Datagrams(_Receiver):
    def __init__(self, fallback: Fallback, ports: Ports) -> None:
        self._ports = ports
        self._inlet, self._outlet = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        enlarge_buffer(self._inlet, socket.SO_SNDBUF, _QUEUE_BYTES)
        self._room = threading.Semaphore(_BLOCKING_DATAGRAMS)
        self.fd = self._inlet.fileno()
        super().__init__(fallback, self._receive)

    def close(self) -> None:
        self._inlet.close()
        self._join()
        self._outlet.close()

    def _receive(self) -> None:
        size = ctypes.sizeof(Handover)
        while packet := self._outlet.recv(size + MAX_MESSAGE):
            self._dispatch(Handover.from_buffer_copy(packet), packet[size:])

    def _dispatch(self, query: Handover, message: bytes) -> None:
        def answer_and_make_room() -> None:
            self._answer(query, message)
            self._room.release()

        if not self._fallback.may_block(message):
            self._answer(query, message)
        elif self._room.acquire(blocking=False):
            self._in_background(answer_and_make_room)
        else:
            self._fallback.record(query, message, counts.DROP_OVERLOADED, None)

    def _answer(self, query: Handover, message: bytes) -> None:
        with suppress(Abandoned, OSError):
            for reply in self._fallback.replies(query, message):
                if port := self._ports.by_id.get(query.socket):
                    port.reply(query, reply)


class Streams(_Receiver):
    """Serves the connections that the TCP loop lends; native/tcp.c has the rules."""

    def __init__(self, fallback: Fallback) -> None:
        self._outlet, self.fd = os.pipe()
        self._unfinished: dict[int, Generator[bytes, None, None]] = {}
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
        if query.errand == Errand.GONE:
            self._unfinished.pop(slot).close()
            _c.tcp_give_back(self.loop, slot, b"", 0, Sequel.HANG_UP)
            return
        if query.errand == Errand.QUERY:
            self._unfinished[slot] = self._fallback.replies(query, message)
            if not self._fallback.may_block(message):
                self._send_batch(slot)
                return
        self._in_background(lambda: self._send_batch(slot))

    def _send_batch(self, slot: int) -> None:
        batch, sequel = bytearray(), Sequel.NEXT_QUERY
        try:
            for reply in self._unfinished[slot]:
                batch += len(reply).to_bytes(2) + reply
                if len(batch) >= _BATCH_BYTES:
                    sequel = Sequel.MORE
                    break
        except Abandoned:
            sequel = Sequel.HANG_UP
        if sequel != Sequel.MORE:
            del self._unfinished[slot]
        _c.tcp_give_back(self.loop, slot, bytes(batch), len(batch), sequel)
