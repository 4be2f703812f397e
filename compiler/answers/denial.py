"""Which NSEC or NSEC3 records prove that something is absent (RFC 4035 3.1.3, RFC 5155 7.2)."""

import hashlib
from base64 import b32hexencode
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, islice
from typing import NamedTuple

from hairpin.compiler.zone.name import WILDCARD_LABEL, Name, from_sort_key, parent, sort_key
from hairpin.compiler.zone.rrset import NSEC, NSEC3, NSEC3PARAM, RRSIG, find, unpack_node
from hairpin.compiler.zone.zone import Zone

from .answer import Item
from .view import View

_SHA1 = 1
PAST_THE_END = b"\xff" * 64  # above every sort key, since no label is this long


class Hashing(NamedTuple):
    iterations: int
    salt: bytes


def hashing_of(zone: Zone) -> Hashing | None:
    """The parameters of the zone's NSEC3 chain, if it has one."""
    parameters = find(zone.apex, NSEC3PARAM)
    for rdata in parameters.rdatas if parameters else ():
        # RFC 5155 section 4.1.2: a record with any flag set is ignored.
        if rdata[:2] == bytes((_SHA1, 0)):
            hashing = Hashing(int.from_bytes(rdata[2:4]), rdata[5:])
            # Parameters may be published before their chain, or outlast it.
            if find(zone.node(_hashed_owner(zone.origin, zone.origin, hashing)), NSEC3):
                return hashing
    return None


@lru_cache(maxsize=256)
def hashed_label(name: Name, hashing: Hashing) -> bytes:
    digest = name
    for _ in range(hashing.iterations + 1):
        digest = hashlib.sha1(digest + hashing.salt, usedforsecurity=False).digest()
    return b32hexencode(digest).lower()


def _hashed_owner(name: Name, origin: Name, hashing: Hashing) -> Name:
    return b"\x20" + hashed_label(name, hashing) + origin


def _next_closer(name: Name, encloser: Name) -> Name:
    while parent(name) != encloser:
        name = parent(name)
    return name


class Chain:
    """A zone's NSEC chain. Each method gives the proofs for one kind of reply."""

    rtype = NSEC

    def __init__(self, view: View) -> None:
        self.view = view
        self.table = view.zone.names

    def _belongs(self, owner: Name, rdata: bytes) -> bool:
        return True

    def links(self, rows: Iterable[tuple[bytes, bytes]]) -> Iterator[Item]:
        """The chain's records among `rows` of its table."""
        for key, packed in rows:
            node = unpack_node(packed)
            if rrset := find(node, self.rtype):
                owner = from_sort_key(key)
                if any(self._belongs(owner, rdata) for rdata in rrset.rdatas):
                    yield Item(owner, rrset, find(node, RRSIG, self.rtype))

    def at_or_before(self, owner: Name) -> list[Item]:
        """The record that matches or covers `owner`; the chain is a ring."""
        ring = map(self.table.items_before, (sort_key(owner) + b"\0", PAST_THE_END))
        return list(islice(self.links(chain.from_iterable(ring)), 1))

    def no_data(self, name: Name) -> list[Item]:
        return self.at_or_before(name)

    def no_closer_match(self, name: Name, encloser: Name) -> list[Item]:
        return self.at_or_before(name)

    def no_name(self, name: Name, encloser: Name) -> list[Item]:
        return self.at_or_before(name) + self.at_or_before(WILDCARD_LABEL + encloser)

    def no_wildcard_data(self, name: Name, encloser: Name) -> list[Item]:
        return self.no_data(WILDCARD_LABEL + encloser) + self.no_closer_match(name, encloser)


class HashedChain(Chain):
    """The same proofs from an NSEC3 chain."""

    rtype = NSEC3

    def __init__(self, view: View, hashing: Hashing) -> None:
        super().__init__(view)
        self.table = view.zone.hashed
        self.hashing = hashing
        iterations, salt = hashing
        self._parameters = iterations.to_bytes(2) + bytes((len(salt),)) + salt

    def _belongs(self, owner: Name, rdata: bytes) -> bool:
        # While a zone changes its salt, it holds two chains.
        in_place = owner[0] == 32 and parent(owner) == self.view.origin
        return in_place and rdata[0] == _SHA1 and rdata.startswith(self._parameters, 2)

    def _owner(self, name: Name) -> Name:
        return _hashed_owner(name, self.view.origin, self.hashing)

    def _provable(self, name: Name) -> tuple[Name, list[Item]]:
        """The closest provable encloser: under opt-out, not every name has a record."""
        while True:
            owner = self._owner(name)
            found = self.at_or_before(owner)
            if name == self.view.origin or (found and found[0].owner == owner):
                return name, found
            name = parent(name)

    def _enclosed(self, name: Name, encloser: Name) -> tuple[Name, list[Item]]:
        provable, match = self._provable(encloser)
        return provable, match + self.no_closer_match(name, provable)

    def no_data(self, name: Name) -> list[Item]:
        provable, match = self._provable(name)
        if provable == name:
            return match
        return match + self.no_closer_match(name, provable)

    def no_closer_match(self, name: Name, encloser: Name) -> list[Item]:
        return self.at_or_before(self._owner(_next_closer(name, encloser)))

    def no_name(self, name: Name, encloser: Name) -> list[Item]:
        provable, proofs = self._enclosed(name, encloser)
        return self.at_or_before(self._owner(WILDCARD_LABEL + provable)) + proofs

    def no_wildcard_data(self, name: Name, encloser: Name) -> list[Item]:
        return self.no_data(WILDCARD_LABEL + encloser) + self._enclosed(name, encloser)[1]


def chain_of(view: View) -> Chain | None:
    if not view.signed:
        return None
    if hashing := hashing_of(view.zone):
        return HashedChain(view, hashing)
    return Chain(view) if find(view.zone.apex, NSEC) else None
