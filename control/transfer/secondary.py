"""Keeping a zone in step with its primaries, by the SOA's timers and by NOTIFY."""

import logging
import random
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone
from hairpin.control.zones.change import Change, serial
from hairpin.control.zones.conflicts import MAX_CONFLICTS, conflicts
from hairpin.control.zones.holding import Holding
from hairpin.control.zones.holdings import CommitError, Holdings
from hairpin.control.zones.scheduler import Scheduler
from hairpin.control.zones.serial import is_newer
from hairpin.control.zones.spec import Address, Remote
from hairpin.control.zones.state import State

from .inbound import Received, fetch
from .peer import Limits, PeerError, SilenceError, UnreachableError
from .primary import Offer, Primary

MIN_INTERVAL = 1
MAX_INTERVAL = 28 * 86400
MAX_EMPTY_RETRY = 60  # a zone that is not being served is asked for at least this often
_BUSY_RETRY = 0.1
_NO_CONFLICTS: Mapping[Name, str] = {}

log = logging.getLogger(__name__)


class Context(NamedTuple):
    """What all secondary zones share."""

    holdings: Holdings
    jobs: Scheduler
    limits: Limits
    primary_at: Callable[[Remote], Primary]
    on_refresh: Callable[[Holding], None]
    unserved: threading.Semaphore  # room for versions that are waiting for their flip


class _Link:
    """One zone at one primary. Each is asked on its own, so a slow one delays no other."""

    __slots__ = ("due", "error", "failures", "notified", "offer", "owner", "primary", "remote")

    def __init__(self, owner: "Secondary", remote: Remote, primary: Primary) -> None:
        self.owner: Secondary | None = owner
        self.remote, self.primary = remote, primary
        self.due = 0.0
        self.failures = 0  # in a row
        self.error: str | None = None
        self.offer: int | None = None  # a serial that it has, and that could not be had from it
        self.notified = False

    def __call__(self) -> None:
        try:
            if owner := self.owner:
                owner.run(self)
        finally:
            self.primary.release(self)


