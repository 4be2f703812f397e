"""The redirect message: an address in the answer, and the NXDOMAIN marker in the authority."""

from collections.abc import Iterable

import dns.edns
import dns.exception
import dns.message
import dns.rdatatype
import dns.rrset

from hairpin.suggest._c import EDNS_SIZE
from hairpin.suggest.policy import Address

MARKER = "NXDOMAIN."


def redirect(asked: bytes, denial: bytes, addresses: Iterable[Address], ttl: int) -> bytes:
    """What an opted-in client gets in place of `denial`. An unreadable one is left as it is."""
    try:
        query, answer = dns.message.from_wire(asked), dns.message.from_wire(denial)
    except (dns.exception.DNSException, ValueError):
        return denial
    name, rdtype = query.question[0].name, query.question[0].rdtype
    version = 4 if rdtype == dns.rdatatype.A else 6
    reply = dns.message.make_response(query, recursion_available=True, our_payload=EDNS_SIZE, pad=0)
    reply.authority.append(dns.rrset.from_text(name, ttl, "IN", "NS", MARKER))
    if ours := [str(address) for address in addresses if address.version == version]:
        reply.answer.append(dns.rrset.from_text_list(name, ttl, "IN", rdtype, ours))
    else:
        # NXDOMAIN here would deny the other family's address too (RFC 8020), so this is NODATA.
        # It needs a SOA, or the marker alone would read as a referral (RFC 2308 section 2.2).
        zone = next((r.name for r in answer.authority if r.rdtype == dns.rdatatype.SOA), name)
        soa = f"{MARKER} . 0 0 0 0 {ttl}"
        reply.authority.insert(0, dns.rrset.from_text(zone, ttl, "IN", "SOA", soa))
    # A client that holds the upstream's cookie discards replies without one (RFC 7873).
    cookies = answer.get_options(dns.edns.OptionType.COOKIE)
    if cookies and query.edns >= 0:
        reply.use_edns(0, 0, EDNS_SIZE, options=cookies)
    return reply.to_wire(max_size=max(512, query.payload), prefer_truncation=True)
