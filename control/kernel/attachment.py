"""Bringing one interface to the fastest mode that is safe, from whatever is on it now.

The tc filter always goes on first and comes off last, so it answers while XDP changes mode.
"""

import os
from collections.abc import Hashable
from contextlib import suppress

from hairpin.control.kernel import drivers, features, filters
from hairpin.control.kernel.claim import DYING_SECONDS, Claim, InUse, Lock
from hairpin.control.kernel.entry import Entry, Pins
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.hazards import KERNEL_MODES, cautions, hazards, modes_to_try, titled
from hairpin.control.kernel.libbpf import BpfError, Program, XdpMode, set_xdp
from hairpin.control.kernel.occupants import (
    Occupants,
    occupants,
    refusal,
    remove_filter,
    replace_xdp,
    vacate,
)
from hairpin.control.kernel.programs import Programs, explain
from hairpin.control.kernel.topology import Link, Links, below, named
from hairpin.control.kernel.veth import peer_of

_XDP_MODES = {"native": XdpMode.NATIVE, "generic": XdpMode.GENERIC}
# Generic XDP turns these off, as do some drivers for native XDP, and nothing turns them on again.
_LOST_TO_XDP = frozenset({"rx-lro", "rx-gro-hw"})


def _circumstances(link: Link, links: Links) -> Hashable:
    """All that a driver's refusal of native XDP may depend on."""
    return tuple(
        (each.index, each.mtu, features.offloads(each), features.channels(each.name), peer_of(each))
        for each in (link, *below(links, link))
    )


