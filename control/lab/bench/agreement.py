"""Compare the replies that two servers gave to the same queries."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import dns.exception
import dns.flags
import dns.message
import dns.rdatatype
import dns.rrset

from .frames import payload_of

_FLAGS = dns.flags.QR | dns.flags.AA | dns.flags.TC


@dataclass(frozen=True)
class Agreement:
    compared: int
    differences: tuple[str, ...]
    size_ratio: float  # of our messages' bytes to theirs


def _records(section: list[dns.rrset.RRset]) -> set[object]:
    return {(rrset.name, rrset.ttl, rdata) for rrset in section for rdata in rrset}


@lru_cache(maxsize=2048)  # several servers are compared with one
def _essentials(message: bytes, aliases: bool) -> dict[str, object]:
    """What the protocol leaves a server no choice about."""
    reply = dns.message.from_wire(message)
    if not aliases and reply.answer and reply.answer[0].rdtype == dns.rdatatype.CNAME:
        del reply.answer[1:]
    return {
        "question": " ".join(map(str, reply.question)),
        "rcode": reply.rcode(),
        "flags": reply.flags & _FLAGS,
        "EDNS": (reply.edns, reply.ednsflags & dns.flags.DO),
        "answer": _records(reply.answer),
        "authority": set() if reply.answer else _records(reply.authority),
        "glue": {
            (rrset.name, rdata)
            for rrset in reply.additional
            for rdata in rrset
            # RFC 9471 requires in-domain glue; the rest is optional.
            if not reply.answer and any(rrset.name.is_subdomain(s.name) for s in reply.authority)
        },
    }


def compare(
    ours: Mapping[int, bytes], theirs: Mapping[int, bytes], aliases: bool = True
) -> Agreement:
    """Both map a query's ID to the frame that came back.

    Without `aliases`, what follows a CNAME in the answer is left out.
    """
    shared = sorted(ours.keys() & theirs.keys())
    differences = []
    our_bytes = their_bytes = 0
    for number in shared:
        try:
            mine, other = payload_of(ours[number]), payload_of(theirs[number])
            our_bytes, their_bytes = our_bytes + len(mine), their_bytes + len(other)
            if mine == other:
                continue
            left, right = _essentials(mine, aliases), _essentials(other, aliases)
        except (ValueError, dns.exception.DNSException) as error:
            differences.append(f"query {number}: {error}")
            continue
        if parts := [part for part in left if left[part] != right[part]]:
            differences.append(f"{right['question']}: {', '.join(parts)}")
    return Agreement(len(shared), tuple(differences), our_bytes / max(their_bytes, 1))
