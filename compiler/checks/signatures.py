"""Is every authoritative set signed, by a key of the zone, and in date? (RFC 4035 section 5.3)"""

import struct
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain
from typing import NamedTuple

import dns.exception
import dns.rdata
from dns.rdtypes.ANY.DNSKEY import DNSKEY as Key

from hairpin.compiler.extras import install_command
from hairpin.compiler.text.fields import type_text
from hairpin.compiler.zone.canonical import canonical_rdata, canonical_records
from hairpin.compiler.zone.name import WILDCARD_LABEL, Name, end_of, labels, to_text
from hairpin.compiler.zone.rrset import DNSKEY, RRSIG, RRset, find

from .walk import Audit, Owner

with warnings.catch_warnings(action="ignore"):  # dnspython touches cryptography's deprecated DSA
    import dns.dnssecalgs

_FIELDS = struct.Struct("!HBBIIIH")
_ZONE_KEY = 0x100

_Verifier = Callable[[bytes, bytes], bool]  # from a signature and the signed data
# By algorithm and tag. None stands for a key that cannot be used here, which is reported.
_Keys = dict[tuple[int, int], list[_Verifier | None]]


class _Signature(NamedTuple):
    covers: int
    algorithm: int
    labels: int
    original_ttl: int
    expiration: int
    inception: int
    key_tag: int
    header: bytes  # all but the signature, in canonical form
    value: bytes


@dataclass
class _Tally:
    """Sets that are out of date, with the one that is furthest out."""

    count: int = 0
    worst: tuple[int, Name, int] = (0, b"", 0)

    def add(self, seconds: int, name: Name, rtype: int) -> None:
        self.count += 1
        if seconds > self.worst[0]:
            self.worst = seconds, name, rtype


def check_signatures(audit: Audit, now: int) -> None:
    origin = audit.zone.origin
    keys = _zone_keys(audit)
    if not keys:
        cause = f"{to_text(origin)} has signatures but no DNSKEY with the zone flag"
        audit.error("missing keys", origin, DNSKEY, cause)
        return
    errors_before = audit.error_count
    expired, early = _Tally(), _Tally()
    for owner in chain(audit.owners(), audit.hashed_owners()):
        for rrset in owner.signable:
            sound = _sound_signatures(audit, keys, owner, rrset)
            spans = [(_since(s.inception, now), _since(s.expiration, now)) for s in sound]
            if not sound or any(begun >= 0 >= ended for begun, ended in spans):
                continue
            if past := [ended for _, ended in spans if ended > 0]:
                expired.add(min(past), owner.name, rrset.rtype)
            else:
                early.add(min(-begun for begun, _ in spans), owner.name, rrset.rtype)
    _summarise(audit, expired, "have expired", "expired", now - expired.worst[0])
    _summarise(audit, early, "are not valid yet", "starts", now + early.worst[0])
    if audit.error_count == errors_before and all(map(all, keys.values())):
        audit.verified.append("signatures")


def _since(stamp: int, now: int) -> int:
    """Seconds from `stamp` to `now`, in serial arithmetic (RFC 4034 section 3.1.5)."""
    return (now - stamp + 2**31) % 2**32 - 2**31


def _summarise(audit: Audit, tally: _Tally, state: str, verb: str, when: int) -> None:
    if tally.count:
        _, name, rtype = tally.worst
        cause = (
            f"the signatures of {tally.count:,} record set{'s' * (tally.count > 1)} {state}; "
            f"that of {type_text(rtype)} at {to_text(name)} {verb} on "
            f"{datetime.fromtimestamp(when, UTC):%Y-%m-%d %H:%M:%S} UTC"
        )
        audit.warn("signatures out of date", name, rtype, cause)


