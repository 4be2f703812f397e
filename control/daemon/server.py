"""The parts of a running server, and the changes that it goes through."""

import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self

from hairpin.bpf.settings import PathSettings
from hairpin.compiler.store.image import Image, TooLarge, compile_image
from hairpin.compiler.store.image_file import ImageError
from hairpin.compiler.store.layout import Outcome
from hairpin.compiler.zone.name import Name, to_text
from hairpin.control.config.model import NEED_RESTART, Config, ConfigError
from hairpin.control.kernel.datapath import Datapath
from hairpin.control.transfer.service import LoadReport, VerbError, ZoneService, wants
from hairpin.control.userspace.fallback import Answerers
from hairpin.control.userspace.sockets import Ports
from hairpin.control.userspace.tier import UserspaceTier
from hairpin.control.zones import files
from hairpin.control.zones.files import Progress
from hairpin.control.zones.spec import Address, ZoneSpec

from . import host
from .activity import Activity
from .cookie_secret import kept_secret
from .host import StartError
from .listeners import Plan, plan_listeners, read_host
from .publisher import Publisher
from .sources import ImageFile, Options

_log = logging.getLogger(__name__)


def log_report(report: LoadReport) -> None:
    for warning in report.warnings:
        _log.warning("%s", warning)
    for error in report.errors:
        _log.error("%s", error)


