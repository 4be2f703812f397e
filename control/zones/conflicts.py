"""Names that a zone file could not hold, but that a primary may send all the same."""

from collections.abc import Collection

from hairpin.compiler import _c
from hairpin.compiler.boundary import for_size
from hairpin.compiler.text.fields import type_text
from hairpin.compiler.zone.name import Name, end_of, to_text
from hairpin.compiler.zone.rrset import CNAME, DNAME, Node, find
from hairpin.compiler.zone.table import EMPTY
from hairpin.compiler.zone.zone import Zone

from .change import clashes_with_cname

MAX_CONFLICTS = 100
_SLOT = 256


def conflicts(
    zone: Zone, before: Zone | None = None, known: Collection[Name] = ()
) -> dict[Name, str]:
    """What is wrong at each name, for MAX_CONFLICTS of them at most.

    Given an earlier version and the result for it, this looks only at what has changed.
    """
    old = before.names if before and len(known) < MAX_CONFLICTS else EMPTY
    slots = bytes(_SLOT * MAX_CONFLICTS)
    search = for_size(_c.changed_conflicts, zone.names.unshared_size(old))
    count = search(old.native(), zone.names.native(), slots, MAX_CONFLICTS)
    changed = (slots[at : end_of(slots, at)] for at in range(0, _SLOT * count, _SLOT))
    causes = ((name, _cause(name, zone.node(name))) for name in dict.fromkeys((*known, *changed)))
    return dict([item for item in causes if item[1]][:MAX_CONFLICTS])


def _cause(name: Name, node: Node) -> str:
    for rtype, _, _, rdatas in node:
        if rtype in (CNAME, DNAME) and len(rdatas) > 1:
            kind = type_text(rtype)
            return f"{kind} at {to_text(name)} conflicts with another {kind} record"
        if clashes_with_cname(rtype) and find(node, CNAME):
            return f"CNAME at {to_text(name)} conflicts with the {type_text(rtype)} record"
    return ""
