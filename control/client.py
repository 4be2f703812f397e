"""Drives a running server through its control socket."""

import json
import os
import select
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import BufferedReader
from pathlib import Path
from typing import Any, TypedDict, cast

from .statedir import (
    LOCK,
    SOCKET,
    Busy,
    default_state_dir,
    is_trusted,
    locked,
    socket_address,
    spare_address,
)

PROTOCOL_VERSION = 1
_PATIENCE = 30.0  # seconds for a server to answer a request that involves no work


class InterfaceStatus(TypedDict):
    name: str
    mode: str
    reasons: list[str]  # why each faster mode is not in use


class ZoneStatus(TypedDict):
    origin: str
    serial: int | None  # None: no data, so queries get SERVFAIL
    source: str
    loaded_at: float | None  # Unix time
    error: str | None
    warning: str | None  # about the records that a primary sent
    frozen: bool
    refreshed_at: float | None  # these three are a secondary's
    next_attempt_at: float | None
    expires_at: float | None


class PrimaryStatus(TypedDict):
    address: str
    zones: int
    replied_at: float | None
    error: str | None  # while it is silent


class Status(TypedDict):
    mode: str  # the slowest among the interfaces
    interfaces: list[InterfaceStatus]
    listen: list[str]
    pid: int
    started_at: float
    trace_every: int  # 0 unless a trace is running
    zones: list[ZoneStatus]
    primaries: list[PrimaryStatus]
    activity: list[str]  # reloads and transfers under way
    problems: list[str]  # with the configuration, the image or the sockets


class Stats(TypedDict):
    """Counts since the start. The outer key is the tier: xdp, tc or userspace."""

    answered: dict[str, int]
    outcomes: dict[str, dict[str, int]]
    rcodes: dict[str, dict[str, int]]
    types: dict[str, dict[str, int]]
    over_limit: dict[str, int]
    transports: dict[str, int]  # replies by udp and tcp
    fallback: dict[str, int]  # why the userspace tier needed Python
    sockets: dict[str, int]
    uptime: float


class ServerError(Exception):
    """The request failed; the message says why."""


class NotRunning(ServerError):
    """No server uses the state directory."""


class ReloadError(ServerError):
    """Something kept its last good version. Everything else was reloaded."""

    def __init__(self, errors: list[str], warnings: list[str]) -> None:
        super().__init__("\n".join(errors))
        self.errors = errors
        self.warnings = warnings


class Client:
    """Holds no connection: each call makes its own. Every failure is a ServerError."""

    def __init__(self, state_dir: str | os.PathLike[str] | None = None) -> None:
        self.state_dir = default_state_dir() if state_dir is None else Path(state_dir)

    def status(self) -> Status:
        """Fails until the server answers in its final mode."""
        with request(self.state_dir, "status") as stream:
            return cast(Status, read_result(stream))

    def stats(self) -> Stats:
        with request(self.state_dir, "stats") as stream:
            return cast(Stats, read_result(stream))

    def reload(
        self,
        origin: str | None = None,
        *,
        retransfer: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> list[str]:
        """Re-read everything, or one zone. Returns the warnings, once the new data is served.

        A secondary zone that is named is checked against its primaries before this returns. With
        `retransfer` it is fetched whole, whatever its serial.
        """
        if retransfer and origin is None:
            raise ServerError("name the zone to retransfer")
        with request(
            self.state_dir, "reload", None, origin=origin, retransfer=retransfer
        ) as stream:
            result = read_result(stream, progress)
        if result["errors"]:
            raise ReloadError(result["errors"], result["warnings"])
        return cast(list[str], result["warnings"])

    def stop(self, *, keep_attached: bool = False) -> list[str]:
        """Return once the server is gone, with what a killed one had left and is now removed.

        With `keep_attached` the kernel goes on answering until a new server takes over.
        """
        try:
            with request(self.state_dir, "stop", patience=None, keep=keep_attached) as stream:
                _await_exit(stream)
        except NotRunning:
            if keep_attached or not (self.state_dir / LOCK).exists():
                raise
        return [] if keep_attached else self._clean_up()

    def _clean_up(self) -> list[str]:
        from .kernel.errors import DatapathError
        from .kernel.leftovers import clean_up

        try:
            with locked(self.state_dir, patience=1):
                with suppress(OSError):
                    (self.state_dir / SOCKET).unlink()
                return clean_up(self.state_dir)
        except Busy as error:
            raise ServerError(f"{error}, and has only just started; try again") from None
        except (DatapathError, OSError) as error:
            raise ServerError(f"cannot clean up in {self.state_dir}: {error}") from None


def _await_exit(stream: BufferedReader) -> None:
    pid, namespace = read_result(stream)
    with ExitStack() as stack:
        process = None
        # Across PID namespaces the number means nothing; the lock then tells of the end.
        with suppress(OSError):
            if namespace == os.readlink("/proc/self/ns/pid"):
                process = os.pidfd_open(pid)
                stack.callback(os.close, process)
        stream.read()
        if process is not None:
            select.select([process], [], [], _PATIENCE)


def _connect(sock: socket.socket, state_dir: Path) -> None:
    try:
        with socket_address(state_dir) as address:
            sock.connect(address)
    except (FileNotFoundError, ConnectionRefusedError):
        # Anyone can take an abstract name, so only root or the directory's owner is believed.
        is_there = sock.connect_ex(spare_address(state_dir)) == 0
        if not is_there or not is_trusted(sock, state_dir.stat().st_uid):
            raise


@contextmanager
def request(
    state_dir: Path, command: str, patience: float | None = _PATIENCE, **arguments: Any
) -> Iterator[BufferedReader]:
    """Send one request, as a line of JSON, and yield the stream of its answer."""
    with socket.socket(socket.AF_UNIX) as sock:
        try:
            _connect(sock, state_dir)
        except PermissionError:
            raise ServerError(
                f"only the server's owner may use {state_dir / SOCKET}; try sudo"
            ) from None
        except (FileNotFoundError, NotADirectoryError):
            raise NotRunning(f"no server is running with state directory {state_dir}") from None
        except ConnectionRefusedError:
            raise NotRunning(
                f"the server with state directory {state_dir} was killed, and its programs may "
                "still be answering; `hairpin serve` takes over and `hairpin stop` removes them"
            ) from None
        except OSError as error:
            raise ServerError(f"cannot reach {state_dir / SOCKET}: {error.strerror}") from None
        sock.settimeout(patience)
        line = json.dumps({"version": PROTOCOL_VERSION, "command": command, **arguments})
        # If the server has just gone, reading the answer says so.
        with suppress(ConnectionError):
            sock.sendall(line.encode() + b"\n", socket.MSG_NOSIGNAL)
        with sock.makefile("rb") as stream:
            yield stream


def read_result(stream: BufferedReader, progress: Callable[[int, int], None] | None = None) -> Any:
    try:
        while (line := stream.readline()).endswith(b"\n"):
            message = json.loads(line)
            if "error" in message:
                raise ServerError(message["error"])
            if "result" in message:
                return message["result"]
            if progress:
                progress(*message["progress"])
    except TimeoutError:
        raise ServerError(f"the server gave no answer in {_PATIENCE:.0f} seconds") from None
    except ConnectionError:
        pass
    raise ServerError("the server went away before it answered")