def _zone_keys(audit: Audit) -> _Keys:
    origin, published = audit.zone.origin, find(audit.zone.apex, DNSKEY)
    has_library = bool(dns.dnssecalgs.algorithms)  # empty without a recent `cryptography`
    if not has_library:
        cause = (
            "the signatures' cryptography was not checked: that needs the `dnssec` extra. "
            f"Install it with: {install_command('dnssec')}"
        )
        audit.warn("unchecked keys", origin, DNSKEY, cause)
    keys = defaultdict(list)
    for rdata in published.rdatas if published else ():
        key = dns.rdata.from_wire("IN", "DNSKEY", rdata, 0, len(rdata))
        if isinstance(key, Key) and key.flags & _ZONE_KEY:
            tag = key.key_id()
            keys[int(key.algorithm), tag].append(
                _verifier(audit, key, tag) if has_library else None
            )
    return dict(keys)


def _verifier(audit: Audit, key: Key, tag: int) -> _Verifier | None:
    import cryptography.exceptions

    origin = audit.zone.origin
    try:
        public = dns.dnssecalgs.get_algorithm_cls_from_dnskey(key).public_cls.from_dnskey(key)
    except (dns.exception.UnsupportedAlgorithm, cryptography.exceptions.UnsupportedAlgorithm):
        cause = f"signatures by key {tag} were not checked: algorithm {key.algorithm:d} is unknown"
        audit.warn("unchecked keys", origin, DNSKEY, cause)
        return None
    except (ValueError, IndexError, struct.error, dns.exception.DNSException):
        cause = f"DNSKEY {tag} is not a valid key for algorithm {key.algorithm:d}"
        audit.error("bad keys", origin, DNSKEY, cause)
        return None

    def verify(signature: bytes, data: bytes) -> bool:
        try:
            public.verify(signature, data)
        except (cryptography.exceptions.InvalidSignature, ValueError):
            return False
        return True

    return verify


def _parse(rdata: bytes) -> _Signature:
    end = end_of(rdata, _FIELDS.size)
    header = canonical_rdata(RRSIG, rdata)[:end]
    return _Signature._make((*_FIELDS.unpack_from(rdata), header, rdata[end:]))


def _sound_signatures(audit: Audit, keys: _Keys, owner: Owner, rrset: RRset) -> list[_Signature]:
    name, rtype = owner.name, rrset.rtype
    covering = find(owner.node, RRSIG, rtype)
    signatures = [_parse(rdata) for rdata in covering.rdatas] if covering else []
    faults = {s: _fault(s, keys, audit.zone.origin, name, rrset) for s in signatures}
    sound = [signature for signature, fault in faults.items() if not fault]
    lacking = {algorithm for algorithm, _ in keys} - {s.algorithm for s in sound}
    if sound and not lacking:
        return sound
    subject = f"{type_text(rtype)} at {to_text(name)}"
    if not signatures:
        audit.error("sets without a signature", name, rtype, f"{subject} has no signature")
    elif not sound:
        cause = f"the signature of {subject} {faults[signatures[0]]}"
        audit.error("bad signatures", name, rtype, cause)
    else:  # RFC 6840 section 5.11: signers must, but validators do not insist
        cause = f"{subject} has no sound signature of the zone's algorithm {min(lacking)}"
        audit.warn("sets that lack an algorithm", name, rtype, cause)
    return sound


def _fault(signature: _Signature, keys: _Keys, origin: Name, name: Name, rrset: RRset) -> str:
    signer = signature.header[_FIELDS.size :]
    if signer != origin:
        return f"is by {to_text(signer)}, not by this zone"
    if signature.labels != len(labels(name)) - name.startswith(WILDCARD_LABEL):
        return f"is for a name of {signature.labels} labels"
    candidates = keys.get((signature.algorithm, signature.key_tag))
    if not candidates:
        return f"is by key {signature.key_tag}, which the zone does not publish"
    data = signature.header + canonical_records(name, rrset._replace(ttl=signature.original_ttl))
    if not any(verify is None or verify(signature.value, data) for verify in candidates):
        return "does not match the data; sign the zone again"
    return ""