class Hook:
    """One interface, followed by its name. `mode` and `reasons` say where it stands."""

    def __init__(
        self, name: str, wanted: str, owner: str, inherited: frozenset[int], pins: Pins
    ) -> None:
        self.name, self._wanted, self._owner, self._pins = name, wanted, owner, pins
        self._inherited = inherited  # ids of a dead daemon's XDP programs
        self.mode = "userspace"
        self.reasons: list[str] = []
        self.entry: Entry | None = None
        self._is_pinned = False
        self._lock: Lock | None = None
        self._filter: tuple[int, Claim] | None = None  # the tc program's id, and its label
        self._circumstances: Hashable = None
        self._refusals: dict[str, str] = {}
        self._lost_offloads: dict[int, frozenset[str]] = {}

    def forget_refusals(self) -> None:
        self._circumstances = None

    def settle(self, links: Links, programs: Programs | None, first: bool) -> None:
        """Do only what is missing. At `first`, a named mode that fails raises DatapathError."""
        link = named(links, self.name)
        if self._lock and (link is None or link.index != self._lock.index or programs is None):
            self.detach(links)
        strict = first and self._wanted in KERNEL_MODES
        try:
            if link is None:
                self.mode, self.reasons = "userspace", ["the interface is gone"]
            elif programs is None:
                self.mode, self.reasons = "userspace", self._clear(link)
            else:
                self.mode, self.reasons = self._attach(links, link, programs, first)
        except InUse as error:
            self.mode, self.reasons = "userspace", [str(error)]
        if strict and self.mode != self._wanted:
            raise DatapathError(f"{self.name}: {'; '.join(self.reasons)}")

    def detach(self, links: Links) -> None:
        try:
            if self._lock and (link := links.get(self._lock.index)):
                vacate(found := self._occupants(link), self._held())
                self._unpin(found)
                self._restore_offloads(links)
        finally:
            self._drop_entry()
            self._let_go()

    def release(self, programs: Programs | None) -> None:
        """Leave the kernel answering, for the next daemon to take over."""
        mode = _XDP_MODES.get(self.mode)
        would_fall_silent = not self._is_pinned and not self._filter
        if would_fall_silent and programs and mode and self._lock and self.entry:
            with suppress(OSError):
                replace_xdp(self._lock.index, (mode, self.entry.id), programs.xdp, self._held())
        self._let_go()

    def _let_go(self) -> None:
        for each in filter(None, (self._lock, self.entry)):
            each.close()
        self._lock = self.entry = self._filter = self._circumstances = None
        self.mode, self._is_pinned = "userspace", False

    def _held(self) -> Program | None:
        return self.entry.program if self.entry else None

    def _occupants(self, link: Link) -> Occupants:
        return occupants(link, {self.entry.id, *self._inherited} if self.entry else self._inherited)

    def _unpin(self, found: Occupants) -> None:
        if found.xdp:
            self._pins.remove(found.xdp[1])

    def _take_lock(self, found: Occupants, first: bool) -> Lock:
        # This state folder's last server is dead, but its loader may not have noticed yet.
        is_dying = first and found.claim and found.claim.owner == self._owner
        return Lock(found.link.index, found.claim, DYING_SECONDS if is_dying else 0)

    def _clear(self, link: Link) -> list[str]:
        """A dead daemon's programs would answer ahead of the sockets, from its old data."""
        found = self._occupants(link)
        if found.claim or found.xdp:
            with self._take_lock(found, first=True):
                try:
                    vacate(found)
                except DatapathError as error:
                    return [f"a dead server's programs still answer from its data ({error})"]
                self._unpin(found)
        return []

    def _attach(
        self, links: Links, link: Link, programs: Programs, first: bool
    ) -> tuple[str, list[str]]:
        found = self._occupants(link)
        risks = (*found.hazards(), *hazards(link, links))
        modes, reasons = modes_to_try(self._wanted, risks)
        if first and self._wanted in KERNEL_MODES and self._wanted not in modes:
            return "userspace", reasons
        self._lock = self._lock or self._take_lock(found, first)
        self._lock.dismiss_callers()
        # A driver may restart its queues before it refuses, so a refusal stands until a change.
        if (circumstances := (_circumstances(link, links), risks)) != self._circumstances:
            self._circumstances, self._refusals = circumstances, {}

        mode = next((each for each in modes if each in _XDP_MODES), None)
        entry = None
        if mode and mode not in self._refusals:
            try:
                entry = self._entry_for(found, _XDP_MODES[mode], programs.xdp)
            except BpfError as error:
                self._refusals[mode] = explain(error)
        mode = mode if entry else None
        if "tc" not in modes or not self._set_filter(found, programs.tc, entry):
            self._filter = None
        if mode and entry and not self._set_xdp(links, found, mode, entry):
            mode = None
        elif not mode:
            self._remove_xdp(found)
        if not mode:
            self._restore_offloads(links)
        if found.claim and not self._filter:
            remove_filter(link.index, found.claim)
        reasons += (f"{titled([each])} refused ({why})" for each, why in self._refusals.items())
        if "native" in self._refusals:
            reasons += drivers.obstacles(link, links)
        mode = mode or ("tc" if self._filter else "userspace")
        return mode, reasons + cautions(link, links, mode)

    def _entry_for(self, found: Occupants, flag: XdpMode, program: Program) -> Entry:
        """That which is attached, if it can be reached; otherwise one that can be attached."""
        entry = self.entry
        if entry and not entry.program and found.xdp != (flag, entry.id):
            self._drop_entry()
            entry = None
        if entry is None:
            if found.xdp and found.xdp[0] == flag:
                entry = Entry.adopt(self._pins, found.xdp[1], program)
            entry = self.entry = entry or Entry.load()
            self._is_pinned = self._pins.keep(entry.id, entry.array)
        entry.lead_to(program)
        return entry

    def _set_filter(self, found: Occupants, program: Program, entry: Entry | None) -> bool:
        ids = {*([entry.id] if entry else ()), *([found.xdp[1]] if found.xdp else ())}
        if found.claim and self._filter == (program.id, found.claim) and ids <= found.claim.xdp_ids:
            return True
        if "tc" in self._refusals:
            return False
        index, made = found.link.index, False
        try:
            made = found.claim.made_qdisc if found.claim else filters.add_qdisc(index)
            claim = Claim(self._owner, os.geteuid(), made, frozenset(ids or {0}))
            filters.set_filter(index, program, claim.to_label())
        except OSError as error:
            self._refusals["tc"] = refusal(error)
            if made:
                with suppress(OSError):
                    filters.remove_qdisc_if_unused(index)
            return False
        self._filter = (program.id, claim)
        return True

    def _set_xdp(self, links: Links, found: Occupants, mode: str, entry: Entry) -> bool:
        link, flag, present = found.link, _XDP_MODES[mode], found.xdp
        if present == (flag, entry.id):
            return True
        if present and present[0] != flag:
            # The kernel never has native and generic at once.
            replace_xdp(link.index, present, None, self._held())
            present = None
        if not present:
            self._restore_offloads(links)
        before = {each: features.offloads(each) for each in (link, *below(links, link))}
        try:
            if present:
                replace_xdp(link.index, present, entry.program, None)
            else:
                set_xdp(link.index, entry.program, flag)
        except BpfError as error:
            self._refusals[mode] = refusal(error)
            if present:
                replace_xdp(link.index, present, None, None)
            self._drop_entry()
        if not present:
            self._lost_offloads = {
                each.index: (on & _LOST_TO_XDP) - features.offloads(each)
                for each, on in before.items()
            }
        if found.xdp and found.xdp[1] != entry.id:
            self._unpin(found)
        return self.entry is not None

    def _remove_xdp(self, found: Occupants) -> None:
        if found.xdp:
            replace_xdp(found.link.index, found.xdp, None, self._held())
            self._unpin(found)
        self._drop_entry()

    def _drop_entry(self) -> None:
        if self.entry:
            self._pins.remove(self.entry.id)
            self.entry.close()
            self.entry, self._is_pinned = None, False

    def _restore_offloads(self, links: Links) -> None:
        lost, self._lost_offloads = self._lost_offloads, {}
        for index, names in lost.items():
            if names and index in links:
                with suppress(OSError):
                    features.switch_on(links[index], names)
