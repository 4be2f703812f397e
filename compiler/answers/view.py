"""Looking names up in one zone."""

from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

from hairpin.compiler.zone.name import Name, parent, sort_key
from hairpin.compiler.zone.rrset import DNAME, NS, RRSIG, SOA, RRset, find, unpack_node
from hairpin.compiler.zone.zone import Zone

from .answer import Item


class Place(Enum):
    EXACT = auto()
    MISSING = auto()
    CUT = auto()  # at or below a delegation
    REDIRECTED = auto()  # below a DNAME


class _Found(NamedTuple):
    sets: dict[int, RRset]
    signatures: dict[int, RRset]
    has_children: bool


class View:
    def __init__(self, zone: Zone) -> None:
        self.zone = zone
        self.origin = zone.origin
        self.signed = find(zone.apex, RRSIG, SOA) is not None
        self._cache: dict[Name, _Found | None] = {}

    def _find(self, name: Name) -> _Found | None:
        cache = self._cache
        if name in cache:
            return cache[name]
        above = cache.get(parent(name))
        if above is not None and not above.has_children:
            return None
        key = sort_key(name)
        rows = [row for row in islice(self.zone.names.items(key), 2) if row[0].startswith(key)]
        found = None
        if rows:
            node = unpack_node(rows[0][1]) if rows[0][0] == key else ()
            found = _Found(
                {rrset.rtype: rrset for rrset in node if rrset.rtype != RRSIG},
                {rrset.covers: rrset for rrset in node if rrset.rtype == RRSIG},
                rows[-1][0] != key,
            )
        cache[name] = found
        return found

    def exists(self, name: Name) -> bool:
        """Empty non-terminals exist."""
        return self._find(name) is not None

    def has_children(self, name: Name) -> bool:
        found = self._find(name)
        return found is not None and found.has_children

    def types(self, name: Name) -> list[int]:
        found = self._find(name)
        return [*found.sets, *([RRSIG] if found.signatures else [])] if found else []

    def item(self, name: Name, rtype: int, dnssec: bool) -> Item | None:
        found = self._find(name)
        if found is None or rtype not in found.sets:
            return None
        return Item(name, found.sets[rtype], found.signatures.get(rtype) if dnssec else None)

    def signatures(self, name: Name) -> list[Item]:
        found = self._find(name)
        return [Item(name, rrset) for rrset in found.signatures.values()] if found else []

    def locate(self, name: Name) -> tuple[Place, Name]:
        """Walk down from the apex (RFC 1034 section 4.3.2), to where the walk ends."""
        path = [name]
        while len(path[-1]) > len(self.origin):
            path.append(parent(path[-1]))
        reached = self.origin
        for step in reversed(path):
            found = self._find(step)
            if found is None:
                return Place.MISSING, reached
            if NS in found.sets and step != self.origin:
                return Place.CUT, step
            if DNAME in found.sets and step != name:
                return Place.REDIRECTED, step
            reached = step
        return Place.EXACT, name
