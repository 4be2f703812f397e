"""The daemon's one door to its zones. Every method blocks, and any thread may call it."""

import importlib
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Self

from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.zone import Zone
from hairpin.control.zones.files import Progress
from hairpin.control.zones.holding import ZoneStatus
from hairpin.control.zones.holdings import Catalog
from hairpin.control.zones.loader import Loader, LoadReport
from hairpin.control.zones.scheduler import Scheduler
from hairpin.control.zones.spec import Address, Key, ZoneSpec

from .message import wants
from .peer import Limits
from .requests import Answer, Handler
from .secondary import Secondary

__all__ = ["LoadReport", "ZoneService", "ZoneStatus", "wants"]

MAX_TRANSFERS_IN = 16


def _import_record_types() -> None:
    """Importing dnspython takes longer than an update may."""
    importlib.import_module("dns.rdata")


class ZoneService:
    """`publish` must serve the given set of zones, all of them, by the time that it returns.

    `answer` replies to an ordinary query, and is used for those that are signed.
    """

    def __init__(
        self,
        state_dir: Path,
        publish: Callable[[list[Zone]], None],
        answer: Answer,
        limits: Limits | None = None,
    ) -> None:
        self._folder = state_dir / "zones"
        self._limits = limits or Limits()
        self._catalog = Catalog(publish, self._limits)
        self._handler = Handler(self._catalog, answer, self._notified)
        self._transfers = Scheduler("transfers", MAX_TRANSFERS_IN)
        self._timers = Scheduler("expiry", 1)  # apart, so that slow primaries cannot delay it
        self._secondaries: dict[Name, Secondary] = {}
        self._nameless: list[ZoneStatus] = []
        self._loading = threading.Lock()
        self._started = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._loading:
            self._transfers.close()
            self._timers.close()
            self._catalog.close()

    def load(
        self, specs: Iterable[ZoneSpec], keys: Iterable[Key], progress: Progress | None = None
    ) -> LoadReport:
        """The first load. The caller serves the report's zones; `publish` is not called."""
        with self._loading:
            return self._load(specs, keys, None, progress, publish=False).report

    def start(self) -> None:
        """Begin to follow primaries and to notify secondaries."""
        with self._loading:
            self._started = True
            self._follow_primaries(None)
            for holding in self._catalog.holdings.values():
                self._catalog.notifier.announce(holding)

    def reload(
        self,
        specs: Iterable[ZoneSpec],
        keys: Iterable[Key],
        origin: Name | None = None,
        progress: Progress | None = None,
    ) -> LoadReport:
        """With `origin`, no other zone is read, added or removed; `refresh` asks its primaries."""
        with self._loading:
            loader = self._load(specs, keys, origin, progress, publish=True)
            if self._started:
                self._follow_primaries(origin)
                for holding in loader.changed:
                    self._catalog.notifier.announce(holding)
            return loader.report

    def refresh(self, origin: Name, retransfer: bool) -> list[str]:
        """Wait while a secondary zone is checked against its primaries. Returns the errors."""
        error = None
        if secondary := self._secondaries.get(origin):
            error = secondary.refresh(retransfer)
        elif retransfer:
            error = "it has no primaries to transfer it from"
        return [f"{to_text(origin)}: {error}"] if error else []

    def _load(
        self,
        specs: Iterable[ZoneSpec],
        keys: Iterable[Key],
        origin: Name | None,
        progress: Progress | None,
        publish: bool,
    ) -> Loader:
        loader = Loader(self._catalog, self._folder, origin, progress)
        loader.run(specs, publish)
        self._handler.keys = {key.name: key for key in keys}
        if origin is None:
            self._nameless = loader.nameless
        return loader

    def _follow_primaries(self, only: Name | None) -> None:
        holdings = self._catalog.holdings
        for origin, secondary in list(self._secondaries.items()):
            if secondary.holding.retired:
                self._secondaries.pop(origin).stop()
        for origin, holding in holdings.items():
            if holding.spec.primaries and (only is None or origin not in self._secondaries):
                if origin not in self._secondaries:
                    self._secondaries[origin] = Secondary(
                        holding, self._catalog, self._transfers, self._timers, self._limits
                    )
                self._secondaries[origin].wake()
        if any(holding.spec.allow_update for holding in holdings.values()):
            self._timers.schedule(_import_record_types)

    def _notified(self, origin: Name, client: Address) -> None:
        if secondary := self._secondaries.get(origin):
            secondary.wake(client)

    def status(self) -> list[ZoneStatus]:
        return [holding.status() for holding in self._catalog.holdings.values()] + self._nameless

    def handle(self, message: bytes, client: Address, udp_limit: int | None) -> Iterator[bytes]:
        """The replies to a message that `wants` chose. `udp_limit` is None for TCP."""
        return self._handler.handle(message, client, udp_limit)
