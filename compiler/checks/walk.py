"""What the checks of a loaded zone share: a walk over its names, and a list of findings."""

import enum
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hairpin.compiler.zone.name import Name, from_sort_key
from hairpin.compiler.zone.rrset import DNAME, DS, NS, NSEC, RRSIG, Node, RRset, find, unpack_node
from hairpin.compiler.zone.zone import Zone

LISTED_ERRORS = 1000  # of each kind
LISTED_WARNINGS = 20
_PROGRESS_EVERY = 1024


class Role(enum.Enum):
    AUTHORITATIVE = enum.auto()
    CUT = enum.auto()
    BELOW_CUT = enum.auto()
    BELOW_DNAME = enum.auto()


class Owner(NamedTuple):
    name: Name
    node: Node
    role: Role

    @property
    def signable(self) -> list[RRset]:
        """The sets that a signed zone must sign (RFC 4035 section 2.2)."""
        if self.role is Role.AUTHORITATIVE:
            return [rrset for rrset in self.node if rrset.rtype != RRSIG]
        return [rrset for rrset in self.node if self.role is Role.CUT and rrset.rtype in (DS, NSEC)]


class Finding(NamedTuple):
    owner: Name
    rtype: int
    cause: str


@dataclass
class Audit:
    """One zone under examination."""

    zone: Zone
    progress: Callable[[int, int], None] | None = None
    records: int = 0
    errors: list[Finding] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    verified: list[str] = field(default_factory=list)  # what was found sound, for the summary
    counts: Counter[tuple[bool, str]] = field(default_factory=Counter)

    def error(self, kind: str, owner: Name, rtype: int, cause: str) -> None:
        """`kind` is a plural that completes "and 5 more ..."."""
        self.counts[True, kind] += 1
        if self.counts[True, kind] <= LISTED_ERRORS:
            self.errors.append(Finding(owner, rtype, cause))

    def warn(self, kind: str, owner: Name, rtype: int, cause: str) -> None:
        self.counts[False, kind] += 1
        if self.counts[False, kind] <= LISTED_WARNINGS:
            self.warnings.append(Finding(owner, rtype, cause))

    @property
    def error_count(self) -> int:
        return sum(count for (is_error, _), count in self.counts.items() if is_error)

    def unlisted(self, errors: bool) -> list[str]:
        listed = LISTED_ERRORS if errors else LISTED_WARNINGS
        return [
            f"and {count - listed:,} more {kind}"
            for (is_error, kind), count in self.counts.items()
            if is_error == errors and count > listed
        ]

    def owners(self) -> Iterator[Owner]:
        """In canonical order, without the NSEC3 chain."""
        hiding: tuple[bytes, Role] | None = None
        for row, (key, packed) in enumerate(self.zone.names.items()):
            if self.progress is not None and row % _PROGRESS_EVERY == 0:
                self.progress(row, self.zone.names.rows)
            name, node = from_sort_key(key), unpack_node(packed)
            role = Role.AUTHORITATIVE
            if hiding is not None and key.startswith(hiding[0]):
                role = hiding[1]
            elif name != self.zone.origin and find(node, NS):
                role, hiding = Role.CUT, (key, Role.BELOW_CUT)
            elif find(node, DNAME):
                hiding = key, Role.BELOW_DNAME
            yield Owner(name, node, role)

    def hashed_owners(self) -> Iterator[Owner]:
        for key, packed in self.zone.hashed.items():
            yield Owner(from_sort_key(key), unpack_node(packed), Role.AUTHORITATIVE)
