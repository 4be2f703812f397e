"""The zone's own digest (RFC 8976)."""

import hashlib
import heapq
from collections import Counter
from itertools import groupby
from operator import itemgetter

from hairpin.compiler.zone.canonical import canonical_records
from hairpin.compiler.zone.name import from_sort_key
from hairpin.compiler.zone.rrset import ZONEMD, find, unpack_node
from hairpin.compiler.zone.zone import Zone

from .walk import Audit

_SIMPLE_SCHEME = 1
_HASHES = {1: "sha384", 2: "sha512"}


def check_zonemd(audit: Audit) -> None:
    zone = audit.zone
    published = find(zone.apex, ZONEMD)
    if published is None:
        return
    uses = Counter(rdata[4:6] for rdata in published.rdatas)
    for rdata in published.rdatas:
        serial, scheme, algorithm = int.from_bytes(rdata[:4]), rdata[4], rdata[5]
        subject = f"ZONEMD with scheme {scheme} and algorithm {algorithm}"
        if scheme != _SIMPLE_SCHEME or algorithm not in _HASHES:
            cause = f"{subject} was not checked: only scheme 1 with algorithm 1 or 2 is known"
            audit.warn("unchecked digests", zone.origin, ZONEMD, cause)
            continue
        if uses[rdata[4:6]] > 1:
            cause = f"there is more than one {subject}"
        elif serial != zone.serial:
            cause = f"ZONEMD is for serial {serial}, but the SOA has {zone.serial}"
        elif _digest(zone, _HASHES[algorithm]) != rdata[6:]:
            cause = "ZONEMD does not match the zone, which is incomplete or was changed"
        else:
            if "ZONEMD" not in audit.verified:
                audit.verified.append("ZONEMD")
            continue
        audit.error("bad digests", zone.origin, ZONEMD, cause)


def _digest(zone: Zone, hash_name: str) -> bytes:
    digest = hashlib.new(hash_name)
    for key, rows in groupby(heapq.merge(zone.names.items(), zone.hashed.items()), itemgetter(0)):
        name = from_sort_key(key)
        for rrset in sorted(rrset for _, packed in rows for rrset in unpack_node(packed)):
            if name != zone.origin or ZONEMD not in (rrset.rtype, rrset.covers):
                digest.update(canonical_records(name, rrset))
    return digest.digest()
