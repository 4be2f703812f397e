"""A record is an obstacle exactly when BIND's or Knot's own checker refuses its zone."""

import subprocess

import pytest

from hairpin.compiler.checks.followers import is_malformed, obstacle
from hairpin.compiler.checks.verify import verify_zone
from hairpin.compiler.text.zonefile import parse_zone
from support.zone_text import HEAD, MORE_SAMPLES, SAMPLES

PATTERNS = r"""abc !a!b!i !a!b!g !!b! !(a!b! !a)!b! !(a)!\\2! !(a)!\\0! !^+1(.*)$!\\1! !a**!b!
!^\\+1(.*)$!\\1! !a|!b! !(|a)!b! !(a|)!b! !()!b! !(?:a)!b! !a{2,1}!b! !a{256}!b! !a{2,}!b! !a{b!b!
![z-a]!b! ![[:foo:]]!b! ![]a][^[:digit:]-]\\d!b! ![a!b! 1a1b1 !a\\1!b! !$*!b! !a\\!b!c! /a/b/"""
DATA = [
    *(f'x NAPTR 1 1 "" "" "{pattern}" .' for pattern in PATTERNS.split()),
    *(f"x {rtype} \\# 0" for rtype in ("DHCID", "OPENPGPKEY", "EID", "APL", "TYPE999")),
    *(f"x {rtype} \\# 4 01000308" for rtype in ("DNSKEY", "CDNSKEY", "KEY")),
    "x KEY \\# 4 c1000308",
    "x HTTPS 1 . alpn=h2 dohpath=/q",
    "x HTTPS 1 . alpn=h2 dohpath=q{?dns}",
    "x HTTPS 1 . alpn=h2 dohpath=/q{?a,dns}",
    "x HTTPS 1 . no-default-alpn",
    "x HTTPS 0 . ech=AA==",
    "x TLSA 3 1 1 ab",
    "x SSHFP 1 1 ab",
    "x CDS 1 8 2 ab",
    "x CDS 1 8 0 ab",
    "x IPSECKEY 1 0 0 .",
    "x X25 12",
    "x CAA 0 a-b c",
    "x LOC 90 30 N 0 E 0",
    "x APL \\# 5 0001080100",
    "x NSEC .",
    "x RRSIG A 13 1 300 1 1 1 @ AAAA",
    "* NS a.",
    f"@ DS 1 8 1 {'00' * 20}",
]
PLACES = [
    "x DNAME a.\nx NS a.",
    "x DNAME a.\nb.a.x TXT t",
    "x DNAME a.\nx TXT t\nxy TXT t",
    "@ DNAME a.",
    "@ DNAME a.\nx TXT t",
    "x NS a.\ny.x DNAME a.\nz.y.x A 192.0.2.1",
]
BIND = ["named-checkzone", "-i", "none", "-k", "ignore", "example.org"]
KNOT = ["kzonecheck", "-o", "example.org"]


def obstacles(zone):
    found = (obstacle(zone, name, s.rtype, data) for name, s in zone.rrsets() for data in s.rdatas)
    return list(filter(None, found))


@pytest.mark.parametrize("body", DATA + PLACES)
def test_the_verdict_is_the_peers(tmp_path, body):
    (tmp_path / "zone").write_text(f"{HEAD}{body}\n")
    checker = KNOT if body in PLACES else BIND
    refused = bool(subprocess.run([*checker, tmp_path / "zone"], capture_output=True).returncode)
    zone, warnings, _ = parse_zone(HEAD + body)
    assert bool(obstacles(zone)) == refused
    if body in PLACES:
        assert len(obstacles(zone)) == 2 * refused  # whichever of the two comes second
    assert warnings or verify_zone(zone, 0).warnings or not refused


def test_ordinary_records_are_none():
    samples = enumerate([*SAMPLES.items(), *MORE_SAMPLES])
    body = "".join(f"n{n} {rtype} {data}\n" for n, (rtype, data) in samples if rtype != "SOA")
    assert obstacles(parse_zone(HEAD + body).zone) == []


@pytest.mark.parametrize(
    ("rtype", "rdata"), [(16, b""), (16, b"\2a"), (13, b"\0"), (65, b"\0\1\0\0")]
)
def test_data_without_its_fields_is_malformed(rtype, rdata):
    zone = parse_zone(HEAD).zone
    assert is_malformed(rtype, rdata)
    assert "does not have the fields" in obstacle(zone, zone.origin, rtype, rdata)
