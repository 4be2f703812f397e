"""Examine a zone that has loaded, for what resolvers and validators would trip over."""

from collections.abc import Callable

from hairpin.compiler.zone.name import to_text
from hairpin.compiler.zone.rrset import DNSKEY, NSEC, NSEC3PARAM, RRSIG, find
from hairpin.compiler.zone.zone import Zone

from .denial import check_denial
from .parent import check_requests_to_parent
from .structure import check_structure
from .walk import Audit
from .zonemd import check_zonemd


def verify_zone(zone: Zone, now: int, progress: Callable[[int, int], None] | None = None) -> Audit:
    """`now` is the Unix time at which signatures must be valid."""
    audit = Audit(zone, progress)
    check_structure(audit)
    if zone.hashed.rows or any(rrset.rtype in (RRSIG, NSEC, NSEC3PARAM) for rrset in zone.apex):
        from .signatures import check_signatures

        check_signatures(audit, now)
        check_denial(audit)
    elif find(zone.apex, DNSKEY):
        cause = f"{to_text(zone.origin)} has a DNSKEY but is not signed; Hairpin does not sign"
        audit.warn("unsigned zones", zone.origin, DNSKEY, cause)
    check_requests_to_parent(audit)
    check_zonemd(audit)
    return audit
