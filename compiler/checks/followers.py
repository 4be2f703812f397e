"""Records for which BIND or Knot, as a secondary, refuses a transfer and so stops following."""

import struct
from collections.abc import Callable

from hairpin.compiler import _c
from hairpin.compiler._c import Doubt
from hairpin.compiler.text.fields import type_text
from hairpin.compiler.text.notes import DATA_DOUBTS
from hairpin.compiler.zone.name import (
    WILDCARD_LABEL,
    Name,
    end_of,
    from_sort_key,
    labels,
    parent,
    sort_key,
    to_text,
)
from hairpin.compiler.zone.rrset import DNAME, DS, NS, NSEC, NSEC3, RRSIG, find_packed
from hairpin.compiler.zone.zone import Zone

from .patterns import substitution_fault

_NULL, _APL, _TLSA, _SMIMEA = 10, 42, 52, 53
_MAY_BE_EMPTY = (_NULL, _APL, 100, 101, 102, 103)  # and UINFO, UID, GID and UNSPEC
_TOLERATED = (Doubt.NONE, Doubt.ALIAS_PARAMETERS, Doubt.ECH, Doubt.RESERVED)
_MALFORMED = DATA_DOUBTS[Doubt.MALFORMED]


def obstacle(zone: Zone, name: Name, rtype: int, rdata: bytes) -> str:
    """Why secondaries would stop following `zone`, which holds this record; or an empty string."""
    return data_obstacle(name, rtype, rdata) or place_obstacle(zone, name, rtype)


def is_malformed(rtype: int, rdata: bytes) -> bool:
    """Whether the data lacks its type's fields, so that a message with it deserves FORMERR."""
    return _c.rdata_doubt(rtype, rdata, len(rdata)) is Doubt.MALFORMED


def data_obstacle(name: Name, rtype: int, rdata: bytes) -> str:
    """The part of `obstacle` that needs no zone."""
    doubt = _c.rdata_doubt(rtype, rdata, len(rdata))
    if doubt not in _TOLERATED and not (doubt is Doubt.DIGEST_LENGTH and rtype in (_TLSA, _SMIMEA)):
        fault = DATA_DOUBTS[doubt]
    elif not rdata:
        fault = "is empty" if _c.type_name(rtype) and rtype not in _MAY_BE_EMPTY else ""
    else:
        fault = _FAULTS[rtype](rdata) if rtype in _FAULTS else ""
    return fault and _stops("BIND", f"{type_text(rtype)} at {to_text(name)} {fault}")


def place_obstacle(zone: Zone, name: Name, rtype: int) -> str:
    """The part of `obstacle` that holds for any record of the type."""
    if rtype in (NS, NSEC3) and name.startswith(WILDCARD_LABEL):
        subject = f"{type_text(rtype)} at the wildcard {to_text(name)}"
        return _stops("BIND", f"{subject} has no defined meaning (RFC 4592 section 4)")
    if rtype == DS and name == zone.origin:
        return _stops("BIND", f"DS at {to_text(name)} belongs in the parent zone")
    rival = {NS: DNAME, DNAME: NS}.get(rtype)
    if rival and name != zone.origin and _has(zone, name, rival):
        return _stops("Knot", f"DNAME at {to_text(name)} stands beside a delegation")
    if rtype == DNAME:
        key = sort_key(name)
        below, _ = next(zone.names.items(key + b"\0"), (b"", b""))
        if below and below.startswith(key):
            return _hides(name, from_sort_key(below))
    above = name
    while rtype not in (NSEC3, RRSIG) and len(above) > len(zone.origin):
        if _has(zone, above := parent(above), DNAME):
            return _hides(above, name)
    return ""


def _has(zone: Zone, name: Name, rtype: int) -> bool:
    return find_packed(zone.names.get(sort_key(name)), rtype) is not None


def _hides(owner: Name, below: Name) -> str:
    cause = f"DNAME at {to_text(owner)} is above {to_text(below)} (RFC 6672 section 2.4)"
    return _stops("Knot", cause)


def _stops(server: str, cause: str) -> str:
    return f"{cause}, so {server} secondaries stop following the zone"


def _naptr(rdata: bytes) -> str:
    at = 4
    for _ in ("flags", "services"):
        at += 1 + rdata[at]
    fault = substitution_fault(rdata[at + 1 : at + 1 + rdata[at]])
    return fault and f"has a bad pattern: {fault}"


def _signature(rdata: bytes) -> str:
    if end_of(rdata, 18) == len(rdata):
        return "has an empty signature"
    return "has fewer labels than its signer" if rdata[3] < len(labels(rdata[18:])) else ""


def _key(rdata: bytes) -> str:
    says_none = rdata[0] >> 6 == 3  # RFC 2535 section 3.1.2
    return "has flags that do not suit its key" if says_none != (len(rdata) == 4) else ""


def _nsec3(rdata: bytes) -> str:
    size = rdata[5 + rdata[4]]
    sound = size == 20 if rdata[0] == 1 else size > 0
    return "" if sound else DATA_DOUBTS[Doubt.DIGEST_LENGTH]


def _ipseckey(rdata: bytes) -> str:
    if rdata[1] > 3:
        return "has an unknown kind of gateway"
    key_at = end_of(rdata, 3) if rdata[1] == 3 else (3, 7, 19)[rdata[1]]
    return "has no key" if key_at == len(rdata) else ""


def _apl(rdata: bytes) -> str:
    at = 0
    while at < len(rdata):
        size = rdata[at + 3] & 0x7F
        at += 4 + size
        if size and not rdata[at - 1]:
            return "has an address that ends in a zero byte (RFC 3123 section 4.1)"
    return ""


def _wks(rdata: bytes) -> str:
    return "" if len(rdata) == 5 or (5 < len(rdata) <= 5 + 8192 and rdata[-1]) else _MALFORMED


def _hip(rdata: bytes) -> str:
    return "" if all(struct.unpack_from("!BxH", rdata)) else DATA_DOUBTS[Doubt.EMPTY]


_FAULTS: dict[int, Callable[[bytes], str]] = {
    11: _wks,
    19: lambda rdata: "" if len(rdata) > 4 and rdata[1:].isdigit() else "is not an X.121 address",
    25: _key,
    35: _naptr,
    _APL: _apl,
    45: _ipseckey,
    RRSIG: _signature,
    NSEC: lambda rdata: "lists no types" if end_of(rdata) == len(rdata) else "",
    NSEC3: _nsec3,
    55: _hip,
}
