"""Removing the programs of a daemon that died."""

import json
import os
from collections.abc import Container, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from hairpin.control.kernel import namespaces, privileges, topology
from hairpin.control.kernel.claim import DYING_SECONDS, InUse, Lock, owner_of
from hairpin.control.kernel.entry import remove_pins
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.occupants import occupants, vacate

_NOTE, _VERSION = "attached.json", 1
_BOOT = Path("/proc/sys/kernel/random/boot_id")


@dataclass(frozen=True)
class Note:
    """What the claim on an interface cannot say. Losing it does little harm."""

    namespace: int  # in which to look for programs
    xdp_ids: frozenset[int]  # for an interface that could take no tc filter, and so no claim


def write_note(state_dir: Path, xdp_ids: Iterable[int]) -> None:
    with suppress(OSError):
        place = {"boot": _BOOT.read_text().strip(), "namespace": namespaces.current()}
        fresh = state_dir / f"{_NOTE}.new"
        fresh.write_text(json.dumps({"version": _VERSION, **place, "xdp": sorted(xdp_ids)}))
        fresh.replace(state_dir / _NOTE)


def read_note(state_dir: Path) -> Note | None:
    with suppress(OSError, ValueError, LookupError, TypeError):
        note = json.loads((state_dir / _NOTE).read_text())
        if note["version"] > _VERSION:
            raise DatapathError(f"{state_dir / _NOTE} was written by a newer Hairpin")
        if note["boot"] == _BOOT.read_text().strip():
            return Note(int(note["namespace"]), frozenset(note["xdp"]))
    return None


def remove_note(state_dir: Path) -> None:
    with suppress(OSError):
        (state_dir / _NOTE).unlink()


def clean_up(state_dir: Path) -> list[str]:
    """Remove what a dead daemon with this state folder attached. Returns a line an interface."""
    removed, in_use = sweep(owner_of(state_dir), read_note(state_dir))
    if not in_use:
        remove_pins(owner_of(state_dir))
        remove_note(state_dir)
    return removed


def sweep(owner: str, note: Note | None, served: Container[int] = ()) -> tuple[list[str], bool]:
    """Returns what was removed, and whether a live daemon's programs were left."""
    removed, in_use = [], False
    with ExitStack() as stack:
        if note and note.namespace != namespaces.current() and _enter(stack, note.namespace):
            served = ()
        for link in topology.read_links().values():
            if link.index in served:
                continue
            try:
                found = occupants(link, note.xdp_ids if note else ())
                if found.claim.owner == owner if found.claim else found.xdp:
                    with Lock(link.index, found.claim, DYING_SECONDS if found.claim else 0):
                        vacate(found)
                    removed.append(f"{link.name}: removed the programs of a dead server")
            except InUse:
                in_use = True
    return removed, in_use


def _enter(stack: ExitStack, namespace: int) -> bool:
    """If the namespace is gone, so are its programs, and the thread stays where it is."""
    for fd in namespaces.visible():
        if os.fstat(fd).st_ino == namespace:
            try:
                stack.enter_context(namespaces.entered(fd))
            except OSError as error:
                cause = privileges.shortfall(privileges.Capability.SYS_ADMIN) or error.strerror
                raise DatapathError(
                    "a dead server's programs are in another network namespace, which cannot be "
                    f"entered: {cause}"
                ) from None
            return True
    return False
