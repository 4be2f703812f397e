"""A server's life on the main thread: start, wait for signals and link changes, stop."""

import gc
import logging
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NoReturn, TypeAlias

from hairpin.bpf.settings import set_clock
from hairpin.compiler.store.image import Image
from hairpin.control.config.model import Config
from hairpin.control.kernel.links import LinkWatcher, interface_index
from hairpin.control.kernel.loader import Charter
from hairpin.control.kernel.separation import separated
from hairpin.control.statedir import default_state_dir, locked
from hairpin.control.zones.files import Progress

from . import host
from .activity import Activity
from .commands import ControlSocket
from .reports import interfaces_of, mode_of
from .server import Server, describe
from .sources import Options, check_interfaces_are_named

ProgressBar: TypeAlias = Callable[[str], AbstractContextManager[Progress]]

_log = logging.getLogger(__name__)
_LEAVE_ATTACHED = signal.SIGUSR2
_STOPS = (signal.SIGTERM, signal.SIGINT, _LEAVE_ATTACHED)
_LINKS_CHANGED, _ACTIVITY = 0, 255  # these share a pipe with signal numbers
_BAR_SECONDS, _STATUS_SECONDS, _LOG_SECONDS = 0.1, 1, 5
# How long a thread may keep the interpreter from one that waits. An update gives it up some twenty
# times, so the default of 5 ms would let a reload delay it by a tenth of a second.
_SWITCH_SECONDS = 0.0002
_CLOCK_SECONDS = 60
_LOCK_SECONDS = 2  # a server that was killed a moment ago may still hold the lock


class _Interrupted(BaseException):
    pass


class _Events:
    """Signals and link changes, as bytes in a pipe, whichever thread they reach."""

    def __init__(self) -> None:
        self._outlet, self._inlet = os.pipe2(os.O_CLOEXEC | os.O_NONBLOCK)
        self._interrupting = self._stop_asked = False
        signal.set_wakeup_fd(self._inlet, warn_on_full_buffer=False)
        for number in (*_STOPS, signal.SIGHUP):
            signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, _: object) -> None:
        self._stop_asked |= number in _STOPS
        if self._interrupting and self._stop_asked:
            self._interrupting = False
            raise _Interrupted

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """For work that is long, and safe to abandon."""
        self._interrupting = True
        try:
            if self._stop_asked:
                raise _Interrupted
            yield
        finally:
            self._interrupting = False

    def post(self, event: int) -> None:
        with suppress(BlockingIOError):
            os.write(self._inlet, bytes([event]))

    def wait(self, timeout: float) -> set[int]:
        if not select.select([self._outlet], [], [], timeout)[0]:
            return set()
        return set(os.read(self._outlet, 4096))


class _Commentary:
    """Tells systemd and the log how long work is getting on."""

    def __init__(self, server: Server) -> None:
        self.summary = ""  # for when there is none
        self._server = server
        self._said: str | None = None
        self._logged_at = 0.0

    def update(self) -> None:
        now = time.monotonic()
        slow = [each for each in self._server.activities[:] if now - each.began >= _STATUS_SECONDS]
        text = "; ".join(map(str, slow)) or None
        if text != self._said:
            # Work that is getting on must not be killed for taking long.
            host.notify_systemd(f"STATUS={text or self.summary}", "EXTEND_TIMEOUT_USEC=90000000")
            self._said = text
        if slow and now - max(self._logged_at, slow[0].began) >= _LOG_SECONDS:
            _log.info("%s", text)
            self._logged_at = now


def _check_interfaces(config: Config) -> None:
    """Before the zones are loaded, which can take minutes."""
    check_interfaces_are_named(config)
    for name in config.interfaces:
        interface_index(name)


def run(options: Options, progress_bar: ProgressBar) -> NoReturn:
    """Serve until told to stop, and then end the process."""
    events = _Events()
    host.use_one_heap()
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.freeze()
    try:
        with events.interrupting():
            config = options.read()
    except _Interrupted:
        _end()
    _check_interfaces(config)
    state_dir = (config.state_dir or default_state_dir()).absolute()
    host.make_state_dir(state_dir, config.user)
    host.allow_many_connections()
    ports = frozenset(each.port for each in (*config.listen, config.metrics) if each)
    charter = Charter(config.interfaces, config.mode, state_dir, config.user, ports, options.config)
    with ExitStack() as stack:
        with separated(charter, on_loss=_LEAVE_ATTACHED):
            if config.user:
                host.check_installation_is_readable(config.user)
            stack.enter_context(locked(state_dir, _LOCK_SECONDS))
            server = Server(options, config, state_dir, lambda: events.post(_ACTIVITY))
            del config  # a reload must be able to free it
            with suppress(_Interrupted):
                _serve(server, state_dir, events, progress_bar)
        _end()