class Server:
    """Call `open_ports`, `load`, `answer` and `attach` in turn. Then any thread may call it."""

    datapath: Datapath
    publisher: Publisher
    userspace: UserspaceTier

    def __init__(
        self, options: Options, config: Config, state_dir: Path, on_activity: Callable[[], None]
    ) -> None:
        self.config = config
        self.activities: list[Activity] = []
        self.lasting_problems: list[str] = []
        self.started_at, self.began = time.time(), time.monotonic()
        self.keep_attached = False
        self.ports = Ports(config.workers or host.default_workers())
        self.zones = ZoneService(state_dir, self._reply)
        self._on_activity = on_activity
        self._last_read: tuple[files.Stamp | None, Config] = None, config
        self._options = options
        self._state_dir = state_dir
        self._image_file = ImageFile(options.image)
        self._plan = plan_listeners(config, read_host())
        self._reload_problems: list[str] = []
        self._needing_restart: list[str] = []
        self._socket_problems: list[str] = []
        self._warned: set[str] = set()
        self._reloading = threading.Lock()  # all the zones
        self._reading = threading.Lock()  # the configuration and the image
        self._configuring = threading.Lock()
        self._stopped = False
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """A load or reload under way is not awaited: it can no longer store or serve anything."""
        with self._configuring, ExitStack() as stack:
            self._stopped = True
            stack.enter_context(self.ports)
            stack.enter_context(self._cleanup)

    @property
    def problems(self) -> list[str]:
        return self.lasting_problems + self._reload_problems + self._socket_problems

    @contextmanager
    def busy(self, stage: str, listener: Progress | None = None) -> Iterator[Activity]:
        self.activities.append(activity := Activity(stage, listener))
        self._on_activity()
        try:
            yield activity
        finally:
            self.activities.remove(activity)
            self._on_activity()

    def open_ports(self) -> None:
        """Before the slow part, so that a port that cannot be had is reported at once."""
        sockets = self._plan.sockets
        if errors := self.ports.open_only(sockets.endpoints):
            raise StartError("\n".join(errors))
        self._zones_cleanup = self._cleanup.enter_context(ExitStack())
        self._zones_cleanup.enter_context(self.zones)

    def load(self, activity: Activity) -> Image:
        """The slow part. It may be abandoned on another thread."""
        self._image_file.read()
        specs = self._image_file.joined_with(self.config.zones)
        report = self.zones.load(specs, self.config.keys, activity.begin)
        report.warnings[:0] = self.config.warnings
        log_report(report)
        zones, awaited = self.zones.zones, any(spec.primaries for spec in specs)
        if report.errors and not awaited and not any(zone.soa for zone in zones):
            raise StartError("no zone could be loaded")
        try:
            return compile_image(zones, activity.begin("compiling"))
        except TooLarge as error:
            raise StartError(str(error)) from None

    def answer(self, image: Image) -> None:
        """Start the userspace tier."""
        self.datapath = Datapath(self.config.interfaces, self.config.mode, self._state_dir)
        self._cleanup.callback(lambda: self.datapath.close(detach=not self.keep_attached))
        self.datapath.start(image, self._settings(self.config, self._plan))
        self.publisher = Publisher(self.datapath)
        self.zones.serve_with(self.publisher)
        answerers = Answerers(self._respond, self.zones.handle, wants, self.zones.known)
        self.userspace = UserspaceTier(
            self.ports, self.datapath.store, self.datapath.shared, answerers
        )
        self._cleanup.enter_context(self.userspace)
        # Transfers in and timers publish, so they have to end before the store goes.
        self._cleanup.callback(self.publisher.close)
        self._cleanup.callback(self._zones_cleanup.close)
        self.datapath.add_reader(self.userspace)
        self.userspace.serve(self._plan.sockets)
        self._warn()

    def attach(self) -> None:
        self.datapath.attach(meanwhile=self.zones.fetch_missing)
        self.zones.start()

    def follow_links(self) -> None:
        with self._configuring:
            if not self._stopped:
                known = self._socket_problems
                for error in self._apply(self.config):
                    if error not in known:
                        _log.error("%s", error)
                self.datapath.refresh()

    def reload(
        self, origin: Name | None = None, progress: Progress | None = None, retransfer: bool = False
    ) -> LoadReport:
        """Whatever is broken keeps its last good version; the rest is served on return.

        Only a secondary zone that is named is waited for, so a dead primary fails no other reload.
        """
        if origin:
            report = self._reload_one(origin, progress)
        else:
            with self._reloading, self.busy("reloading", progress) as activity:
                host.notify_systemd("RELOADING=1")
                try:
                    report = self._reload_all(activity)
                finally:
                    host.notify_systemd("READY=1")
        log_report(report)
        if origin and not report.errors:
            report.errors.extend(self.zones.refresh(origin, retransfer))
        host.release_memory()
        _log.info("reloaded, with errors" if report.errors else "reloaded")
        return report

    def thaw(self, origin: Name, progress: Progress | None) -> LoadReport:
        """A zone whose file cannot be taken stays frozen. Raises VerbError."""
        if not self.zones.is_frozen(origin):
            return LoadReport(warnings=[f"{to_text(origin)} was not frozen"])
        report = self._reload_one(origin, progress, thaw=True)
        log_report(report)
        if report.errors:
            report.errors.append(f"{to_text(origin)} is still frozen")
        else:
            with suppress(VerbError):  # it has left the configuration
                self.zones.thaw(origin)
        return report

    def _read(self, errors: list[str]) -> tuple[int, Config, Sequence[ZoneSpec]]:
        """A ticket, the configuration, and its zones with the image's. Raises ConfigError."""
        with self._reading:
            if self._stopped:
                raise ConfigError(["the server is stopping"])
            ticket, path = self.zones.ticket(), str(self._options.config)
            try:
                self._image_file.read()
            except ImageError as error:
                errors.append(str(error))
            sources, config = self._last_read
            if self._options.config and not files.are_current(sources, path):
                started, config = time.time_ns(), self._options.read()
                self._last_read = files.settled_stamp(path, started), config
            return ticket, config, self._image_file.joined_with(config.zones)

    def _reload_one(
        self, origin: Name, progress: Progress | None, thaw: bool = False
    ) -> LoadReport:
        errors: list[str] = []
        with self.busy(f"reloading {to_text(origin)}", progress) as activity:
            try:
                ticket, config, specs = self._read(errors)
            except ConfigError as error:
                self._reload_problems = errors + error.problems
                return LoadReport(errors=[*self._reload_problems, "nothing was changed"])
            self._reload_problems = errors + self._needing_restart
            report = self.zones.reload(specs, config.keys, origin, activity.begin, ticket, thaw)
        return LoadReport(errors + report.errors, report.warnings)

    def _reload_all(self, activity: Activity) -> LoadReport:
        errors: list[str] = []
        try:
            ticket, fresh, specs = self._read(errors)
            config, warnings = _without_restart(self.config, fresh)
            self._reconfigure(config)
        except ConfigError as error:
            self._reload_problems = errors + error.problems
            return LoadReport(errors=[*self._reload_problems, "nothing was changed"])
        self._needing_restart, self._reload_problems = warnings, errors + warnings
        report = self.zones.reload(specs, config.keys, None, activity.begin, ticket)
        return LoadReport(errors + report.errors, [*config.warnings, *warnings, *report.warnings])

    def _reconfigure(self, config: Config) -> None:
        with self._configuring:
            if self._stopped:
                raise ConfigError(["the server is stopping"])
            before, known = self.config, self._socket_problems
            if errors := [error for error in self._apply(config) if error not in known]:
                self._apply(before)
                raise ConfigError(errors)
            self.datapath.try_again()

    def _apply(self, config: Config) -> list[str]:
        """Bring the sockets and every tier's settings into line. Returns the sockets' errors."""
        plan = plan_listeners(config, read_host())
        if plan.sockets != self._plan.sockets or self._socket_problems:
            before = self.ports.endpoints
            self._socket_problems = self.userspace.serve(plan.sockets)
            if self.ports.endpoints != before:
                _log.info("listening on %s", describe(self.ports.endpoints))
        if (settings := self._settings(config, plan)) != self.datapath.settings:
            self.datapath.configure(settings)
        self.config, self._plan = config, plan
        self._warn()
        return self._socket_problems

    def _warn(self) -> None:
        warnings, limit = set(self._plan.warnings), self.config.rate_limit
        if self._plan.public and (limit is None or limit.dry_run):
            warnings.add(
                f"{self._plan.public[0]} is a public address and no rate limit is in force, so "
                "forged queries can use this server to flood others; set [rate_limit] rate"
            )
        for warning in warnings - self._warned:
            _log.warning("%s", warning)
        self._warned = warnings

    @cached_property
    def _kept_secret(self) -> bytes:
        return kept_secret(self._state_dir)

    def _settings(self, config: Config, plan: Plan) -> PathSettings:
        name, cookies = os.fsencode(socket.gethostname()), config.cookies
        secrets: tuple[bytes | None, ...] = ()
        if cookies.enabled:
            secrets = cookies.secret or self._kept_secret, cookies.previous_secret
        return PathSettings(
            listeners=plan.kernel,
            entrances=plan.entrances,
            own=plan.own,
            udp_size=config.udp_size,
            nsid=name if config.nsid is None else config.nsid,
            identity=name if config.identity is None else config.identity,
            cookie_secrets=tuple(filter(None, secrets)),
            check_route=config.check_route,
            rate_limit=config.rate_limit,
        )

    def _respond(
        self, message: bytes, client: Address, udp_limit: int | None
    ) -> tuple[Outcome, bytes | None]:
        from hairpin.control.userspace.responder import respond

        zones, settings = self.datapath.image.zones, self.datapath.settings
        outcome, reply = respond(zones, settings, message, client, udp_limit)
        return outcome, reply and self.zones.with_expiry(message, reply, udp_limit)

    def _reply(self, message: bytes, client: Address, udp_limit: int | None) -> bytes | None:
        return self._respond(message, client, udp_limit)[1]


def describe(items: Sequence[object]) -> str:
    shown = ", ".join(map(str, items[:8])) or "nothing"
    return shown if len(items) <= 8 else f"{shown} and {len(items) - 8} more"


def _without_restart(running: Config, fresh: Config) -> tuple[Config, list[str]]:
    kept = {key: getattr(running, key) for key in NEED_RESTART}
    warnings = [
        f"server.{key} has changed, which takes a restart; until then the old value stands"
        for key, value in kept.items()
        if getattr(fresh, key) != value
    ]
    return replace(fresh, **kept), warnings
