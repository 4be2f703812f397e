"""Do the NSEC (RFC 4035 section 2.3) and NSEC3 (RFC 5155 section 7.1) chains tell the truth?"""

import re
from base64 import b32hexencode
from bisect import bisect_left
from itertools import chain, pairwise
from typing import NamedTuple

from hairpin.compiler.answers.denial import Hashing, hashed_label
from hairpin.compiler.store.layout import MAX_ITERATIONS
from hairpin.compiler.text.fields import type_text
from hairpin.compiler.zone.name import Name, end_of, fold, parent, to_text
from hairpin.compiler.zone.rrset import DS, NS, NSEC, NSEC3, NSEC3PARAM, RRSIG, find

from .walk import Audit, Owner, Role

_MOST_ALLOWED = 2500  # the most that RFC 5155 section 10.3 allows with any key
_SHA1 = 1
_OPT_OUT = 1


class _Link(NamedTuple):
    owner: Name
    opt_out: bool
    next_hash: bytes  # in base 32, as in an owner's label, which sorts the same
    bitmap: bytes


def check_denial(audit: Audit) -> None:
    zone = audit.zone
    has_nsec, parameters = find(zone.apex, NSEC), find(zone.apex, NSEC3PARAM)
    # RFC 5155 section 4.1.2: an NSEC3PARAM with flags is ignored.
    usable = [rdata for rdata in parameters.rdatas if not rdata[1]] if parameters else []
    if not has_nsec and not usable:
        cause = f"{to_text(zone.origin)} is signed, but has neither NSEC nor NSEC3PARAM"
        audit.error("missing chains", zone.origin, NSEC3PARAM, cause)
        return
    errors_before = audit.error_count
    if has_nsec:
        _check_nsec(audit)
    for rdata in usable:
        _check_nsec3(audit, rdata)
    if audit.error_count == errors_before:
        audit.verified.append("NSEC3 chain" if usable else "NSEC chain")


def _types_to_list(owner: Owner) -> frozenset[int]:
    types = {rrset.rtype for rrset in owner.signable}
    if types:
        types.add(RRSIG)
    if owner.role is Role.CUT:
        types.add(NS)
    return frozenset(types)


def _listed_types(bitmap: bytes) -> set[int]:
    types: set[int] = set()
    while bitmap:
        window, size = bitmap[:2]
        for at, byte in enumerate(bitmap[2 : 2 + size]):
            if byte:
                types.update(window * 256 + at * 8 + bit for bit in range(8) if byte << bit & 0x80)
        bitmap = bitmap[2 + size :]
    return types


def _compare_types(bitmap: bytes, present: frozenset[int]) -> str:
    listed = _listed_types(bitmap)
    faults = (("omits", present - listed), ("wrongly lists", listed - present))
    return " and ".join(
        f"{verb} {' '.join(map(type_text, sorted(types)))}" for verb, types in faults if types
    )


def _check_nsec(audit: Audit) -> None:
    visible = (owner for owner in audit.owners() if owner.role in (Role.AUTHORITATIVE, Role.CUT))
    back_to_start = Owner(audit.zone.origin, (), Role.AUTHORITATIVE)
    for owner, following in pairwise(chain(visible, [back_to_start])):
        name, nsec = owner.name, find(owner.node, NSEC)
        if nsec is None:
            audit.error("names without NSEC", name, NSEC, f"{to_text(name)} has no NSEC record")
            continue
        for rdata in nsec.rdatas:
            target = fold(rdata[: end_of(rdata)])
            if target != following.name:
                cause = (
                    f"broken chain: NSEC at {to_text(name)} points to {to_text(target)}, "
                    f"but the next name is {to_text(following.name)}"
                )
                audit.error("breaks in the NSEC chain", name, NSEC, cause)
            if fault := _compare_types(rdata[len(target) :], _types_to_list(owner)):
                audit.error("wrong type lists", name, NSEC, f"NSEC at {to_text(name)} {fault}")


