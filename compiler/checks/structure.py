"""Data that loads, but will not be answered as its author meant. These are all warnings."""

import enum
import re
from collections.abc import Callable
from functools import lru_cache, partial

from hairpin.compiler import _c
from hairpin.compiler.answers.view import Place, View
from hairpin.compiler.text.fields import type_text
from hairpin.compiler.zone.name import (
    ROOT,
    WILDCARD_LABEL,
    Name,
    fold,
    is_within,
    labels,
    parent,
    to_text,
)
from hairpin.compiler.zone.rrset import (
    AAAA,
    CNAME,
    DNAME,
    DS,
    MX,
    NS,
    NSEC,
    NSEC3,
    PTR,
    RRSIG,
    SRV,
    A,
    find,
)
from hairpin.compiler.zone.zone import Zone

from .followers import data_obstacle, place_obstacle
from .walk import Audit, Owner, Role

_TARGET_AT = {NS: 0, CNAME: 0, PTR: 0, DNAME: 0, MX: 2, SRV: 6}
_ANSWERED = {
    Role.CUT: (NS, DS, NSEC, RRSIG, A, AAAA),
    Role.BELOW_CUT: (A, AAAA),
    Role.BELOW_DNAME: (),
}
_ALWAYS_SOUND = (A, AAAA, NS, CNAME, MX, PTR, DS)
_DOTTED_QUAD = re.compile(rb"\d{1,3}(\.\d{1,3}){3}")


class _Fault(enum.Enum):
    ADDRESS = "looks like an address; it must be a host's name"
    ALIAS = "is a CNAME; it must have addresses of its own"  # RFC 2181 section 10.3, RFC 2782
    NO_ADDRESS = "has no A or AAAA"


def check_structure(audit: Audit) -> None:
    origin = audit.zone.origin
    if not find(audit.zone.apex, NS):
        audit.warn("zones without NS", origin, NS, f"{to_text(origin)} has no NS records")
    fault_of = lru_cache(4096)(partial(_host_fault, audit.zone))
    for owner in audit.hashed_owners():
        _check_records(audit, owner)
    for owner in audit.owners():
        _check_records(audit, owner)
        _check_hidden(audit, owner)
        _check_final_dots(audit, owner)
        if owner.role in (Role.AUTHORITATIVE, Role.CUT):
            _check_delegation(audit, owner)
            _check_hosts(audit, owner, fault_of)


def _host_fault(zone: Zone, host: Name) -> _Fault | None:
    """What is wrong with `host` as the target of an NS, MX or SRV record."""
    inside = is_within(host, zone.origin)
    # An address in place of a name is read as a name, with or without a final dot.
    spelt = b".".join(labels(host[: -len(zone.origin)] + ROOT if inside else host))
    if _DOTTED_QUAD.fullmatch(spelt):
        return _Fault.ADDRESS
    if not inside:
        return None
    node = zone.node(host)
    if find(node, CNAME):
        return _Fault.ALIAS
    return None if find(node, A) or find(node, AAAA) else _Fault.NO_ADDRESS


def _check_hosts(audit: Audit, owner: Owner, fault_of: Callable[[Name], _Fault | None]) -> None:
    for rrset in owner.node:
        rtype = rrset.rtype
        if rtype not in (NS, MX, SRV):
            continue
        for host in (fold(data[_TARGET_AT[rtype] :]) for data in rrset.rdatas):
            fault = fault_of(host)
            if fault is _Fault.NO_ADDRESS and rtype == NS:
                served = f"{to_text(host)} serves {to_text(owner.name)}"
                cause = f"missing glue: {served} but has no A or AAAA"
                audit.warn("servers without glue", owner.name, NS, cause)
            elif fault and (fault is not _Fault.NO_ADDRESS or _is_unanswered(audit.zone, host)):
                subject = f"{type_text(rtype)} at {to_text(owner.name)}"
                cause = f"{subject} names {to_text(host)}, which {fault.value}"
                audit.warn("records that name a bad host", owner.name, rtype, cause)


def _is_unanswered(zone: Zone, host: Name) -> bool:
    """Whether no child zone, DNAME or wildcard could give the host an address either."""
    view = View(zone)
    place, reached = view.locate(host)
    if place is Place.MISSING:
        return not view.exists(WILDCARD_LABEL + reached)
    return place is Place.EXACT and host != ROOT  # the root means "no such service"


def _check_delegation(audit: Audit, owner: Owner) -> None:
    name = owner.name
    if owner.role is not Role.CUT and find(owner.node, DS):
        cause = f"DS at {to_text(name)} is not at a delegation; it belongs in the parent zone"
        audit.warn("misplaced DS sets", name, DS, cause)


def _check_records(audit: Audit, owner: Owner) -> None:
    """Counts them, and names those on which secondaries stop."""
    name = owner.name
    for rtype, _, _, rdatas in owner.node:
        audit.records += len(rdatas)
        # The reader has warned of those with a doubt.
        plain = (data for data in rdatas if not _c.rdata_doubt(rtype, data, len(data)))
        causes = [] if rtype in _ALWAYS_SOUND else [data_obstacle(name, rtype, d) for d in plain]
        if rtype in (NS, NSEC3) and name.startswith(WILDCARD_LABEL):
            causes.append(place_obstacle(audit.zone, name, rtype))
        for cause in filter(None, causes):
            audit.warn("records that stop secondaries", name, rtype, cause)


def _check_hidden(audit: Audit, owner: Owner) -> None:
    if owner.role is Role.AUTHORITATIVE:
        return
    hidden = [rrset.rtype for rrset in owner.node if rrset.rtype not in _ANSWERED[owner.role]]
    if hidden:
        hider = "a DNAME" if owner.role is Role.BELOW_DNAME else "a delegation"
        cause = f"{type_text(hidden[0])} at {to_text(owner.name)} is hidden by {hider}"
        if obstacle := place_obstacle(audit.zone, owner.name, DNAME if DNAME in hidden else A):
            cause += f". {obstacle}"
        audit.warn("names with hidden data", owner.name, hidden[0], cause)


def _check_final_dots(audit: Audit, owner: Owner) -> None:
    origin = audit.zone.origin
    if origin == ROOT or parent(origin) == ROOT:  # under a TLD, com.com is an ordinary name
        return
    doubled = origin[:-1] + origin
    names = [(owner.node[0].rtype, owner.name)]
    for rrset in owner.node:
        if rrset.rtype in _TARGET_AT:
            names += [(rrset.rtype, fold(data[_TARGET_AT[rrset.rtype] :])) for data in rrset.rdatas]
    for rtype, name in names:
        if is_within(name, doubled):
            cause = f"{to_text(name)} has the origin twice; is a final dot missing?"
            audit.warn("names with the origin twice", owner.name, rtype, cause)
