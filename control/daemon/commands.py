"""The control socket. A request is one line of JSON; control/client.py is the other end."""

import json
import logging
import os
import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from hairpin.compiler.zone.name import Name, from_text, to_text
from hairpin.control.client import PROTOCOL_VERSION, ServerError, Status
from hairpin.control.statedir import (
    SOCKET,
    is_trusted,
    is_unwritable,
    socket_address,
    spare_address,
)
from hairpin.control.transfer.service import LoadReport, VerbError
from hairpin.control.zones.files import Progress

from .reports import stats_of, status_of
from .server import Server

_log = logging.getLogger(__name__)
_MAX_REQUEST = 4096
_PATIENCE = 10.0
_PROGRESS_SECONDS = 0.1
_TRACE_SECONDS = 0.05
_ZONES_A_PIECE = 500
_VERBS = ("dump", "flush", "freeze", "thaw", "purge")


def _send(connection: socket.socket, **message: Any) -> None:
    connection.sendall(json.dumps(message).encode() + b"\n", socket.MSG_NOSIGNAL)


def _send_status(connection: socket.socket, status: Status) -> None:
    """In pieces, because the encoder holds every other thread up while it runs."""
    zones = status["zones"]
    starts = range(0, len(zones), _ZONES_A_PIECE)
    listed = ", ".join(json.dumps(zones[at : at + _ZONES_A_PIECE])[1:-1] for at in starts)
    rest = json.dumps({key: value for key, value in status.items() if key != "zones"})
    line = f'{{"result": {rest[:-1]}, "zones": [{listed}]}}}}\n'
    connection.sendall(line.encode(), socket.MSG_NOSIGNAL)


def _send_report(connection: socket.socket, report: LoadReport, said: str = "") -> None:
    result = {"errors": report.errors, "warnings": report.warnings, "said": said}
    _send(connection, result=result)


def _name(origin: object) -> Name:
    try:
        return from_text(str(origin))
    except ValueError as error:
        raise ServerError(str(error)) from None


def _progress_to(connection: socket.socket) -> Progress:
    due = time.monotonic() + _PROGRESS_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal due
        # A client that has gone or is stopped must not hold the reload up.
        if time.monotonic() >= due and _is_ready(connection, select.POLLOUT):
            due = time.monotonic() + _PROGRESS_SECONDS
            with suppress(OSError):
                _send(connection, progress=[done, total])

    return report


def _is_ready(connection: socket.socket, event: int) -> bool:
    poll = select.poll()  # select() fails on high descriptors
    poll.register(connection, event)
    return bool(poll.poll(0))


