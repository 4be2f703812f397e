"""One version of one zone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from .name import Name, from_sort_key, is_name, sort_key
from .rrset import NSEC3, SOA, Node, RRset, find_packed, pack_node, unpack_node
from .table import EMPTY, Run, Table, TableError


def _is_hashed(rrset: RRset) -> bool:
    return NSEC3 in (rrset.rtype, rrset.covers)


@dataclass(frozen=True, eq=False, slots=True)
class Zone:
    """Immutable. The tables map `sort_key(name)` to `pack_node(sets)`.

    NSEC3 records and their signatures stand apart in `hashed`, because their owners do not
    exist as far as queries are concerned (RFC 5155 section 7.2.8).

    A set has one TTL, the lowest that its primary gave (RFC 2181 section 5.2). `ttls` keeps the
    records that came with a higher one, each as a set of its own, for when the lowest has gone.
    """

    origin: Name
    names: Table
    hashed: Table
    ttls: Table = EMPTY

    @classmethod
    def from_nodes(cls, origin: Name, nodes: Mapping[Name, Node]) -> "Zone":
        return cls.unavailable(origin).edited(nodes)

    @classmethod
    def checked(
        cls, origin: Name, names: Sequence[Run], hashed: Sequence[Run], ttls: Sequence[Run] = ()
    ) -> "Zone":
        """From stored bytes, newest run first. Raises TableError with the cause."""
        if not is_name(origin):
            raise TableError("a zone's origin is not a name")
        return cls(
            origin,
            Table.checked(names, origin, hashed=False),
            Table.checked(hashed, origin, hashed=True),
            Table.checked(ttls, origin, hashed=False, ttls=True),
        )

    @classmethod
    def unavailable(cls, origin: Name) -> "Zone":
        """A zone that is ours but has no data, such as an expired one. Queries get SERVFAIL."""
        return cls(origin, EMPTY, EMPTY)

    @property
    def size(self) -> int:
        """In bytes, with the rows that newer ones hide."""
        return self.names.size + self.hashed.size

    @property
    def apex(self) -> Node:
        return unpack_node(self.names.get(sort_key(self.origin)))

    @property
    def soa(self) -> RRset | None:
        """The apex sorts first, so this needs no search."""
        for run in self.names.runs:
            key, packed = run.item_at(0)
            if len(key) == len(self.origin) - 1 or key == sort_key(self.origin):
                return find_packed(packed, SOA)
        return None

    @property
    def serial(self) -> int | None:
        return int.from_bytes(soa.rdatas[0][-20:-16]) if (soa := self.soa) else None

    def node(self, name: Name) -> Node:
        """Every set that `name` owns, whether or not a query could reach it."""
        return self._node(sort_key(name))

    def _node(self, key: bytes) -> Node:
        plain, hashed = unpack_node(self.names.get(key)), unpack_node(self.hashed.get(key))
        return tuple(sorted(plain + hashed)) if hashed else plain

    def rrsets(self) -> Iterator[tuple[Name, RRset]]:
        """Every set: those of ordinary names in canonical order, then the NSEC3 chain."""
        for table in (self.names, self.hashed):
            for key, packed in table.items():
                name = from_sort_key(key)
                for rrset in unpack_node(packed):
                    yield name, rrset

    def edited(self, nodes: Mapping[Name, Node]) -> "Zone":
        """A new version in which each given name owns just the given sets. Raises TableError."""
        plain, hashed = _split(nodes)
        hashed = {key: packed for key, packed in hashed.items() if packed != self.hashed.get(key)}
        origin = self.origin
        names = self.names.edited(plain, origin, hashed=False)
        ttls = self.ttls.edited({key: b"" for key in plain if self.ttls.get(key)}, origin, False)
        return Zone(origin, names, self.hashed.edited(hashed, origin, hashed=True), ttls)

    def changed_names(self, other: "Zone") -> set[Name]:
        keys = {*self.names.differences(other.names), *self.hashed.differences(other.hashed)}
        return set(map(from_sort_key, keys))


def _split(nodes: Mapping[Name, Node]) -> tuple[dict[bytes, bytes], dict[bytes, bytes]]:
    plain, hashed = {}, {}
    for name, node in nodes.items():
        key = sort_key(name)
        plain[key] = pack_node(rrset for rrset in node if not _is_hashed(rrset))
        hashed[key] = pack_node(filter(_is_hashed, node))
    return plain, hashed
