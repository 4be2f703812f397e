"""Visiting the names that queries can reach: empty non-terminals too, hidden glue not."""

from collections.abc import Iterator

from hairpin.compiler.answers.denial import PAST_THE_END
from hairpin.compiler.zone.name import Name, from_sort_key, sort_key
from hairpin.compiler.zone.rrset import DNAME, NS, unpack_node
from hairpin.compiler.zone.zone import Zone


def hides_children(packed: bytes, is_apex: bool) -> bool:
    types = {rrset.rtype for rrset in unpack_node(packed)}
    return DNAME in types or (NS in types and not is_apex)


def newly_reached(key: bytes, previous: bytes | None, top: bytes) -> Iterator[bytes]:
    """Keys from `top` down to `key`, less those that lead to `previous` as well."""
    end = len(top)
    while True:
        if previous is None or not previous.startswith(key[:end]):
            yield key[:end]
        if end == len(key):
            return
        end = key.index(0, end) + 1


def names_under(zone: Zone, name: Name) -> Iterator[Name]:
    """`name` and those below it in canonical order, whatever lies above it."""
    top, apex = sort_key(name), sort_key(zone.origin)
    previous = None
    rows = zone.names.items(top)
    while (row := next(rows, None)) and row[0].startswith(top):
        key, packed = row
        yield from map(from_sort_key, newly_reached(key, previous, top))
        previous = key
        if hides_children(packed, key == apex):
            rows = zone.names.items(key + PAST_THE_END)
