"""CDS and CDNSKEY against the zone's keys, with digests made by dnspython."""

import dns.dnssec
import dns.rdata
import pytest

from hairpin.compiler.checks.parent import check_requests_to_parent
from hairpin.compiler.checks.walk import Audit
from hairpin.compiler.text.zonefile import parse_zone
from support.zone_text import HEAD

KEY, SPARE = (f"257 3 13 {letter * 86}==" for letter in "wQ")


def cds(key, digest="SHA256"):
    rdata = dns.rdata.from_text("IN", "DNSKEY", key)
    return f"@ CDS {dns.dnssec.make_ds('example.org.', rdata, digest)}\n"


@pytest.mark.parametrize(
    ("requests", "errors", "warnings"),
    [
        (cds(KEY) + cds(KEY, "SHA384") + f"@ CDNSKEY {KEY}", 0, 0),
        ("@ CDS 0 0 0 00\n@ CDNSKEY 0 3 0 AA==", 0, 0),
        ("@ CDS 0 0 0 0\n@ CDNSKEY 0 3 0 0", 0, 0),
        (cds(KEY) + cds(SPARE), 0, 1),
        (cds(SPARE), 1, 0),
        (cds(KEY)[:-5] + "0000", 1, 0),
        (f"@ CDNSKEY {SPARE}", 1, 0),
        (cds(KEY) + "@ CDS 0 0 0 00", 1, 0),
    ],
    ids=range(8),
)
def test_each_algorithm_needs_a_match(requests, errors, warnings):
    signed = "".join(f"@ RRSIG {rtype} 13 2 300 1 1 1 @ AAAA\n" for rtype in ("CDS", "CDNSKEY"))
    audit = Audit(parse_zone(f"{HEAD}@ DNSKEY {KEY}\n{signed}{requests}").zone)
    check_requests_to_parent(audit)
    assert (len(audit.errors), len(audit.warnings)) == (errors, warnings)
