"""Splitting a server in two: a loader that keeps the capabilities, and the rest, with none."""

import gc
import json
import logging
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NoReturn, TypeAlias

from hairpin.control.kernel import privileges
from hairpin.control.kernel.claim import LOADER_NAME
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.loader import FORCED_BUFFERS, Charter, Loader, Reply
from hairpin.control.kernel.memory import release_memory, use_one_heap
from hairpin.control.kernel.programs import open_objects
from hairpin.control.kernel.veth import keep_peers_in_sight

Obey: TypeAlias = Callable[[list[Any], Sequence[int]], Reply]

_LARGEST_REQUEST, _LARGEST_REPLY, _MOST_DESCRIPTORS = 256, 1 << 17, 8
_SLOW = ("store", "load")  # these have a line of their own, so that nothing else waits for them
_ENDED = "the loader process has ended; any programs stay attached until a server starts again"
_log = logging.getLogger(__name__)


class _Line:
    """The server's end of a connection to the loader."""

    def __init__(self, end: socket.socket, pid: int) -> None:
        self.end, self.pid, self._lock = end, pid, threading.Lock()

    def ask(self, request: list[Any], descriptors: Sequence[int]) -> Reply:
        data, received = b"", list[int]()
        with self._lock, suppress(ConnectionError):
            socket.send_fds(self.end, [json.dumps(request).encode()], descriptors)
            data, received, _, _ = socket.recv_fds(self.end, _LARGEST_REPLY, _MOST_DESCRIPTORS)
        match json.loads(data or "null"):
            case {"value": value}:
                return Reply(value, received)
            case {"errno": number, "error": text}:
                raise OSError(number, text)
            case {"error": text}:
                raise DatapathError(text)
        raise DatapathError(_ENDED)


# Quick, then slow. Like the privileges that they stand for, they belong to the whole process.
_lines: list[_Line] = []


def _ask(request: list[Any], descriptors: Sequence[int]) -> Reply:
    return _lines[request[0] in _SLOW].ask(request, descriptors)


def loader_for(charter: Charter) -> Obey:
    """The loader process, if this one was separated from it; otherwise a loader right here."""
    return _ask if _lines else Loader(charter).obey


def bind(sock: socket.socket, host: str, port: int, scope: int = 0) -> None:
    """Also to a port below 1024. `host` is an address."""
    try:
        sock.bind((host, port) if sock.family == socket.AF_INET else (host, port, 0, scope))
    except PermissionError:
        if not _lines:
            raise
        with suppress(DatapathError):
            _ask(["bind", host, port, scope], [sock.fileno()])
            return
        raise


def enlarge_buffer(sock: socket.socket, option: int, size: int) -> None:
    """Past the system's limit with CAP_NET_ADMIN; up to it without."""
    try:
        if _lines:
            _ask(["enlarge", option, size], [sock.fileno()])
        else:
            sock.setsockopt(socket.SOL_SOCKET, FORCED_BUFFERS[option], size)
    except (PermissionError, DatapathError):
        sock.setsockopt(socket.SOL_SOCKET, option, size)


def fork_loader() -> None:
    """If there are capabilities to keep. The sooner, the less memory the two come to duplicate."""
    if _lines or not privileges.held() & privileges.for_loader(uses_kernel=True):
        return
    pairs = [socket.socketpair(type=socket.SOCK_SEQPACKET) for _ in range(2)]
    gc.freeze()  # a collection would write to, and so copy, every page that they share
    if not (pid := os.fork()):
        for ours, _ in pairs:
            ours.close()
        _be_loader(*(theirs for _, theirs in pairs))
    for ours, theirs in pairs:
        theirs.close()
        _lines.append(_Line(ours, pid))


@contextmanager
def separated(charter: Charter, on_loss: signal.Signals) -> Iterator[None]:
    """Inside, this process has no privileges. It gets `on_loss` if the loader ends before it.

    Capabilities belong to threads, so this must come while there is only one.
    """
    fork_loader()
    keep_peers_in_sight(charter.interfaces)
    if _lines:
        _ask(charter.to_fields(), ())
    privileges.drop_privileges(privileges.Capability(0), charter.user)
    with _watching_loader(on_loss) if _lines else nullcontext():
        yield


@contextmanager
def _watching_loader(on_loss: signal.Signals) -> Iterator[None]:
    lost, leaving = threading.Event(), threading.Event()

    def watch() -> None:
        with suppress(ChildProcessError):  # whoever started the server may ignore SIGCHLD
            os.waitpid(_lines[0].pid, 0)
        if not leaving.is_set():
            lost.set()
            os.kill(os.getpid(), on_loss)

    watcher = threading.Thread(target=watch, name="loader", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        leaving.set()
        for line in _lines:
            line.end.shutdown(socket.SHUT_RDWR)
        watcher.join()
    if lost.is_set():
        raise DatapathError(_ENDED)


def _be_loader(quick: socket.socket, slow: socket.socket) -> NoReturn:
    """It ends when the server does, so signals to the whole service are for the server alone."""
    with _ending_on_failure():
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR2):
            signal.signal(number, signal.SIG_IGN)
        privileges.name_process(LOADER_NAME)
        use_one_heap()
        if loader := _chartered(quick):
            threading.Thread(target=_serve, args=(loader, slow, True), daemon=True).start()
            _serve(loader, quick, is_slow=False)
            loader.close(detach=False)
    os._exit(0)


@contextmanager
def _ending_on_failure() -> Iterator[None]:
    try:
        yield
    except BaseException:
        _log.exception("the loader failed")
        os._exit(1)


def _chartered(end: socket.socket) -> Loader | None:
    """Only this first message is trusted: it comes before the server has opened any port."""
    with suppress(ConnectionError):
        if data := end.recv(_LARGEST_REPLY):
            charter = Charter.from_fields(json.loads(data))
            try:
                keep_peers_in_sight(charter.interfaces)
                loader = Loader(charter)
                if loader.uses_kernel:
                    open_objects()
                privileges.drop_privileges(privileges.for_loader(loader.uses_kernel), charter.user)
            except DatapathError as error:
                end.send(json.dumps({"error": str(error)}).encode())
            else:
                end.send(json.dumps({"value": None}).encode())
                return loader
    return None


def _serve(loader: Loader, end: socket.socket, is_slow: bool) -> None:
    with _ending_on_failure(), suppress(ConnectionError):
        while (message := socket.recv_fds(end, _LARGEST_REQUEST, 1))[0]:
            data, received, _, _ = message
            answer, sent = _answer(loader, data, received, is_slow)
            try:
                socket.send_fds(end, [json.dumps(answer).encode()], sent)
            finally:
                for fd in (*received, *sent):
                    os.close(fd)
            if is_slow:
                release_memory()


def _answer(
    loader: Loader, data: bytes, descriptors: Sequence[int], is_slow: bool
) -> tuple[dict[str, object], Sequence[int]]:
    try:
        request = json.loads(data)
        if not isinstance(request, list) or not request or (request[0] in _SLOW) != is_slow:
            raise DatapathError("the loader takes no such request on this line")
        reply = loader.obey(request, descriptors)
    except OSError as error:
        return {"errno": error.errno, "error": error.strerror or str(error)}, ()
    except (DatapathError, ValueError) as error:
        return {"error": str(error)}, ()
    return {"value": reply.value}, reply.descriptors
