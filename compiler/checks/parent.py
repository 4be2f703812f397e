"""Do the CDS and CDNSKEY records, from which a parent makes its DS, name the zone's keys?"""

import hashlib

from hairpin.compiler.text.fields import type_text
from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.rrset import DNSKEY, RRSIG, find

from .walk import Audit

_CDS, _CDNSKEY = 59, 60
_DIGESTS = {1: "sha1", 2: "sha256", 4: "sha384"}
_DELETE = {_CDS: bytes(5), _CDNSKEY: b"\0\0\3\0\0"}  # RFC 8078 section 4


def check_requests_to_parent(audit: Audit) -> None:
    origin, apex = audit.zone.origin, audit.zone.apex
    published = find(apex, DNSKEY)
    keys = published.rdatas if published else ()
    for rtype, algorithm_at in ((_CDS, 2), (_CDNSKEY, 3)):
        requests = find(apex, rtype)
        if requests is None or requests.rdatas == (_DELETE[rtype],):
            continue
        strays = [rdata for rdata in requests.rdatas if not _matches(rtype, rdata, origin, keys)]
        matched = {rdata[algorithm_at] for rdata in set(requests.rdatas).difference(strays)}
        for rdata in strays:
            tag = int.from_bytes(rdata[:2]) if rtype == _CDS else _key_tag(rdata)
            cause = f"{type_text(rtype)} at {to_text(origin)} for key {tag} matches no DNSKEY"
            # A spare key may be announced before it is published (RFC 7344 section 4.1).
            if rdata[algorithm_at] in matched or not find(apex, RRSIG, rtype):
                audit.warn("requests for unpublished keys", origin, rtype, cause)
            else:
                cause += "; a parent that follows it breaks the chain of trust"
                audit.error("requests for unpublished keys", origin, rtype, cause)


def _matches(rtype: int, rdata: bytes, origin: Name, keys: tuple[bytes, ...]) -> bool:
    if rtype == _CDNSKEY:
        return rdata in keys
    name = _DIGESTS.get(rdata[3])
    return any(
        (_key_tag(key), key[3]) == (int.from_bytes(rdata[:2]), rdata[2])
        and (name is None or hashlib.new(name, origin + key).digest() == rdata[4:])
        for key in keys
    )


def _key_tag(key: bytes) -> int:
    """RFC 4034 appendix B."""
    if key[3] == 1:
        return int.from_bytes(key[-3:-1])
    total = (sum(key[::2]) << 8) + sum(key[1::2])
    return total + (total >> 16) & 0xFFFF
