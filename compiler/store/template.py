"""Compressing record sets ahead of time into fragments that can be moved.

A fragment lists where its compression pointers sit, so placing it behind a question of any
length costs a copy and one addition for each pointer.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from hairpin.compiler.answers.answer import Item, Role
from hairpin.compiler.zone.name import Name, end_of, fold, suffixes
from hairpin.compiler.zone.rrset import RRset

from .layout import MAX_BODY, MAX_CUTS, MAX_RELOCATIONS, MOVES_WITH_FRAGMENT
from .packing import EXTENT, FRAGMENT, RELOCATION, padded

HEADER_SIZE = 12
_POINTER = 0xC000
_MAX_TARGET = 0x3FFF
MAX_HOPS = 10  # parsers refuse long chains of pointers: dnspython's limit is 16
_FIXED = struct.Struct("!HHIH")

# RFC 3597 section 4: only the types of RFC 1035 have compressed names. For each: the bytes
# before the first name, and the number of names.
_NAMES_IN = {
    **dict.fromkeys((2, 3, 4, 5, 7, 8, 9, 12), (0, 1)),  # NS MD MF CNAME MB MG MR PTR
    **dict.fromkeys((6, 14), (0, 2)),  # SOA MINFO
    15: (2, 1),  # MX
}


def checksum(data: bytes) -> int:
    """The one's complement sum of little-endian words (RFC 1071): 2**16 is 1 modulo 65535."""
    return int.from_bytes(data, "little") % 0xFFFF


class Cut(NamedTuple):
    """The fragment may end here instead."""

    length: int
    relocations: int
    records: int


@dataclass(frozen=True, slots=True)
class Template:
    data: bytes
    base: int  # the pointers are right when the question ends, and the data starts, here
    relocations: tuple[tuple[int, bool], ...]  # offset; whether it moves with the fragment
    records: int
    cuts: tuple[Cut, ...]  # ascending: one before each optional set

    @property
    def fits(self) -> bool:
        """Whether the packet path can place it."""
        return len(self.data) <= MAX_BODY and len(self.relocations) <= MAX_RELOCATIONS

    def shortened(self) -> "Template":
        """Without its last optional set."""
        length, relocations, records = self.cuts[-1]
        kept = self.relocations[:relocations]
        return Template(self.data[:length], self.base, kept, records, self.cuts[:-1])

    def to_bytes(self) -> bytes:
        """As a layout.Fragment."""
        data = self.data
        cuts = self.cuts[:: -(-len(self.cuts) // MAX_CUTS) or 1]
        whole = self._extent(Cut(len(data), len(self.relocations), self.records))
        parts = [FRAGMENT.pack(*whole, self.base, len(cuts), self.records), padded(data, 4)]
        for at, moves in self.relocations:
            pointer = data[at] << 8 | data[at + 1]
            parts.append(RELOCATION.pack(at | MOVES_WITH_FRAGMENT * moves, pointer))
        parts += (EXTENT.pack(*self._extent(cut)) for cut in reversed(cuts))
        return b"".join(parts)

    def _extent(self, cut: Cut) -> tuple[int, ...]:
        weight = moving = 0
        for at, moves in self.relocations[: cut.relocations]:
            gain = 1 if at & 1 else 256  # pointers are big-endian, and the sum's words are not
            weight += gain
            moving += gain * moves
        total = checksum(self.data[: cut.length])
        return cut.length, total, weight, moving, cut.relocations, self.records - cut.records


class Encoder:
    """Encodes the fragments of one reply, to a question whose name ends in `anchor`.

    A set owned by `stand_in` is given to the question's whole name, whatever that is.
    """

    def __init__(self, anchor: Name, stand_in: Name | None = None) -> None:
        self.base = HEADER_SIZE + len(anchor) + 4
        self._stand_in = stand_in
        # Each name's offset, and the pointers that reading it there would follow. Anchored ones
        # keep their distance from the question's end.
        self._anchored = {name: (self.base - 4 - len(name), 0) for name in suffixes(anchor)}
        self._own: dict[Name, tuple[int, int]] = {}
        self._data = bytearray()
        self._relocations: list[tuple[int, bool]] = []

    def encode(self, items: Iterable[Item], leading: bool = False) -> Template:
        """A `leading` fragment directly follows the question, so later ones may point into it."""
        self._own = self._anchored if leading else {}
        self._data = bytearray()
        self._relocations = []
        records = 0
        cuts = []
        for item in items:
            if item.role is Role.OPTIONAL:
                cuts.append(Cut(len(self._data), len(self._relocations), records))
            self._put_set(item.owner, item.rrset)
            if item.signatures:
                self._put_set(item.owner, item.signatures)
            records += item.records
        return Template(
            bytes(self._data), self.base, tuple(self._relocations), records, tuple(cuts)
        )

    def _put_set(self, owner: Name, rrset: RRset) -> None:
        data = self._data
        rtype, _, ttl, rdatas = rrset
        names = _NAMES_IN.get(rtype)
        for rdata in rdatas:
            if owner == self._stand_in:
                data += (_POINTER | HEADER_SIZE).to_bytes(2)
            else:
                self._put_name(owner)
            data += _FIXED.pack(rtype, 1, ttl, len(rdata))
            if names is None:
                data += rdata
                continue
            start = len(data)
            at, count = names
            data += rdata[:at]
            for _ in range(count):
                end = end_of(rdata, at)
                self._put_name(rdata[at:end])
                at = end
            data += rdata[at:]
            data[start - 2 : start] = (len(data) - start).to_bytes(2)

    def _put_name(self, name: bytes) -> None:
        data = self._data
        folded = fold(name)
        spelt = []
        at = hops = 0
        while length := name[at]:
            suffix = folded[at:]
            anchored = self._anchored.get(suffix)
            if target := anchored or self._own.get(suffix):
                self._relocations.append((len(data), anchored is None))
                data += (_POINTER | target[0]).to_bytes(2)
                hops = target[1] + 1
                break
            spelt.append((suffix, self.base + len(data)))
            data += name[at : at + length + 1]
            at += length + 1
        else:
            data.append(0)
        for suffix, offset in spelt:
            if offset <= _MAX_TARGET and hops < MAX_HOPS:
                self._own[suffix] = offset, hops
