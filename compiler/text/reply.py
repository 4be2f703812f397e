"""One of our own replies as a dnspython message, for showing it."""

import dns.exception
import dns.message
import dns.rdata
import dns.wire
from dns.rdataclass import RdataClass
from dns.rdatatype import RdataType


def read_reply(wire: bytes) -> dns.message.Message:
    """A record that dnspython refuses, as it does some that zones hold, comes as generic data."""
    try:
        return dns.message.from_wire(wire)
    except dns.exception.DNSException:
        message = dns.message.from_wire(wire, continue_on_error=True)
    parser = dns.wire.Parser(wire)
    _, _, questions, *counts = parser.get_struct("!6H")
    for _ in range(questions):
        parser.get_name()
        parser.get_bytes(4)
    for section, count in zip(message.sections[1:], counts, strict=True):
        for _ in range(count):
            name = parser.get_name(decompress=True)
            rtype, rclass, ttl, length = parser.get_struct("!HHIH")
            kind = RdataClass.make(rclass), RdataType.make(rtype)
            start, data = parser.current, parser.get_bytes(length)
            try:
                dns.rdata.from_wire(*kind, wire, start, length)
            except dns.exception.DNSException:
                rrset = message.find_rrset(section, name, *kind, create=True)
                rrset.add(dns.rdata.GenericRdata(*kind, data), ttl)
    return message
