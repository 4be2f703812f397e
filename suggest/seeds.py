"""The names that the operator declares public: they can be suggested before anyone asks."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import dns.rdatatype

from hairpin.compiler.text.zonefile import read_zone
from hairpin.compiler.zone import name as wire_name
from hairpin.suggest.errors import SuggestError
from hairpin.suggest.hostname import is_host
from hairpin.suggest.namelist import read_name_list

_HOST_TYPES = (dns.rdatatype.A, dns.rdatatype.AAAA, dns.rdatatype.CNAME)


def read_seeds(lists: Iterable[Path], zones: Iterable[tuple[str | None, Path]]) -> dict[str, float]:
    """Each host name's weight, in queries, summed over the sources."""
    seeds: dict[str, float] = {}
    for source in chain(map(read_name_list, lists), (_zone_hosts(*zone) for zone in zones)):
        for name, weight in source.items():
            if is_host(name):
                seeds[name] = seeds.get(name, 0) + weight
    return seeds


def _zone_hosts(origin: str | None, path: Path) -> dict[str, float]:
    """One query each for the names with an address or an alias, and for the delegated zones."""
    try:
        stated = wire_name.from_text(origin) if origin else None
    except ValueError as error:
        raise SuggestError(f"{path}: {error}") from error
    zone = read_zone(path, stated).zone
    hosts, cuts = set(), set()
    for owner, rrset in zone.rrsets():
        if rrset.rtype in _HOST_TYPES:
            hosts.add(owner)
        elif rrset.rtype == dns.rdatatype.NS and owner != zone.origin:
            cuts.add(owner)
    return {
        # Escaped, so that a dot inside a label cannot make the name read as another.
        b".".join(x.replace(b".", b"\\.") for x in wire_name.labels(owner)).decode("latin-1"): 1
        for owner in sorted(hosts | cuts)
        if cuts.isdisjoint(wire_name.suffixes(wire_name.parent(owner)))  # not glue
    }
