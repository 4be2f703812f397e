"""The daemon's one door to its zones. Every method blocks, and any thread may call it."""

import itertools
import math
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.zone import Zone
from hairpin.control.zones import verbs
from hairpin.control.zones.holding import Holding
from hairpin.control.zones.holdings import Holdings, Publisher
from hairpin.control.zones.intake import LoadReport
from hairpin.control.zones.loader import Loader, Scope, Stages
from hairpin.control.zones.spec import Address, Key, ZoneSpec
from hairpin.control.zones.verbs import VerbError

from . import expire
from .message import wants
from .notifier import Notifier
from .peer import Limits
from .requests import Answer, Handler
from .secondaries import Secondaries

__all__ = ["LoadReport", "VerbError", "ZoneService", "ZoneStatus", "foresee", "wants"]

_EXPIRED = "expired: no primary confirmed it within the SOA's time"


class ZoneStatus(NamedTuple):
    origin: str
    serial: int | None  # None: not being served
    source: str
    loaded_at: float | None  # when it was last loaded, updated, or confirmed by a primary
    error: str | None
    warning: str | None = None
    frozen: bool = False
    refreshed_at: float | None = None  # these three are a secondary's
    next_attempt_at: float | None = None
    expires_at: float | None = None


class PrimaryStatus(NamedTuple):
    address: str
    zones: int
    replied_at: float | None
    error: str | None  # while it is silent