class Secondary:
    __slots__ = ("_conflicts", "_context", "_turn", "holding", "links", "refreshed_at")

    def __init__(self, holding: Holding, context: Context) -> None:
        self.holding = holding
        self.links: tuple[_Link, ...] = ()
        self.refreshed_at = holding.state.checked_at if holding.state else None
        self._conflicts: Mapping[Name, str] | None = None  # None: not looked for yet
        self._context = context
        self._turn = threading.Lock()  # to change the zone: from a transfer's start until served

    @property
    def is_transferring(self) -> bool:
        return self._turn.locked()

    @property
    def next_attempt_at(self) -> float | None:
        """At a primary that answers, if there is one."""
        times = [link.due for link in self.links if link.primary.is_answering]
        times = times or [link.primary.probe_at for link in self.links]
        return None if self.holding.frozen else max(min(times, default=0), time.time())

    @property
    def error(self) -> str | None:
        """None while the zone is as new as any primary that replied, or some are yet to reply."""
        state, links = self.holding.state, self.links
        offers = (link.offer for link in links if link.offer is not None)
        is_behind = any(state is None or is_newer(each, serial(state.zone)) for each in offers)
        errors = [_error_of(link) for link in links]
        if not is_behind and not all(errors):
            return None
        return "; ".join(dict.fromkeys(filter(None, errors))) or None

    @property
    def warning(self) -> str | None:
        causes = list((self._conflicts or {}).values())
        return _first_of(causes) if causes and self.holding.state else None

    def _note_conflicts(self, found: Mapping[Name, str]) -> None:
        known, self._conflicts = self._conflicts or {}, found or _NO_CONFLICTS
        if news := [cause for name, cause in found.items() if known.get(name) != cause]:
            log.warning("%s: %s; it is served as it came", self.holding.name, _first_of(news))

    def follow(self) -> None:
        """Take up the primaries that are now configured."""
        remotes = dict.fromkeys(self.holding.spec.primaries)
        known = {link.remote: link for link in self.links}
        primary_at = self._context.primary_at
        self.links = tuple(
            known.get(remote) or _Link(self, remote, primary_at(remote)) for remote in remotes
        )
        for link in known.values():
            if link.remote not in remotes:
                self._drop(link)

    def stop(self) -> None:
        for link in self.links:
            self._drop(link)

    def _drop(self, link: _Link) -> None:
        link.owner = None
        self._context.jobs.cancel(link)
        link.primary.forget(link)

    def wake(self, but: _Link | None = None) -> None:
        for link in self.links:
            if link is not but:
                self._plan(link, 0)

    def notified(self, client: Address) -> None:
        senders = [link for link in self.links if link.remote.is_at(client)]
        for link in senders or self.links:
            link.notified, link.due = bool(senders), time.time()
            self._context.jobs.rush(link, link.primary)

    def _plan(self, link: _Link, delay: float) -> None:
        if link.owner:
            link.due = time.time() + delay
            self._context.jobs.schedule(link, delay, link.primary)

    def run(self, link: _Link) -> None:
        if self.holding.frozen or self.holding.retired:
            return
        if self._conflicts is None and self._turn.acquire(blocking=False):
            try:
                state = self.holding.state
                self._note_conflicts(conflicts(state.zone) if state else {})
            finally:
                self._turn.release()
        if self.is_transferring:
            self._retry_soon(link)
        elif link.notified or link.primary.admits(link):
            self._check(link)
        elif not link.primary.defer(link, self._interval(link, failed=True)):
            self._plan(link, 0)

    def _retry_soon(self, link: _Link) -> None:
        lane = (link.primary, "news") if link.notified else link.primary  # apart from any backlog
        self._context.jobs.schedule(link, _BUSY_RETRY, lane)

    def _check(self, link: _Link) -> None:
        notified, link.notified = link.notified, False
        before = self.holding.served
        if self.holding.state is None and link.primary.has_just_answered:
            offer: Offer | None = Offer(None, None, time.time())  # any serial will do
        else:
            offer = self._ask(link)
        if offer and not self._turn.acquire(blocking=False):
            link.notified |= notified
            self._retry_soon(link)
            return

        def settle(outcome: Future[None] | None) -> None:
            if outcome:
                self._settle(link, outcome)
            if notified and self.holding.served is before:
                self.wake(but=link)  # the sender had no news that could be had

        if offer:
            self._begin(link, offer, retransfer=False).add_done_callback(settle)
        else:
            settle(None)

    def refresh(self, retransfer: bool = False) -> str | None:
        """Wait while the primaries are asked, or one sends the whole zone. Returns any error."""
        if self.holding.frozen:
            return f"it is frozen; `hairpin zone thaw {self.holding.name}` lets it change again"
        confirmed = False
        for link in sorted(self.links, key=lambda link: not link.primary.is_answering):
            if confirmed and (retransfer or link.primary.error):
                continue
            if offer := self._ask(link):
                self._turn.acquire()
                self._settle(link, self._begin(link, offer, retransfer))
                confirmed |= link.error is None
        if self.holding.retired:
            return "the zone is no longer served"
        return self.error

    @contextmanager
    def held_still(self) -> Iterator[None]:
        """No transfer runs meanwhile. Raises CommitError if one is under way and stays so."""
        if not self._turn.acquire(timeout=10):
            raise CommitError("a transfer is under way; try again when it has ended")
        try:
            yield
        finally:
            self._turn.release()

    def _ask(self, link: _Link) -> Offer | None:
        try:
            return link.primary.ask(link.remote, self.holding.origin)
        except SilenceError as error:
            link.error, link.offer = f"{link.remote}: {error}", None
            link.failures += 1
            if not link.primary.defer(link, interval := self._interval(link, failed=True)):
                self._plan(link, interval)  # it is silent about this zone alone
            return None

    def _begin(self, link: _Link, offer: Offer, retransfer: bool) -> Future[None]:
        """The caller has taken the turn, which `_settle` ends."""
        try:
            return self._follow(link, offer, retransfer)
        except Exception as error:
            failed: Future[None] = Future()
            failed.set_exception(error)
            return failed

    def _settle(self, link: _Link, outcome: Future[None]) -> None:
        error, known = outcome.exception(), link.error
        try:
            if error is None:
                link.error = link.offer = None
                link.failures = 0
            else:
                link.failures += 1
                link.error = (
                    f"{link.remote}: {error}" if isinstance(error, PeerError) else str(error)
                )
                if not isinstance(error, PeerError | CommitError):
                    log.error("%s: a refresh failed", self.holding.name, exc_info=error)
                elif link.error != known and not self.holding.retired:
                    log.warning("%s: %s", self.holding.name, link.error)
        finally:
            self._turn.release()
        self._plan(link, self._interval(link, failed=error is not None))

    def _interval(self, link: _Link, failed: bool) -> float:
        interval: float = min(2 ** min(link.failures or 8, 8) / 2, MAX_EMPTY_RETRY)
        if state := self.holding.live:
            timers = state.timers
            # A zone whose refresh is longer than its time left must not lapse between checks.
            left = timers.expire if failed else self.holding.expires_at - time.time()
            interval = min(timers.retry if failed else timers.refresh, left / 2)
        # Spread out zones that were loaded together.
        return min(max(interval * random.uniform(0.9, 1), MIN_INTERVAL), MAX_INTERVAL)

    def _follow(self, link: _Link, offer: Offer, retransfer: bool) -> Future[None]:
        holding, theirs = self.holding, offer.serial
        base = None if retransfer else holding.state
        link.offer = None
        if base and theirs is not None:
            ours = serial(base.zone)
            if theirs == ours:
                return self._confirm(base, offer)
            if not is_newer(theirs, ours):
                if not holding.expired:
                    raise self._not_newer(theirs, ours)
                base = None  # once the zone has expired, any version is better than none
        try:
            zone, change, expire = self._fetch(link, base)
        except PeerError:
            link.offer = theirs
            raise
        offer = offer._replace(expire=offer.expire if expire is None else expire)
        if base and not is_newer(sent := serial(zone), ours := serial(base.zone)):
            if sent == ours and offer.serial is None:
                return self._confirm(base, offer)
            if sent == ours or not holding.expired:
                link.offer = offer.serial
                raise self._not_newer(sent, ours)
        try:
            return self._accept(link, zone, change, offer)
        except CommitError:
            link.offer = serial(zone)
            raise

    def _not_newer(self, theirs: int, ours: int) -> PeerError:
        remedy = f"`hairpin reload {self.holding.name} --retransfer` takes it all the same"
        return PeerError(f"its serial {theirs} is not newer than {ours} ({remedy})")

    def _fetch(self, link: _Link, base: State | None) -> Received:
        holding, remote, limits = self.holding, link.remote, self._context.limits
        if holding.spec.transfer_limit:
            limits = replace(limits, size=holding.spec.transfer_limit)
        how = link.primary.speaks_edns, self._pulse, link.primary.connections
        if base:
            try:
                return fetch(remote, holding.origin, base.zone, limits, *how)
            except UnreachableError:
                raise
            except PeerError as error:
                log.info("%s: IXFR from %s: %s; trying AXFR", holding.name, remote, error)
        try:
            return fetch(remote, holding.origin, None, limits, *how)
        except PeerError as error:
            raise PeerError(f"transfer failed: {error}") from None

    def _pulse(self) -> None:
        if self._context.holdings.closed or self.holding.retired:
            raise CommitError("the zone is no longer served")

    def _confirm(self, state: State, offer: Offer) -> Future[None]:
        checked_at = max(_vouched_at(state, offer), state.checked_at)
        return self._under_lock(
            partial(self._context.holdings.confirm, self.holding, state, checked_at)
        )

    def _accept(self, link: _Link, zone: Zone, change: Change | None, offer: Offer) -> Future[None]:
        holding, before = self.holding, self.holding.state
        if before is None:
            state = holding.first_state(zone)
        elif change:
            state = before.after(zone, change)
        else:
            state = before.replaced_by(zone, None, bool(holding.spec.allow_transfer))
        if offer.expire is not None:
            state = replace(state, checked_at=_vouched_at(state, offer))

        searched = before.zone if before and self._conflicts is not None else None
        found = conflicts(zone, searched, self._conflicts or ())

        def announce(outcome: Future[None]) -> None:
            if outcome.exception():
                link.offer = serial(zone)
            else:
                how = "IXFR" if change else "AXFR"
                log.info(
                    "%s: serial %d by %s from %s", holding.name, serial(zone), how, link.remote
                )
                self._note_conflicts(found)

        # An update shares its flip with all that wait, so a flood of transfers is held back.
        room = self._context.unserved
        has_room = room.acquire(timeout=_BUSY_RETRY)
        try:
            done = self._under_lock(partial(self._context.holdings.submit, holding, state, change))
        except BaseException:
            if has_room:
                room.release()
            raise
        if has_room:
            done.add_done_callback(lambda _: room.release())
        done.add_done_callback(announce)
        return done

    def _under_lock(self, begin: Callable[[], Future[None]]) -> Future[None]:
        """No thread waits for the new version to be served."""
        holding = self.holding

        def end(outcome: Future[None]) -> None:
            holding.lock.release()
            if not outcome.exception():
                self.refreshed_at = time.time()
                self._context.on_refresh(holding)

        self._context.holdings.lock(holding)
        try:
            if holding.frozen:
                raise CommitError("the zone is frozen")
            done = begin()
        except BaseException:
            holding.lock.release()
            raise
        done.add_done_callback(end)
        return done


def _first_of(causes: list[str]) -> str:
    at_least = "at least " if len(causes) == MAX_CONFLICTS else ""
    return causes[0] + (f" (and {at_least}{len(causes) - 1} more)" if causes[1:] else "")


def _error_of(link: _Link) -> str | None:
    silence = link.primary.error
    return f"{link.remote}: {silence}" if silence else link.error


def _vouched_at(state: State, offer: Offer) -> float:
    """When the source of the sender's copy was last heard from (RFC 7314 section 4)."""
    spent = 0 if offer.expire is None else max(state.timers.expire - offer.expire, 0)
    return offer.asked_at - spent
