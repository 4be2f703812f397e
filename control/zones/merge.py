"""Joining an edited zone file with the dynamic updates made since it was last read."""

from collections.abc import Sequence

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.rrset import CNAME
from hairpin.compiler.zone.zone import Zone

from .change import Draft, Sets, clashes_with_cname, is_same, is_signed, serial, to_sets
from .records import describe
from .serial import is_newer, successor

_LISTED = 5


class ConflictError(Exception):
    pass


def _listing(kinds: Sequence[tuple[Name, int]]) -> str:
    more = f" and {len(kinds) - _LISTED:,} more" if len(kinds) > _LISTED else ""
    return ", ".join(describe(*kind) for kind in kinds[:_LISTED]) + more


def _comparable(zone: Zone, name: Name) -> Sets:
    """Both sides move the serial, which is no conflict."""
    if name != zone.origin:
        return to_sets(zone.node(name))
    draft = Draft(zone)
    draft.set_serial(0)
    return draft.sets(name)


def _same(one: Sets, other: Sets, kind: tuple[int, int]) -> bool:
    if kind not in one or kind not in other:
        return kind not in one and kind not in other
    return one[kind].ttl == other[kind].ttl and one[kind].rdatas.keys() == other[kind].rdatas.keys()


def merge(base: Zone, served: Zone, edited: Zone) -> tuple[Zone, list[str]]:
    """The zone with both sides' changes to `base`, set by set, and notes for the operator.

    Raises ConflictError if the two changed one set in different ways.
    """
    draft = Draft(edited)
    kept, conflicts = [], []
    for name in sorted(base.changed_names(served)):
        was, updated, filed = (_comparable(zone, name) for zone in (base, served, edited))
        sets = draft.sets(name)
        for kind in sorted(was.keys() | updated.keys()):
            if _same(was, updated, kind) or _same(filed, updated, kind):
                continue
            if not _same(was, filed, kind):
                conflicts.append((name, kind[0]))
                continue
            kept.append((name, kind[0]))
            sets.pop(kind, None)
            if kind in updated:
                sets[kind] = updated[kind]
        if (CNAME, 0) in sets and any(clashes_with_cname(rtype) for rtype, _ in sets):
            conflicts.append((name, CNAME))
    if conflicts:
        raise ConflictError(
            f"the file and dynamic updates both changed {_listing(conflicts)}; "
            "make the file agree with what is served there, and reload"
        )
    notes = [f"dynamic updates that the file lacks were kept: {_listing(kept)}"] if kept else []
    ours, theirs = serial(served), serial(edited)
    if is_newer(theirs, ours) and not kept:
        return edited, notes
    draft.set_serial(theirs if is_newer(theirs, ours) else ours)
    if is_same(draft.finish(), served):
        return served, notes
    if is_signed(edited):
        lacks = f"dynamic updates to {_listing(kept)}" if kept else f"a serial above {ours}"
        raise ConflictError(f"the file is signed, so it cannot be merged, and it lacks {lacks}")
    if not is_newer(theirs, ours):
        draft.set_serial(successor(ours))
        notes.append(f"serving serial {successor(ours)}, since updates took it past the file's")
    return draft.finish(), notes