class ZoneService:
    """Call `load`, serve `zones`, and then call `serve_with` and `start`.

    `answer` replies to an ordinary query, and is used for those that are signed.
    """

    def __init__(self, state_dir: Path, answer: Answer, limits: Limits | None = None) -> None:
        limits = limits or Limits()
        self._holdings = Holdings(str(state_dir), self._on_change)
        self._notifier = Notifier(limits)
        self._secondaries = Secondaries(self._holdings, limits)
        self._handler = Handler(self._holdings, answer, self._notified)
        self.known = self._handler.known
        self._nameless: dict[str, str] = {}
        self._tickets = itertools.count()
        self._membership = threading.Lock()  # held while zones may come or go
        self._started = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._secondaries.close()
        self._notifier.close()
        self._handler.close()
        self._holdings.close()

    @property
    def zones(self) -> list[Zone]:
        return [holding.served for holding in self._holdings.all() if holding.served]

    @property
    def count(self) -> int:
        return len(self._holdings.by_origin) + len(self._nameless)

    def ticket(self) -> int:
        """For `reload`, to be drawn before its configuration is read."""
        return next(self._tickets)

    def load(
        self, specs: Sequence[ZoneSpec], keys: Iterable[Key], stages: Stages | None = None
    ) -> LoadReport:
        return self.reload(specs, keys, stages=stages)

    def serve_with(self, publisher: Publisher) -> None:
        self._holdings.serve_with(publisher)

    def fetch_missing(self) -> None:
        """Before `start`, for the zones that cannot be served until they have been transferred."""
        missing = [h.origin for h in self._holdings.all() if h.spec.primaries and not h.state]
        self._secondaries.follow(missing, wake=False)

    def start(self) -> None:
        """Begin to follow primaries and to notify secondaries."""
        with self._membership:
            self._started = True
            self._follow(None, wake=False)
            for holding in self._holdings.all():
                if holding.spec.notify:
                    self._notifier.announce(holding, is_news=False)

    def reload(
        self,
        specs: Sequence[ZoneSpec],
        keys: Iterable[Key],
        origin: Name | None = None,
        stages: Stages | None = None,
        ticket: int | None = None,
        thaw: bool = False,
    ) -> LoadReport:
        """With `origin`, nothing changes for any other zone; `refresh` asks its primaries."""
        own = self._spec_of(origin, specs) if origin else None
        ticket = self.ticket() if ticket is None else ticket
        loader = Loader(self._holdings, ticket, Scope(origin, own is not None, thaw), stages)
        with nullcontext() if own else self._membership:
            specs = [own] if own else specs
            if origin is None:
                self._handler.keys = {key.name: key for key in keys}
            elif clash := self._take_keys(origin, specs):
                return LoadReport([clash])
            loader.run(specs)
            if origin is None:
                self._nameless = loader.nameless
            self.known.configure(_senders(specs), replace=origin is None)
            if self._started:
                self._follow(origin, wake=origin is None)
                for holding in loader.reconfigured:
                    self._notifier.announce(holding, is_news=False)
        return loader.report

    def _spec_of(self, origin: Name, specs: Sequence[ZoneSpec]) -> ZoneSpec | None:
        """The zone's settings, if it is sure to stay and in the same role."""
        if holding := self._holdings.by_origin.get(origin):
            for spec in specs:
                if _may_be(spec, origin, holding):
                    is_same_role = bool(spec.primaries) == bool(holding.spec.primaries)
                    return replace(spec, origin=origin) if is_same_role else None
        return None

    def _take_keys(self, origin: Name, specs: Sequence[ZoneSpec]) -> str | None:
        """Those of one zone. Returns the error if another zone uses one that has changed."""
        known, held = self._handler.keys, self._holdings.by_origin.get(origin)
        own = (spec for spec in specs if _may_be(spec, origin, held))
        fresh = {key.name: key for spec in own for key in spec.keys if known.get(key.name) != key}
        if changed := {known[name] for name in fresh if name in known}:
            for other in self._holdings.all():
                if other.origin != origin and (shared := changed & other.spec.keys):
                    return (
                        f"the key {to_text(shared.pop().name)} has changed, and {other.name} uses "
                        "it too; reload without naming a zone"
                    )
        self._handler.keys = {**known, **fresh}
        return None

    def _follow(self, only: Name | None, wake: bool) -> None:
        holdings = self._holdings.all() if only is None else []
        origins = [only] if only else [each.origin for each in holdings if each.spec.primaries]
        if only is None:
            origins += self._secondaries.by_origin.keys() - set(origins)
        self._secondaries.follow(origins, wake)

    def refresh(self, origin: Name, retransfer: bool) -> list[str]:
        """Wait while a secondary zone is checked against its primaries. Returns the errors."""
        error = None
        if secondary := self._secondaries.by_origin.get(origin):
            error = secondary.refresh(retransfer)
        elif retransfer:
            error = "it has no primaries to transfer it from"
        return [f"{to_text(origin)}: {error}"] if error else []

    def _on_change(self, holding: Holding) -> None:
        if self._started and not holding.retired:
            self._notifier.announce(holding)

    def _notified(self, origin: Name, client: Address) -> None:
        if secondary := self._secondaries.by_origin.get(origin):
            secondary.notified(client)

    def handle(self, message: bytes, client: Address, udp_limit: int | None) -> Iterable[bytes]:
        """The replies to a message that `wants` chose. `udp_limit` is None for TCP.

        It never blocks. Going through the result may, unless that is a list.
        """
        return self._handler.handle(message, client, udp_limit)

    def with_expiry(self, query: bytes, reply: bytes, udp_limit: int | None) -> bytes:
        return expire.answered(query, reply, udp_limit, self._holdings)

    @contextmanager
    def _verb(self, origin: Name) -> Iterator[Holding]:
        with _refusals(origin):
            if (holding := self._holdings.by_origin.get(origin)) is None:
                raise VerbError("no such zone is served")
            yield holding

    def version(self, origin: Name) -> Zone:
        """The records held, even if they have expired. This and the next four raise VerbError."""
        with self._verb(origin) as holding:
            if (state := holding.state) is None:
                raise VerbError("it has no data")
            return state.zone

    def flush(self, origin: Name) -> str:
        with self._verb(origin) as holding, self._holdings.locked(holding):
            if holding.frozen and not holding.spec.primaries:
                raise VerbError("it is frozen, so its file is being edited")
            return verbs.flush(self._holdings, holding)

    def freeze(self, origin: Name) -> str | None:
        """Returns what was written, if anything had to be."""
        with self._verb(origin) as holding, self._holdings.locked(holding):
            state, done = holding.state, None
            if state and state.has_updates and not holding.frozen and not holding.spec.preloaded:
                done = verbs.flush(self._holdings, holding)
            holding.frozen = True
            return done

    def is_frozen(self, origin: Name) -> bool:
        with self._verb(origin) as holding:
            return holding.frozen

    def thaw(self, origin: Name) -> None:
        """For a primary, reload it with `thaw` first."""
        with self._verb(origin) as holding:
            holding.frozen = False
            if secondary := self._secondaries.by_origin.get(origin):
                secondary.wake()

    def purge(self, origin: Name, force: bool) -> list[str]:
        """Returns warnings."""
        if origin not in self._holdings.by_origin:
            with self._membership, _refusals(origin):
                if origin not in self._holdings.by_origin:
                    verbs.purge_absent(self._holdings, origin)
                    return []
        secondary = self._secondaries.by_origin.get(origin)
        with self._verb(origin) as holding, ExitStack() as stack:
            if secondary:
                stack.callback(secondary.wake)
                stack.enter_context(secondary.held_still())
            with self._holdings.locked(holding):
                if holding.frozen:
                    raise VerbError("it is frozen; thaw it first")
                return verbs.purge_held(self._holdings, holding, force)

    def status(self) -> Iterator[ZoneStatus]:
        yield from map(self._status_of, self._holdings.all())
        for file, error in self._nameless.items():
            yield ZoneStatus(os.path.basename(file), None, file, None, error)

    def _status_of(self, holding: Holding) -> ZoneStatus:
        state, served, expired = holding.state, holding.served, holding.expired
        secondary = self._secondaries.by_origin.get(holding.origin)
        stored = holding.journal_problem
        if stored and secondary and state and not holding.has_journal:
            stored = f"not stored, so it is served from memory: {stored}"
        errors = expired and _EXPIRED, holding.error, secondary and secondary.error, stored
        return ZoneStatus(
            holding.name,
            served.serial if served and not expired else None,
            holding.spec.source,
            state.checked_at if state else None,
            "; ".join(dict.fromkeys(each for each in errors if isinstance(each, str))) or None,
            secondary.warning if secondary else None,
            holding.frozen,
            secondary.refreshed_at if secondary else None,
            secondary.next_attempt_at if secondary else None,
            None if holding.expires_at == math.inf else holding.expires_at,
        )

    def primaries(self) -> list[PrimaryStatus]:
        return [
            PrimaryStatus(primary.name, zones, primary.replied_at, primary.error)
            for primary, zones in self._secondaries.primaries().items()
        ]

    def transfers(self) -> list[str]:
        """The zones whose new version is on its way."""
        secondaries = list(self._secondaries.by_origin.values())
        return [each.holding.name for each in secondaries if each.is_transferring]


