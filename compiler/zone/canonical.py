"""The canonical form of record data (RFC 4034 section 6.2, as RFC 6840 section 5.1 amends it)."""

import struct

from .name import Name, end_of
from .rrset import RRset

_NAPTR = 35
# For each type whose names fold: the bytes before the first name, and the number of names.
_NAMES = {
    **dict.fromkeys((2, 3, 4, 5, 7, 8, 9, 12, 39), (0, 1)),  # NS MD MF CNAME MB MG MR PTR DNAME
    **dict.fromkeys((6, 14, 17), (0, 2)),  # SOA MINFO RP
    **dict.fromkeys((15, 18, 21, 36), (2, 1)),  # MX AFSDB RT KX
    **dict.fromkeys((24, 46), (18, 1)),  # SIG RRSIG
    26: (2, 2),  # PX
    33: (6, 1),  # SRV
    _NAPTR: (4, 1),
}


def canonical_rdata(rtype: int, rdata: bytes) -> bytes:
    """Two records are duplicates when this is equal, and it is what signatures cover."""
    if rtype not in _NAMES:
        return rdata
    start, count = _NAMES[rtype]
    if rtype == _NAPTR:
        for _ in ("flags", "services", "regexp"):
            start += 1 + rdata[start]
    end = start
    for _ in range(count):
        end = end_of(rdata, end)
    return rdata[:start] + rdata[start:end].lower() + rdata[end:]


def canonical_records(name: Name, rrset: RRset) -> bytes:
    """The whole set as signatures and digests take it (RFC 4034 section 6.3)."""
    prefix = name + struct.pack("!HHI", rrset.rtype, 1, rrset.ttl)
    rdatas = sorted(canonical_rdata(rrset.rtype, rdata) for rdata in rrset.rdatas)
    return b"".join(prefix + len(rdata).to_bytes(2) + rdata for rdata in rdatas)