class ControlSocket:
    """Open from the start, so that `stop` works during a long load. The caller holds the lock."""

    def __init__(self, state_dir: Path, server: Server, stop: Callable[[], None]) -> None:
        self.ready = threading.Event()
        self._path = state_dir / SOCKET
        self._server = server
        self._stop = stop
        self._closing = self._gone = self._checks_users = False
        self._tracing = threading.Lock()
        self._listener = socket.socket(socket.AF_UNIX)

    def __enter__(self) -> Self:
        state_dir = self._path.parent
        try:
            self._path.unlink(missing_ok=True)
            # Linux gives the file the socket's mode, so it is never open to others, even briefly.
            os.fchmod(self._listener.fileno(), 0o600)
            with socket_address(state_dir) as address:
                self._listener.bind(address)
        except OSError as error:
            if not is_unwritable(error, state_dir):
                raise
            self._use_spare_address(state_dir, error)
        self._listener.listen(socket.SOMAXCONN)
        threading.Thread(target=self._accept, name="control", daemon=True).start()
        return self

    def _use_spare_address(self, state_dir: Path, error: OSError) -> None:
        problem = (
            f"the state directory {state_dir} could not be written at start: {error.strerror}; "
            "while that lasts, secondary zones are not stored and updates are refused"
        )
        _log.warning("%s", problem)
        self._server.lasting_problems.append(problem)
        self._checks_users = True
        try:
            self._listener.bind(spare_address(state_dir))
        except OSError as taken:
            _log.warning("no control socket, so only signals are obeyed: %s", taken.strerror)
            self._listener.bind("")  # a name that the kernel picks, and no command looks for

    def __exit__(self, *_: object) -> None:
        self._gone = True
        with suppress(OSError):
            self._path.unlink()
        self._listener.shutdown(socket.SHUT_RDWR)

    def wind_down(self) -> None:
        """From now on take only `stop`. Returns once no trace is reading the datapath."""
        self._closing = True
        with self._tracing:
            pass

    def _accept(self) -> None:
        with self._listener:
            while not self._gone:
                try:
                    connection, _ = self._listener.accept()
                except OSError:
                    time.sleep(0.1)  # out of descriptors, or shut down
                    continue
                if self._checks_users and not is_trusted(connection):
                    with connection, suppress(OSError):
                        _send(connection, error="only the server's owner may command it; try sudo")
                else:
                    threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        with connection, suppress(ConnectionError, TimeoutError):
            connection.settimeout(_PATIENCE)
            with connection.makefile("rb") as stream:
                line = stream.readline(_MAX_REQUEST)
            try:
                self._obey(connection, _parse(line))
            except (ConnectionError, TimeoutError):
                raise
            except (ServerError, VerbError) as error:
                _send(connection, error=str(error))
            except Exception as error:
                _log.exception("a request on the control socket failed")
                _send(connection, error=f"the server failed: {error}; its log has the details")

    def _obey(self, connection: socket.socket, request: dict[str, Any]) -> None:
        command = request.get("command")
        if command == "stop":
            self._server.keep_attached = bool(request.get("keep"))
            _send(connection, result=[os.getpid(), os.readlink("/proc/self/ns/pid")])
            self._stop()
            threading.Event().wait()  # the connection ends with the process
        if command == "reload" or command in _VERBS:
            self.ready.wait()
        if self._closing:
            raise ServerError("the server is stopping")
        if not self.ready.is_set():
            doing = "".join(f": {activity}" for activity in self._server.activities[:1])
            raise ServerError(f"the server is still starting{doing}")
        if command == "status":
            _send_status(connection, status_of(self._server))
        elif command in _VERBS:
            self._verb(
                connection, command, _name(request.get("origin")), bool(request.get("force"))
            )
        elif command == "stats":
            _send(connection, result=stats_of(self._server))
        elif command == "reload":
            self._reload(connection, request.get("origin"), bool(request.get("retransfer")))
        elif command == "trace":
            self._trace(connection, request.get("every"))
        else:
            raise ServerError(f"the server has no command named {command!r}")

    def _reload(self, connection: socket.socket, origin: object, retransfer: bool) -> None:
        name = None if origin is None else _name(origin)
        _send_report(connection, self._server.reload(name, _progress_to(connection), retransfer))

    def _verb(self, connection: socket.socket, verb: str, origin: Name, force: bool) -> None:
        zones, report = self._server.zones, LoadReport()
        if verb == "dump":
            self._dump(connection, origin)
            return
        if verb == "flush":
            said = zones.flush(origin)
        elif verb == "freeze":
            said = "; ".join(filter(None, (zones.freeze(origin), "frozen")))
        elif verb == "thaw":
            report, said = self._server.thaw(origin, _progress_to(connection)), "thawed"
        else:
            report, said = LoadReport(warnings=zones.purge(origin, force)), "purged"
        if not report.errors:
            _log.info("%s: %s", to_text(origin), said)
        _send_report(connection, report, f"{to_text(origin)}: {said}")

    def _dump(self, connection: socket.socket, origin: Name) -> None:
        """Each piece of text follows a line that gives its size, so a cut is noticed."""
        from hairpin.compiler.text.writer import zone_text

        zone = self._server.zones.version(origin)
        connection.settimeout(None)  # the reader may be a pager, and nothing waits for this thread
        for piece in filter(None, zone_text(zone)):
            _send(connection, result=len(piece))
            connection.sendall(piece, socket.MSG_NOSIGNAL)
        _send(connection, result=0)

    def _trace(self, connection: socket.socket, every: object) -> None:
        """Stream raw abi.TraceEvents until the client goes away."""
        if not isinstance(every, int) or not 0 < every < 1 << 32:
            raise ServerError("`every` must be a whole number from 1")
        # The wait lets a trace that has just been interrupted finish.
        if not self._tracing.acquire(timeout=2):
            raise ServerError("another trace is running; there can be one at a time")
        datapath, userspace = self._server.datapath, self._server.userspace
        try:
            while datapath.read_trace(0) + userspace.read_trace():
                pass  # left from an earlier trace
            datapath.set_trace(every)
            _send(connection, result=None)
            while not self._closing and not _is_ready(connection, select.POLLIN):
                if not (events := datapath.read_trace(0) + userspace.read_trace()):
                    time.sleep(_TRACE_SECONDS)
                events.sort(key=lambda event: (event.time, event.tier))
                self._stream(connection, b"".join(map(bytes, events)))
        finally:
            datapath.set_trace(0)
            self._tracing.release()

    def _stream(self, connection: socket.socket, data: bytes) -> None:
        """Waits for a slow reader, such as a pager, but never keeps the server from stopping."""
        connection.settimeout(_TRACE_SECONDS)
        rest = memoryview(data)
        while rest and not self._closing:
            with suppress(TimeoutError):
                rest = rest[connection.send(rest, socket.MSG_NOSIGNAL) :]


def _parse(line: bytes) -> dict[str, Any]:
    try:
        request = json.loads(line)
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        raise ServerError(f"a request is one JSON object, on a line of under {_MAX_REQUEST} bytes")
    if request.get("version") != PROTOCOL_VERSION and request.get("command") != "stop":
        raise ServerError("the server is another version of Hairpin; restart it")
    return request