def _end() -> NoReturn:
    """Abandoned work ends with the process, and so does the lock that keeps another server out."""
    _log.info("stopped")
    sys.stderr.flush()
    os._exit(0)


def _load(server: Server, commentary: _Commentary, progress_bar: ProgressBar) -> Image:
    """On another thread, since no signal handler runs while this one is in a long native call."""
    loaded: Future[Image] = Future()

    def load(activity: Activity) -> None:
        try:
            loaded.set_result(server.load(activity))
        except BaseException as error:
            loaded.set_exception(error)

    with server.busy("reading zones") as activity:
        threading.Thread(target=load, args=[activity], name="load", daemon=True).start()
        while not loaded.done():
            stage = activity.stage
            with progress_bar(stage.capitalize()) as draw:
                while not wait([loaded], _BAR_SECONDS).done and activity.stage == stage:
                    draw(activity.done, activity.total)
                    commentary.update()
    return loaded.result()


def _serve(server: Server, state_dir: Path, events: _Events, progress_bar: ProgressBar) -> None:
    main = threading.main_thread().ident or 0
    control = ControlSocket(state_dir, server, lambda: signal.pthread_kill(main, signal.SIGTERM))
    with control, server, ExitStack() as stack:
        stack.callback(control.wind_down)
        commentary = _Commentary(server)
        server.open_ports()
        with events.interrupting():
            image = _load(server, commentary, progress_bar)
        server.answer(image)
        del image  # a rebuild must be able to free it
        if endpoint := server.config.metrics:
            from .metrics import serving_metrics

            stack.enter_context(serving_metrics(server, endpoint))
        server.attach()
        stack.enter_context(LinkWatcher(lambda: events.post(_LINKS_CHANGED)))
        _settle_memory()
        commentary.summary = _announce(server)
        control.ready.set()
        host.notify_systemd("READY=1", f"STATUS={commentary.summary}")
        _wait_for_stop(server, events, commentary)
        host.notify_systemd("STOPPING=1")
        if server.keep_attached:
            _log.info("leaving the programs attached for the next server")


def _settle_memory() -> None:
    """What has been loaded stays, and collections that walked it would hold every thread up."""
    gc.collect(1)
    gc.freeze()
    host.release_memory()


def _announce(server: Server) -> str:
    """Logs how the server stands, and returns that in a few words."""
    interfaces = interfaces_of(server)
    _log.info("listening on %s", describe(server.ports.endpoints))
    if metrics := server.config.metrics:
        _log.info("metrics at http://%s/metrics", metrics)
    for interface in interfaces:
        _log.info("%s: serving from %s", interface["name"], interface["mode"])
        for reason in interface["reasons"]:
            _log.info("%s: %s", interface["name"], reason)
    if not server.config.interfaces:
        _log.info("serving from userspace, since no interface was named with -i")
    count = server.zones.count
    summary = f"{count:,} zone{'' if count == 1 else 's'}, mode {mode_of(interfaces)}"
    _log.info("ready in %.1f s: %s", time.monotonic() - server.began, summary)
    return summary


def _wait_for_stop(server: Server, events: _Events, commentary: _Commentary) -> None:
    reload_pending, reloading = threading.Lock(), threading.Lock()

    def reload() -> None:
        with reloading:
            reload_pending.release()
            with _logged("the reload"):
                server.reload()

    chores_at = time.monotonic() + _CLOCK_SECONDS
    while True:
        commentary.update()
        patience = _STATUS_SECONDS if server.activities else max(chores_at - time.monotonic(), 0)
        if (arrived := events.wait(patience)).intersection(_STOPS):
            break
        set_clock(server.datapath.shared)
        if time.monotonic() >= chores_at:
            chores_at = time.monotonic() + _CLOCK_SECONDS
            host.release_memory()  # transfers and updates free memory too
        # However many signals arrive during a reload, one more reload covers them all.
        if signal.SIGHUP in arrived and reload_pending.acquire(blocking=False):
            threading.Thread(target=reload, name="reload", daemon=True).start()
        if _LINKS_CHANGED in arrived:
            with _logged("following a link change"):
                server.follow_links()
    server.keep_attached |= _LEAVE_ATTACHED in arrived


@contextmanager
def _logged(work: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        _log.exception("%s failed; still serving", work)