def foresee(state_dir: Path, specs: Sequence[ZoneSpec], stages: Stages) -> LoadReport:
    """What loading would report, given what is stored. Nothing is written."""
    loader = Loader(Holdings(str(state_dir), lambda *_: None), 0, Scope(), stages, dry=True)
    loader.run(specs)
    return loader.report


def _senders(specs: Iterable[ZoneSpec]) -> set[Address]:
    """The single hosts from which NOTIFY and UPDATE are expected."""
    found: set[Address] = set()
    # Like zones share their lists, so thousands may come to one.
    lists = {(id(s.primaries), id(s.allow_notify), id(s.allow_update)): s for s in specs}
    for spec in lists.values():
        found.update(remote.address for remote in spec.primaries)
        for grant in spec.allow_notify + spec.allow_update:
            if (network := grant.network) and network.prefixlen == network.max_prefixlen:
                found.add(network.network_address)
    return found


def _may_be(spec: ZoneSpec, origin: Name, held: Holding | None) -> bool:
    if spec.origin is None and held:
        return spec.file == held.spec.file
    return spec.origin in (None, origin)


@contextmanager
def _refusals(origin: Name) -> Iterator[None]:
    try:
        yield
    except verbs.REFUSALS as error:
        raise VerbError(f"{to_text(origin)}: {error}") from None
