"""What differs between two versions of a set of zones, in the terms that records depend on."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import islice

from hairpin.compiler.answers.denial import Chain, chain_of, hashing_of
from hairpin.compiler.answers.view import SHAPE, SUBTREE, TYPES, Fact, View
from hairpin.compiler.zone.name import Name, from_sort_key, sort_key, suffixes
from hairpin.compiler.zone.rrset import DNAME, NS, RRSIG, Node
from hairpin.compiler.zone.zone import Zone

from .space import StoreFull
from .walk import names_under


def _character(zone: Zone) -> tuple[object, ...]:
    """What every record of a zone depends on."""
    view = View(zone)
    return zone.soa is None, view.signed, type(chain_of(view)), hashing_of(zone)


def _types(node: Node) -> set[int]:
    return {rrset.rtype for rrset in node}


class Changes:
    """Raises StoreFull as soon as more than `budget` names are touched."""

    def __init__(self, old: Mapping[Name, Zone], new: Mapping[Name, Zone], budget: int) -> None:
        self._old, self._new, self._budget = old, new, budget
        self.names: set[Name] = set()  # whose own records must be written again
        self.facts: set[Fact] = set()
        self.edited: dict[Name, set[Name]] = {}  # origin: the names whose data differs
        self.replaced: set[Name] = set()  # origins that came, went or changed throughout
        for origin in old.keys() | new.keys():
            before, after = old.get(origin), new.get(origin)
            if before is after:
                continue
            if before and after and _character(before) == _character(after):
                self._compare(before, after)
            else:
                self.replaced.add(origin)
                self._touch_subtree(origin)
                self.touch(suffixes(origin))

    def touch(self, names: Iterable[Name]) -> None:
        for name in names:
            self.names.add(name)
            if len(self.names) > self._budget:
                raise StoreFull("so much has changed that a fresh compile is quicker")

    @cached_property
    def _origin_keys(self) -> list[bytes]:
        return sorted(map(sort_key, self._new))

    def _origins_under(self, name: Name) -> Iterator[Name]:
        key = sort_key(name)
        for other in islice(self._origin_keys, bisect_left(self._origin_keys, key), None):
            if not other.startswith(key):
                return
            yield from_sort_key(other)

    def _touch_subtree(self, name: Name) -> None:
        for zones in (self._old, self._new):
            for origin in suffixes(name):
                if origin in zones:
                    self.touch(names_under(zones[origin], name))
        self.touch(self._origins_under(name))  # their DS may now come from another zone

    def _compare(self, before: Zone, after: Zone) -> None:
        edited = self.edited[after.origin] = set()
        for table in ("names", "hashed"):
            for key in getattr(before, table).differences(getattr(after, table)):
                edited.add(name := from_sort_key(key))
                self.touch([name])
        old_view, new_view = View(before), View(after)
        old_chain = chain_of(old_view)
        for name in edited:
            self._compare_sets(name, before, after, old_chain)
            for above in suffixes(name):
                self.touch([above])
                self.facts.add((above, SUBTREE))
                if old_view.exists(above) != new_view.exists(above):
                    self.facts.add((above, SHAPE))
                if above == after.origin:
                    break

    def _compare_sets(self, name: Name, before: Zone, after: Zone, chain: Chain | None) -> None:
        old, new = before.node(name), after.node(name)
        for rrset in set(old) ^ set(new):
            self.facts.add((name, rrset.rtype))
            if rrset.rtype == RRSIG:
                self.facts.add((name, rrset.covers))
            if chain and rrset.rtype == chain.rtype:
                # A new link takes over part of the gap that the one before it covered.
                self.facts.update((item.owner, chain.rtype) for item in chain.at_or_before(name))
        if differing := _types(old) ^ _types(new):
            self.facts.add((name, TYPES))
        if differing & {NS, DNAME}:
            self.facts.add((name, SHAPE))
            self._touch_subtree(name)
