"""Keeping a zone in step with its primaries, by the SOA's timers and by NOTIFY."""

import logging
import random
import threading
import time
from dataclasses import replace

from hairpin.control.zones.change import serial, soa_record
from hairpin.control.zones.holding import Holding
from hairpin.control.zones.holdings import Catalog, CommitError
from hairpin.control.zones.journal_format import JournalError
from hairpin.control.zones.scheduler import Scheduler
from hairpin.control.zones.serial import Timers, is_newer, timers_of
from hairpin.control.zones.spec import Address, Remote
from hairpin.control.zones.state import State

from .inbound import Received, ask_serial, fetch
from .peer import Limits, PeerError, UnreachableError

MIN_INTERVAL = 1
MAX_INTERVAL = 28 * 86400
MAX_EMPTY_RETRY = 60  # a zone that is not being served is asked for at least this often

log = logging.getLogger(__name__)


def _timers(state: State) -> Timers:
    return timers_of(soa_record(state.zone).rdata)


def time_to_expiry(state: State) -> float:
    """By the wall clock, which alone runs on while the server is down."""
    return state.checked_at + max(_timers(state).expire, 2 * MIN_INTERVAL) - time.time()


class Secondary:
    """Only `refresh` changes the zone's data, and no two of it run at once."""

    def __init__(
        self,
        holding: Holding,
        catalog: Catalog,
        transfers: Scheduler,
        expiry: Scheduler,
        limits: Limits,
    ) -> None:
        self.holding = holding
        self._catalog, self._limits = catalog, limits
        self._transfers, self._expiry = transfers, expiry
        self._notifiers: set[Address] = set()  # primaries heard from since the last check
        self._failures = 0
        self._refreshing = threading.Lock()

    def wake(self, notified_by: Address | None = None) -> None:
        """Check the primaries now."""
        primaries = self.holding.spec.primaries
        self._notifiers |= {remote.address for remote in primaries if remote.address == notified_by}
        self._transfers.schedule(self._refresh)
        self._watch_expiry()

    def stop(self) -> None:
        self._transfers.cancel(self._refresh)
        self._expiry.cancel(self._expire)

    def _watch_expiry(self) -> None:
        if state := self.holding.live:
            # Looking again each minute follows a wall clock that is set or was suspended.
            self._expiry.schedule(self._expire, min(time_to_expiry(state), 60))

    def _expire(self) -> None:
        holding = self.holding
        with holding.lock:
            if holding.retired or holding.state is None:
                return
            if time_to_expiry(holding.state) > 0:
                self._watch_expiry()
                return
            holding.expired = True
            log.error("%s: expired, and no longer served", holding.name)
            try:
                self._catalog.show(holding)
            except CommitError as error:
                log.error("%s: %s", holding.name, error)
                self._expiry.schedule(self._expire, MIN_INTERVAL)
        self._transfers.schedule(self._refresh, MIN_INTERVAL)

    def _refresh(self) -> None:
        self.refresh()

    def refresh(self, retransfer: bool = False) -> str | None:
        """Check the primaries, or take the whole zone at any serial. Returns what went wrong."""
        holding, fresh = self.holding, False
        with self._refreshing:
            try:
                fresh = not holding.retired and self._ask_primaries(retransfer)
            finally:
                self._failures = 0 if fresh else self._failures + 1
                if not holding.retired:
                    self._transfers.schedule(self._refresh, self._interval())
                    self._watch_expiry()
            return "the zone is no longer served" if holding.retired else holding.error

    def _interval(self) -> float:
        interval: float = min(2 ** min(self._failures, 8) / 2, MAX_EMPTY_RETRY)
        if state := self.holding.live:
            timers = _timers(state)
            # A zone whose refresh is longer than its expiry must not lapse between checks.
            interval = min(timers.retry if self._failures else timers.refresh, timers.expire / 2)
        # Spread out zones that were loaded together.
        return min(max(interval * random.uniform(0.9, 1), MIN_INTERVAL), MAX_INTERVAL)

    def _ask_primaries(self, retransfer: bool) -> bool:
        """Ask each, since one that lags must not hide another's newer version.

        Returns whether the zone is now as new as any primary that replied.
        """
        holding = self.holding
        first, self._notifiers = self._notifiers, set()
        before = holding.served
        confirmed, offers, errors = False, [], []
        for remote in sorted(
            holding.spec.primaries, key=lambda remote: remote.address not in first
        ):
            if first and remote.address not in first and holding.served is not before:
                break  # the news has come, and a dead primary would delay the next
            try:
                if holding.state is None or (retransfer and not confirmed):
                    self._transfer(remote)
                else:
                    offers.append(ask_serial(remote, holding.origin, self._limits))
                    self._follow(remote, holding.state, offers[-1], confirmed)
                confirmed = True
            except (PeerError, CommitError) as error:
                errors.append(f"{remote}: {error}" if isinstance(error, PeerError) else str(error))
                if holding.retired:
                    return False
                log.warning("%s: %s", holding.name, errors[-1])
        state = holding.state
        fresh = confirmed and not (state and any(is_newer(n, serial(state.zone)) for n in offers))
        holding.error = None if fresh else "; ".join(dict.fromkeys(errors))
        return fresh

    def _follow(self, remote: Remote, state: State, theirs: int, confirmed: bool) -> None:
        ours = serial(state.zone)
        if theirs == ours:
            if not confirmed:
                self._confirm(state)
        elif is_newer(theirs, ours) or self.holding.expired:
            # Once the zone has expired, any version is better than none.
            self._transfer(remote, state if is_newer(theirs, ours) else None)
        else:
            remedy = f"`hairpin reload {self.holding.name} --retransfer` takes it all the same"
            raise PeerError(f"its serial {theirs} is not newer than {ours} ({remedy})")

    def _confirm(self, state: State) -> None:
        holding = self.holding
        with holding.lock:
            if holding.retired:
                return
            holding.state = replace(state, checked_at=time.time())
            try:
                holding.journal.append(state, holding.state.checked_at, None)
            except JournalError as error:
                log.error("%s", error)  # the data is still good, so it stays in service
            holding.expired = False
            self._catalog.show(holding)
            self._catalog.tidy(holding)

    def _fetch(self, remote: Remote, base: State | None) -> Received:
        holding = self.holding
        limits = replace(self._limits, size=holding.spec.transfer_limit or self._limits.size)
        if base:
            try:
                return fetch(remote, holding.origin, base.zone, limits)
            except UnreachableError:
                raise
            except PeerError as error:
                log.info("%s: IXFR from %s: %s; trying AXFR", holding.name, remote, error)
        try:
            received = fetch(remote, holding.origin, None, limits)
        except PeerError as error:
            raise PeerError(f"transfer failed: {error}") from None
        if base and not is_newer(theirs := serial(received.zone), ours := serial(base.zone)):
            raise PeerError(f"it sent serial {theirs}, which is not newer than {ours}")
        return received

    def _transfer(self, remote: Remote, base: State | None = None) -> None:
        holding = self.holding
        zone, change = self._fetch(remote, base)
        if base and change:
            state = base.after(zone, change)
        else:
            history = base.history_to(zone) if base and holding.spec.allow_transfer else ()
            state = State(zone, None, history, time.time())
        with holding.lock:
            self._catalog.commit(holding, state, change)
        self._watch_expiry()
        how = "IXFR" if change else "AXFR"
        log.info("%s: serial %d by %s from %s", holding.name, serial(zone), how, remote)
