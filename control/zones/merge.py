"""Joining an edited zone file with the dynamic updates made since it was last read."""

from collections.abc import Sequence

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.rrset import CNAME
from hairpin.compiler.zone.zone import Zone

from .change import Draft, clashes_with_cname, is_same, is_signed, serial, to_sets
from .records import describe
from .serial import is_newer, successor
from .state import History, State
from .trail import ABSENT, Value, is_earlier_version, trails, values

_LISTED = 5


class ConflictError(Exception):
    pass


def _listing(kinds: Sequence[tuple[Name, int]]) -> str:
    more = f" and {len(kinds) - _LISTED:,} more" if len(kinds) > _LISTED else ""
    return ", ".join(describe(*kind) for kind in kinds[:_LISTED]) + more


def refuse_older(state: State, base: Zone, edited: Zone) -> None:
    """`base` may hold updates that have no other trace, and an older file would undo them."""
    if is_newer(serial(base), serial(edited)):
        raise ConflictError(
            f"serial {serial(edited)} is older than {serial(base)}, which the file had before, so "
            "it may be a stale copy that lacks dynamic updates; if it is meant, give it a serial "
            f"above {serial(state.zone)}"
        )


def _unseen_updates(state: State, base: Zone, edited: Zone) -> History:
    """The steps since the file was last read. Refuses a copy whose updates they may not show."""
    read_at, ours, theirs = state.read_at, serial(state.zone), serial(edited)
    if read_at is None or is_newer(read_at, ours):
        read_at = serial(base)
    since = state.steps_since(theirs) if is_newer(read_at, theirs) else ()
    if since and is_earlier_version(edited, state.zone, since):
        raise ConflictError(
            f"the file is a copy of serial {theirs}, from before it was last read; "
            f"if it is meant, give it a serial above {ours}"
        )
    if (steps := state.steps_since(read_at)) or read_at == ours:
        return steps
    oldest = state.history[0].old_serial if state.history else ours
    if is_newer(theirs, read_at) and is_newer(oldest, theirs):
        raise ConflictError(
            f"serial {theirs} was served too long ago to tell an edit from a stale copy; "
            f"if the file is meant, give it a serial above {ours}"
        )
    return state.history


def _undoes(was: Value, filed: Value, trail: Sequence[Value]) -> bool:
    """Whether going from `was` to `filed` reverses any change along the trail."""
    removed, added = was - filed, filed - was
    return any(added & value or removed - value for value in trail)


def merge(state: State, base: Zone, edited: Zone) -> tuple[Zone, list[str]]:
    """The zone with both sides' changes to `base`, set by set, and notes for the operator.

    A value that a set had before an update is taken for a stale copy, and not for an edit.
    Raises ConflictError if the two sides changed one set in different ways.
    """
    served = state.zone
    ours, theirs = serial(served), serial(edited)
    touched = trails(served, _unseen_updates(state, base, edited))
    draft = Draft(edited)
    kept, conflicts = [], []
    for name in sorted(base.changed_names(served) | touched.keys()):
        versions = [values(zone, name) for zone in (base, served, edited)]
        sets, updates = draft.sets(name), to_sets(served.node(name))
        for kind in sorted(set().union(*versions)):
            was, updated, filed = (version.get(kind, ABSENT) for version in versions)
            trail = touched.get(name, {}).get(kind, [])
            if filed == updated:
                continue
            if filed == was or filed in trail:
                kept.append((name, kind[0]))
                sets.pop(kind, None)
                if kind in updates:
                    sets[kind] = updates[kind]
            elif was != updated or _undoes(was, filed, trail):
                conflicts.append((name, kind[0]))
        if (CNAME, 0) in sets and any(clashes_with_cname(rtype) for rtype, _ in sets):
            conflicts.append((name, CNAME))
    if conflicts:
        raise ConflictError(
            f"the file and dynamic updates both changed {_listing(conflicts)}; "
            "make the file agree with what is served there, and reload"
        )
    notes = [f"dynamic updates that the file lacks were kept: {_listing(kept)}"] if kept else []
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
        notes.append(f"serving serial {successor(ours)}, since the file's is not above {ours}")
    return draft.finish(), notes
