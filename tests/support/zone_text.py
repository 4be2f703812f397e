"""Zone text for the reader's tests and its fuzzer, and two independent ways to read it."""

import io
from contextlib import contextmanager
from unittest import mock

import dns.name
import dns.rdata
import dns.rdatatype
import dns.zone

from hairpin.compiler.text.scanner import Scanner
from hairpin.compiler.text.zonefile import ZoneError, read_zone
from hairpin.compiler.zone.name import from_text, to_text

ORIGIN = from_text("example.org")
HEAD = "$ORIGIN example.org.\n$TTL 300\n@ SOA ns admin 1 2 3 4 5\n@ NS ns.example.net.\n"

_HEX32 = "00112233445566778899AABBCCDDEEFF00112233445566778899aabbccddeeff"
_SIGNATURE = "A 13 3 1h 20260228235959 1767654000 4242 Example.ORG. AAEC /+8= "
# One record of each type that dnspython can read from text.
SAMPLES = {
    "A": "192.0.2.1",
    "AAAA": "2001:DB8::192.0.2.1",
    "AFSDB": "1 Afs",
    "AMTRELAY": "10 0 3 Relay",
    "APL": "1:192.0.2.0/24 !2:2001:db8::/32",
    "AVC": '"app-name:x"',
    "BRID": "AAEC",
    "CAA": '128 issue "ca.example.net; policy=ev"',
    "CDNSKEY": "257 3 13 AAEC",
    "CDS": f"4242 13 2 {_HEX32}",
    "CERT": "PKIX 1 RSASHA256 AAEC",
    "CNAME": "Target",
    "CSYNC": "66 3 A NS AAAA",
    "DHCID": "AAIBY2/AuCccgoJbsaxcQc9TUapptP69lOjxfNuVAA2kjEA=",
    "DLV": f"4242 13 2 {_HEX32}",
    "DNAME": "Example.NET.",
    "DNSKEY": "256 3 13 ( AAEC ; a comment\n AwQ= )",
    "DS": f"4242 13 2 {_HEX32[:9]} {_HEX32[9:]}",
    "DSYNC": "CDS NOTIFY 5359 Scanner",
    "EUI48": "00-00-5e-00-53-2a",
    "EUI64": "00-00-5e-ef-10-00-00-2a",
    "GPOS": "-32.6882 116.8652 10.0",
    "HHIT": "AAEC",
    "HINFO": '"PC" Linux',
    "HIP": "2 200100107B1A74DF365639CC39F1D578 AAEC Rvs",
    "HTTPS": '1 . alpn="h2,h3" port=8443 ipv4hint=192.0.2.1',
    "IPSECKEY": "10 3 2 Gateway AAEC",
    "ISDN": '"150862028003217" "004"',
    "KEY": "256 3 13 AAEC",
    "KX": "10 Kx",
    "L32": "10 10.1.2.0",
    "L64": "10 2001:0db8:1140:1000",
    "LOC": "52 22 23.000 N 4 53 32.000 E -2.00m 1m 10000m 10m",
    "LP": "10 Locator",
    "MX": "10 Mail",
    "NAPTR": '100 10 "U" "E2U+sip" "!^.*$!sip:Info@example.org!" Next',
    "NID": "10 0014:4fff:ff20:ee64",
    "NINFO": '"status"',
    "NS": "Ns1",
    "NSAP": "0x47.0005.80.005a00.0000.0001.e133.ffffff000161.00",
    "NSAP-PTR": "Host",
    "NSEC": "Next A MX RRSIG NSEC CAA",
    "NSEC3": "1 1 12 AaBb 2t7b4g4vsa5smi47k61mv5bv1a22BOJR NS DS RRSIG",
    "NSEC3PARAM": "1 0 0 -",
    "OPENPGPKEY": "AAEC",
    "PTR": "@",
    "PX": "10 Map822 Mapx400",
    "RESINFO": "qnamemin exterr=15",
    "RP": "Admin Info",
    "RRSIG": _SIGNATURE,
    "RT": "10 Relay",
    "SIG": _SIGNATURE,
    "SMIMEA": f"3 1 1 {_HEX32}",
    "SOA": "Ns Admin ( 4294967295 1h30m 2W 1d1s 0 )",
    "SPF": '"v=spf1 -all"',
    "SRV": "0 65535 5060 Sip",
    "SSHFP": f"4 2 {_HEX32}",
    "SVCB": "0 Svc",
    "TLSA": f"3 1 1 {_HEX32}",
    "TXT": r'"a \"b\" \059;\255" bare ""',
    "URI": '10 1 "https://example.org/"',
    "WALLET": '"BTC" "address"',
    "WKS": "192.0.2.1 6 25 53",
    "X25": '"311061700956"',
    "ZONEMD": f"1 1 1 {_HEX32}{_HEX32[:32]}",
}


# Types that only BIND reads, and spellings that dnspython refuses.
MORE_SAMPLES = [
    ("A6", "64 ::1:2 Prefix"),
    ("ATMA", "+358.400"),
    ("DOA", '0 1 2 "text/plain" AAEC'),
    ("DS", f"1 NSEC3RSASHA1 SHA-256 {_HEX32}"),
    ("EID", "12 ab"),
    ("HTTPS", r'1 Svc key667="a\210" ipv6hint=::1,::2 mandatory=port,alpn port=1 alpn=h2,a\\,b'),
    ("HTTPS", "1 . no-default-alpn ech=AAQBAgME alpn=h2 dohpath=/q{?dns}"),
    ("LOC", "1 S 2 3 W .29 1. 90000000m"),
    ("MINFO", "Requests Errors"),
    ("NID", "1 14:4fff:ff20:ee64"),
    ("NIMLOC", "12ab"),
    ("NXT", "Next A NS"),
    ("RKEY", "0 3 13 AAEC"),
    ("SINK", "1 2 3 AAEC"),
    ("TA", f"4242 13 2 {_HEX32}"),
    ("TALINK", ". Next"),
]


def records_of(zone):
    """As a set of (owner, TTL, type, wire data)."""
    return {
        (to_text(name), rrset.ttl, rrset.rtype, rdata)
        for name, rrset in zone.rrsets()
        for rdata in rrset.rdatas
    }


def dnspython_records(text, origin="example.org."):
    """The same, by dnspython's own zone reader."""
    zone = dns.zone.from_file(io.StringIO(text), origin, relativize=False, check_origin=False)
    return {
        (name.canonicalize().to_text(), ttl, rdata.rdtype, rdata.to_wire())
        for name, ttl, rdata in zone.iterate_rdatas()
    }


def record(owner, ttl, rtype, data):
    """One such tuple, from text with names relative to example.org."""
    origin = dns.name.from_text("example.org")
    rdata = dns.rdata.from_text("IN", rtype, data, origin, relativize=False)
    owner = dns.name.from_text(owner, origin).canonicalize().to_text()
    return owner, ttl, dns.rdatatype.from_text(rtype), rdata.to_wire()


def as_a_large_file():
    """Python opens the file, and feeds C the text."""
    return mock.patch("hairpin.compiler.text.zonefile._read_small", return_value=None)


@contextmanager
def without_fast_path():
    """Python takes every entry apart, and C reads only the data."""
    with as_a_large_file(), mock.patch.object(Scanner, "read", lambda self, text, start: start):
        yield


def outcome(path):
    """Everything that reading a file gives, in a form that compares."""
    try:
        loaded = read_zone(path)
    except ZoneError as error:
        return error.problems
    tables = loaded.zone.names, loaded.zone.hashed
    return loaded.zone.origin, loaded.warnings, [t.runs for t in tables]