def _check_nsec3(audit: Audit, parameters: bytes) -> None:
    origin, iterations, salt = audit.zone.origin, int.from_bytes(parameters[2:4]), parameters[5:]
    if parameters[0] != _SHA1 or iterations > _MOST_ALLOWED:
        cause = f"NSEC3 needs hash algorithm 1 and at most {_MOST_ALLOWED:,} extra iterations"
        audit.error("unusable NSEC3 chains", origin, NSEC3PARAM, cause)
        return
    if iterations:
        cause = (
            f"NSEC3 has {iterations} extra iteration{'s' * (iterations > 1)}; RFC 9276 asks for 0"
        )
        if iterations > MAX_ITERATIONS:
            cause += f", and above {MAX_ITERATIONS} denials are answered in userspace, slowly"
        audit.warn("NSEC3 chains with iterations", origin, NSEC3PARAM, cause)
    links = _read_chain(audit, parameters)
    if not links:
        cause = "no NSEC3 record has the salt and iterations of this NSEC3PARAM"
        audit.error("missing chains", origin, NSEC3PARAM, cause)
        return
    order = sorted(links)
    for here, following in pairwise([*order, order[0]]):
        owner, _, target, _ = links[here]
        if target != following:
            cause = (
                f"broken chain: NSEC3 at {to_text(owner)} points to {target.decode()}, "
                f"but the next hash is {following.decode()}"
            )
            audit.error("breaks in the NSEC3 chain", owner, NSEC3, cause)

    hashing = Hashing(iterations, salt)
    names, required = _names_to_hash(audit)
    unclaimed, opted_out = set(links), set[Name]()
    for name, types in names.items():
        digest = hashed_label(name, hashing)
        unclaimed.discard(digest)
        if link := links.get(digest):
            if fault := _compare_types(link.bitmap, types):
                cause = f"the NSEC3 record for {to_text(name)} {fault}"
                audit.error("wrong type lists", link.owner, NSEC3, cause)
            # RFC 5155 section 7.1 excuses an empty name only if all below it is opted out too.
            above = name
            while (above := parent(above)) in opted_out:
                opted_out.remove(above)
                cause = f"{_lacking(above, hashing)}, though {to_text(name)} below it has one"
                audit.error("names without NSEC3", above, NS, cause)
        elif name not in required and (
            parent(name) in opted_out or links[order[bisect_left(order, digest) - 1]].opt_out
        ):
            opted_out.add(name)  # a proof covers only the highest name that is left out
        else:
            cause = _lacking(name, hashing)
            cause += "" if name in required else ", and the one that covers it lacks opt-out"
            audit.error("names without NSEC3", name, NS, cause)
    for digest in sorted(unclaimed):
        cause = f"NSEC3 at {to_text(links[digest].owner)} stands for no name in the zone"
        audit.error("stray NSEC3 records", links[digest].owner, NSEC3, cause)


def _lacking(name: Name, hashing: Hashing) -> str:
    digest = hashed_label(name, hashing).decode()
    return f"{to_text(name)} has no NSEC3 record (its hash is {digest})"


def _read_chain(audit: Audit, parameters: bytes) -> dict[bytes, _Link]:
    links = {}
    for name, node, _ in audit.hashed_owners():
        nsec3 = find(node, NSEC3)
        for rdata in nsec3.rdatas if nsec3 else ():
            if rdata[0] != parameters[0] or not rdata.startswith(parameters[2:], 2):
                continue
            digest = name[1 : 1 + name[0]]
            in_place = parent(name) == audit.zone.origin and re.fullmatch(rb"[0-9a-v]{32}", digest)
            if not in_place or digest in links or rdata[1] > _OPT_OUT:
                cause = f"NSEC3 at {to_text(name)} has a bad owner or flags, or is one of two there"
                audit.error("malformed NSEC3 records", name, NSEC3, cause)
                continue
            rest = rdata[len(parameters) :]
            next_hash = b32hexencode(rest[1 : 1 + rest[0]]).lower()
            links[digest] = _Link(name, bool(rdata[1]), next_hash, rest[1 + rest[0] :])
    return links


def _names_to_hash(audit: Audit) -> tuple[dict[Name, frozenset[int]], set[Name]]:
    """Each name's types, parents first, and the names that opt-out cannot excuse."""
    names: dict[Name, frozenset[int]] = {}
    required = {audit.zone.origin}
    shared: dict[frozenset[int], frozenset[int]] = {}
    for owner in audit.owners():
        if owner.role not in (Role.AUTHORITATIVE, Role.CUT):
            continue
        empty = []
        name = owner.name
        while name != audit.zone.origin and (name := parent(name)) not in names:
            empty.append(name)
        names.update(dict.fromkeys(reversed(empty), frozenset()))
        types = _types_to_list(owner)
        names[owner.name] = shared.setdefault(types, types)
        if owner.role is Role.AUTHORITATIVE or DS in types:
            name = owner.name
            while name not in required:
                required.add(name)
                name = parent(name)
    return names, required
