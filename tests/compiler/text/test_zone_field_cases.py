"""Files from other people's tools load as they do on the servers that read them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from hairpin.compiler import ZoneImage
from hairpin.compiler.text.zonefile import ZoneError, parse_zone, read_zone
from hairpin.compiler.zone.name import ROOT, from_text
from support.peer_records import folded, served_by
from support.shared import needs_root
from support.zone_text import HEAD, MORE_SAMPLES, ORIGIN, SAMPLES, record, records_of

HAIRPIN = [sys.executable, "-c", "from hairpin.control.cli import main; main()"]
CASES = Path(__file__).with_name("field_cases")
# The peers that serve each file, and the line and words of its warning.
FILES = {
    "algorithm-name": ("nsd knot", None),
    "alias-mode-params": ("nsd knot bind", (6, "priority 0")),
    "any-tsig": ("nsd knot bind", None),
    "bind-types": ("bind", None),
    "dohpath-empty": ("", (6, "`dohpath`")),
    "ds-digest-0": ("nsd knot bind", (7, "reserved")),
    "ech-placeholder": ("nsd knot bind", (6, "`ech`")),
    "ipseckey-no-key": ("nsd knot", None),
    "loc-altitude": ("nsd knot bind", None),
    "loc-exponent": ("", (6, "not the standard form of LOC")),
    "no-ttl-default": ("", (2, "MINIMUM, 7200")),
    "ns-before-soa": ("", (2, "the default is 3600")),
    "quoted-owner": ("nsd bind", (6, "in quotes")),
    "rrsig-2107": ("nsd knot bind", (7, "past 2106")),
    "soa-owner-no-dot": ("", (1, "has no final dot")),
    "string-over-lines": ("nsd knot", (6, "over the end of a line")),
    "tlsa-length": ("nsd knot bind", (6, "digest whose length")),
    "txt-long": ("knot", (6, "is split")),
    "uri-empty": ("nsd knot bind", (6, "empty")),
    "windows-age": ("", (6, "[AGE:")),
    "zonemd-private": ("nsd knot", (6, "digest whose length")),
}
# More of the same kinds.
LINES = {
    "nsd": [
        "CDS 1 DSA-NSEC3-SHA1 2 ab",
        "1h30 A 192.0.2.1",
        'CNAME "a b"',
        "SSHFP 1 2 ab",
        "HTTPS 1 . no-default-alpn ech",
        "LOC 90 30 N 4 E 0",
    ],
    "knot": [
        f'TXT short {"x" * 510} "{"y" * 254}\\065\\066" end',
        f'SPF "{"z" * 256}"',
        'CAA 0 is-sue "a"',
        "SMIMEA 3 1 2 ab",
        *(f"LOC 52 N 4 E {metres}m" for metres in ("0.57", "-0.29", "1.13", "42849672.95")),
    ],
    "bind": [
        *(f"{rtype} {data}" for rtype, data in MORE_SAMPLES),
        "A6 0 2001:db8::1",
        "A6 128 prefix",
        "ATMA 39.246f.00",
        "DNSKEY ZONE DNSSEC ED25519 AAEC",
        "2147483648 A 192.0.2.1",
        "60 HINFO ANY TSIG",
        f"NSEC3PARAM {SAMPLES['NSEC3PARAM']}",
    ],
}


@pytest.mark.parametrize("case", FILES)
@pytest.mark.parametrize("given", [True, False])
def test_each_file_loads_with_its_warning(case, given):
    origin = from_text(f"{case}.example")
    zone, warnings, _ = read_zone(CASES / f"{case}.example.zone", origin if given else None)
    expected = FILES[case][1]
    assert zone.origin == origin
    assert [w.line for w in warnings if expected[1] in w.cause] == list(expected or ())[:1]
    assert len(warnings) == bool(expected)


@needs_root
@pytest.mark.parametrize("peer", LINES)
def test_the_records_are_those_that_the_peer_serves(peer, tmp_path):
    text = HEAD + "".join(f"line{n} {line}\n" for n, line in enumerate(LINES[peer]))
    for case, (peers, _) in FILES.items():
        if peer in peers:
            body = (CASES / f"{case}.example.zone").read_text().split("\n", 4)[4]
            text += f"$ORIGIN {case}.example.org.\n{body}"
    if peer == "bind":
        text += "$GENERATE 1-4 g${-3,3} TXT ${-3}.${-3,0,x}.${-3,12,o}.${-3,0,n}\n"
    assert folded(parse_zone(text).zone) == served_by(peer, text, tmp_path)


def ttls(file):
    return {(owner[:3], ttl) for owner, ttl, _, _ in records_of(read_zone(CASES / file).zone)}


def test_default_ttls():
    # By named-compilezone, and by nsd-checkzone -p, which reads what BIND refuses.
    expected = {("no-", 7200), ("ns.", 7200), ("lap", 20), ("www", 7200)}
    assert ttls("no-ttl-default.example.zone") == expected
    assert ttls("ns-before-soa.example.zone") == {("ns-", 3600), ("ns.", 3600)}


@pytest.mark.parametrize("origin", [ORIGIN, None])
def test_an_export_with_its_soa_at_the_root(origin):
    text = (CASES / "example.org.txt").read_text()
    for zone, (warning,), _ in (
        read_zone(CASES / "example.org.txt", origin),
        parse_zone(text, origin),
    ):
        assert (warning.line, "the SOA's owner is the root" in warning.cause) == (2, True)
        assert records_of(zone) == {
            record("@", 3600, "SOA", "@ root 1 7200 3600 86400 3600"),
            record("@", 300, "NS", "ns.example.net."),
            record("www", 300, "A", "192.0.2.8"),
        }


def test_such_an_export_from_a_pipe_needs_its_origin():
    outlet, inlet = os.pipe()
    os.write(inlet, (CASES / "example.org.txt").read_bytes())
    os.close(inlet)
    with open(outlet), pytest.raises(ZoneError, match=r":2: the SOA's owner is the root, but"):
        read_zone(f"/dev/fd/{outlet}")


@pytest.mark.parametrize(
    ("text", "origin"),
    [
        (". 1 SOA a. b. 1 2 3 4 5\n. NS a.\na. A 192.0.2.1", ROOT),
        (". 1 SOA a. b. 1 2 3 4 5\na. A 192.0.2.1\nb. A 192.0.2.1", ROOT),
        ("$ORIGIN com.\ncom 1 SOA a b 1 2 3 4 5", from_text("com.com")),
        ("$ORIGIN a.b.\na.b.a.b. 1 SOA a b 1 2 3 4 5", from_text("a.b.a.b")),
    ],
)
def test_a_zone_that_only_looks_like_an_export_keeps_its_name(text, origin):
    zone, warnings, _ = parse_zone(text)
    assert (zone.origin, warnings) == (origin, ())


@pytest.mark.parametrize("head", ["", "$ORIGIN example.org.\n"])
def test_a_soa_without_its_dot_in_a_file_of_any_name(tmp_path, head):
    (tmp_path / "export.txt").write_text(f"{head}example.org 1 SOA a b 1 2 3 4 5\n NS a\nb NS a\n")
    zone, warnings, _ = read_zone(tmp_path / "export.txt")
    assert len(warnings) == 1
    assert records_of(zone) >= {record("@", 1, "NS", "a"), record("b", 1, "NS", "a")}


def test_windows_stamps_are_skipped_everywhere_and_mentioned_once():
    body = "a [AGE:1] 9 A 192.0.2.1\n\t[AGE:3700000]\t9\tTXT\t( t )\né [AGE:2] 9 NS x\n"
    zone, warnings, _ = parse_zone(HEAD + body)
    assert records_of(zone) == records_of(
        parse_zone(HEAD + "a 9 A 192.0.2.1\n 9 TXT t\né 9 NS x").zone
    )
    assert [warning.line for warning in warnings if "AGE" in warning.cause] == [5]


def test_a_missing_quote_is_not_taken_for_a_string_over_lines():
    with pytest.raises(ZoneError, match=":5: a quoted string does not end"):
        parse_zone(HEAD + 'a TXT ( "one\n "two" )\n')


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("cds-mismatch.zone", ":9: CDS at example. for key 1 matches no DNSKEY"),
        ("nsec3-empty-name.zone", ":13: ent.example. has no NSEC3 record"),
    ],
)
def test_check_finds_what_validators_and_parents_would(file, cause):
    command = [*HAIRPIN, "check"]
    done = subprocess.run([*command, "--time", "2027-01-01", CASES / file], capture_output=True)
    assert (done.returncode, done.stderr.count(b"\n")) == (1, 1)
    assert cause.encode() in done.stderr


@pytest.mark.parametrize(
    ("case", "name", "rtype"),
    [
        ("tlsa-length", "_25._tcp", "TLSA"),
        ("uri-empty", "x", "URI"),
        ("ech-placeholder", "x", "HTTPS"),
    ],
)
def test_what_dnspython_refuses_can_still_be_shown(case, name, rtype):
    file, name = CASES / f"{case}.example.zone", f"{name}.{case}.example"
    (rrset,) = read_zone(file).zone.node(from_text(name))
    ((answer,),) = ZoneImage.compile(file).query(name, rtype).answer
    assert (answer.to_wire(),) == rrset.rdatas
    shown = subprocess.check_output([*HAIRPIN, "query", file, name, rtype], text=True)
    assert f"IN {rtype} \\# {len(answer.to_wire())} " in shown
