"""The userspace tier: one thread for TCP and one per worker for UDP, all outside the GIL."""

import ctypes
import fcntl
import logging
import mmap
import os
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, Self

from hairpin.bpf import abi, path
from hairpin.compiler.boundary import address_of
from hairpin.control import _c, counts
from hairpin.control.config.model import Endpoint
from hairpin.control.counts import Counts
from hairpin.control.zones.spec import Address

from .fallback import Answerers, Fallback
from .handover import Datagrams, Streams
from .loops import to_words
from .sockets import Ports

_log = logging.getLogger(__name__)
_TRACE_PIPE_BYTES = 1 << 20
_New = Callable[[_c.Setup], _c.Worker | None]


@dataclass(frozen=True)
class SocketPlan:
    endpoints: Mapping[Endpoint, int]  # each with its UDP size limit
    limits: Mapping[Address, int]  # at the addresses behind a wildcard
    tcp_connections: int
    tcp_idle_timeout: float


class _Loop:
    """One C loop and the memory in which it counts."""

    def __init__(self, new: _New, setup: _c.Setup) -> None:
        self._work = mmap.mmap(-1, path.WORK_SIZE, mmap.MAP_PRIVATE)
        self.tally = _c.Tally()
        setup.work, setup.tally = address_of(self._work), ctypes.addressof(self.tally)
        if not (handle := new(setup)):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        self.handle = handle

    def counts(self) -> Counts:
        found = Counts.from_path(abi.Counters.from_buffer_copy(self._work))
        found.outcomes[counts.DROP_OVERLOADED] = self.tally.overloaded
        return found


class UserspaceTier:
    """Idle until `serve`. It is also a reader of the store, as `Datapath.add_reader` wants."""

    def __init__(
        self, ports: Ports, store: mmap.mmap, shared: mmap.mmap, answerers: Answerers
    ) -> None:
        self._ports = ports
        self._shared, self._known = shared, answerers.known
        self._threads: list[threading.Thread] = []
        self._udp: list[_Loop] = []
        self._loops: list[_Loop] = []
        self._closing = threading.Lock()
        self._fallback = Fallback(answerers, self._send_trace)
        with ExitStack() as stack:
            self._stop = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
            self._trace_outlet, self._trace_inlet = os.pipe2(os.O_CLOEXEC | os.O_NONBLOCK)
            for fd in (self._stop, self._trace_outlet, self._trace_inlet):
                stack.callback(os.close, fd)
            with suppress(PermissionError):
                fcntl.fcntl(self._trace_inlet, fcntl.F_SETPIPE_SZ, _TRACE_PIPE_BYTES)
            stack.callback(self._free_loops)
            datagrams = Datagrams(self._fallback, ports)
            stack.callback(datagrams.close)
            streams = Streams(self._fallback)
            stack.callback(streams.close)
            self._tcp = self._new_loop(_c.tcp_new, [streams.fd])
            streams.loop = self._tcp.handle
            for _ in range(ports.workers):
                self._udp.append(self._new_loop(_c.udp_new, datagrams.fds))
            self.use(store)
            self._cleanup = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pause()
        self._cleanup.close()

    def _new_loop(self, new: _New, handover: list[int]) -> _Loop:
        setup = _c.Setup(
            answer=path.ANSWER_ADDRESS,
            shared=address_of(self._shared),
            known=ctypes.addressof(self._known.native),
            stop=self._stop,
            trace=self._trace_inlet,
        )
        setup.handover[: len(handover)] = list(handover)
        loop = _Loop(new, setup)
        self._loops.append(loop)
        return loop

    def _free_loops(self) -> None:
        with self._closing:
            for loop in self._loops:
                (_c.udp_free if loop in self._udp else _c.tcp_free)(loop.handle)
            self._loops = []

    def use(self, store: mmap.mmap) -> None:
        with self._closing:
            for loop in self._loops:
                _c.worker_use(loop.handle, address_of(store), len(store))
            self._store = store

    def wait_idle(self) -> None:
        with self._closing:
            for loop in self._loops:
                _c.worker_wait_idle(loop.handle)

    def serve(self, plan: SocketPlan) -> list[str]:
        """Follow a new plan, and return the errors. Meanwhile queries wait in their sockets."""
        self._pause()
        errors = self._ports.open_only(plan.endpoints)
        ports = list(self._ports.by_id.values())
        by_address = sorted(plan.limits.items(), key=lambda item: bytes(to_words(item[0])))
        entries = [_c.Limit(to_words(address), limit) for address, limit in by_address]
        limits = (_c.Limit * len(entries))(*entries)
        for worker, loop in enumerate(self._udp):
            sockets = (_c.Socket * len(ports))()
            for entry, port in zip(sockets, ports, strict=True):
                address, entry.port = port.endpoint
                entry.address, entry.wildcard = to_words(address), address.is_unspecified
                entry.fd, entry.id = port.udp[worker].fileno(), port.id
                entry.udp_limit = plan.endpoints[port.endpoint]
            self._start(_c.udp_run, loop.handle, sockets, len(ports), limits, len(limits))
        listeners = (ctypes.c_int * len(ports))(*(port.tcp.fileno() for port in ports))
        patience = max(round(plan.tcp_idle_timeout * 1000), 1)
        arguments = listeners, len(ports), plan.tcp_connections, patience
        self._start(_c.tcp_run, self._tcp.handle, *arguments)
        return errors

    def _start(self, function: Callable[..., int], *arguments: Any) -> None:
        def run() -> None:
            if error := function(*arguments):
                _log.error("a socket loop has stopped: %s", os.strerror(error))

        self._threads.append(threading.Thread(target=run, name="sockets", daemon=True))
        self._threads[-1].start()

    def _pause(self) -> None:
        os.eventfd_write(self._stop, 1)
        while self._threads:
            self._threads.pop().join()
        os.eventfd_read(self._stop)

    def counts(self) -> dict[str, Counts]:
        """By transport. A passed query shows twice: under its reason, and under its end."""
        return {
            "udp": sum((loop.counts() for loop in self._udp), self._fallback.counts("udp")),
            "tcp": self._tcp.counts() + self._fallback.counts("tcp"),
        }

    def socket_events(self) -> dict[str, int]:
        tcp = self._tcp.tally
        events = {"udp_unsent": sum(loop.tally.unsent for loop in self._udp)}
        events["tcp_open"] = tcp.accepted - tcp.closed
        for name in ("accepted", "evicted", "timed_out"):
            events[f"tcp_{name}"] = getattr(tcp, name)
        return events

    def _send_trace(self, event: abi.TraceEvent) -> None:
        with suppress(BlockingIOError):
            os.write(self._trace_inlet, event)

    def read_trace(self) -> list[abi.TraceEvent]:
        """The samples so far; never waits."""
        size = ctypes.sizeof(abi.TraceEvent)
        try:
            data = os.read(self._trace_outlet, _TRACE_PIPE_BYTES // size * size)
        except BlockingIOError:
            return []
        return [abi.TraceEvent.from_buffer_copy(data, at) for at in range(0, len(data), size)]
