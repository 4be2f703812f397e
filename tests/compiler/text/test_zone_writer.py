"""What the writer prints loads everywhere with the same records."""

import io
import re

import pytest

from hairpin.compiler.text.writer import write_zone, zone_text
from hairpin.compiler.text.zonefile import parse_zone
from hairpin.compiler.zone.name import from_text
from hairpin.compiler.zone.rrset import A, RRset
from hairpin.compiler.zone.zone import Zone
from support.peer_records import folded, served_by
from support.shared import needs_root
from support.zone_text import HEAD, MORE_SAMPLES, ORIGIN, SAMPLES, dnspython_records, records_of
from support.zones_peers import PEERS

EVERY_BYTE = "".join(f"\\{byte:03}" for byte in range(256))
AWKWARD = [
    *(f"{EVERY_BYTE[at : at + 128]} PTR {EVERY_BYTE[at : at + 128]}" for at in range(0, 1024, 128)),
    rf'\$a TXT "{EVERY_BYTE[4:]}" "\000" "" "\\#"',
    rf'\@ CAA 0 issue "{EVERY_BYTE[:1000]}"',
    'in CAA 0 Issue ""',
    f"60 TXT {f'{chr(120) * 255} ' * 60}",
    f"b OPENPGPKEY {'AAEC' * 5000}",
    "*.c 0 MX 0 .",
    "d 2147483647 TYPE65534 \\# 0",
    "e NSEC . TYPE65535 TYPE1234 DOA A",
    "f HTTPS 1 . mandatory=key9999 key9999 ohttp ech=AAQBAgME",
    "f HTTPS 0 . alpn=h2",
    "g IPSECKEY 1 0 1 . AAEC\ng IPSECKEY 1 2 1 ::1 AAEC",
    "h LOC 0 N 0 E -0.05m 0m 0.01m 90000000m\nh LOC 90 S 180 W 0",
    "i 0 RRSIG TYPE1234 13 3 0 4294967295 0 1 @ AAEC",
    "j AAAA ::ffff:192.0.2.1\nj APL 1:0.0.0.0/0 !2:::/0",
    'k URI 1 1 ""\nk TLSA 3 1 1 ab\nk HINFO "" ""\nk CSYNC 1 0',
    "@ CDS 0 0 0 00\n@ CDNSKEY 0 3 0 AA==",
    f"{'0' * 32} NSEC3 1 0 0 - {'v' * 32}",
]


def everything():
    """Names are in lower case and signatures have their original TTL, as peers would make them."""
    samples = enumerate([*SAMPLES.items(), *MORE_SAMPLES])
    lines = [
        f"n{n} 1h {rtype} {data}"
        for n, (rtype, data) in samples
        if rtype not in ("SOA", "NSEC3", "DLV")
    ]
    text = re.sub(r"\b[A-Z][a-z]+\b", lambda name: name[0].lower(), "\n".join(lines))
    return parse_zone(HEAD + "\n".join([text, *AWKWARD])).zone


def text_of(zone):
    file = io.BytesIO()
    write_zone(zone, file)
    return file.getvalue().decode("ascii")


@needs_root
@pytest.mark.parametrize("peer", PEERS)
def test_a_peer_serves_the_same_records(peer, tmp_path):
    zone = everything()
    assert served_by(peer, text_of(zone), tmp_path) == folded(zone)


def test_hairpin_reads_back_the_same_bytes():
    zone = everything()
    assert records_of(parse_zone(text_of(zone)).zone) == records_of(zone)


def test_common_types_are_written_for_people():
    lines = ["HTTPS\t1 . alpn=h2,h3 port=8443", 'CAA\t0 issue "a;b"', "NSEC\t. A RRSIG NSEC"]
    lines += ["LOC\t52 22 23.000 N 4 53 32.500 W -2.05m 1m 10000m 10m"]
    text = text_of(parse_zone(HEAD + "".join(f"a {line}\n" for line in lines)).zone)
    assert text.startswith("example.org.\t300\tIN\tSOA\tns.example.org. admin.example.org. 1 2 3")
    assert {f"a.example.org.\t300\tIN\t{line}" for line in lines} <= set(text.splitlines())


def test_an_edited_zone_comes_in_pieces_of_whole_lines(monkeypatch):
    monkeypatch.setattr("hairpin.compiler.text.writer._PIECE_BYTES", 1000)
    zone = parse_zone(HEAD + "$GENERATE 1-1000 h$ A 192.0.2.1").zone
    added = (RRset(A, 0, 7, (bytes(4),)),)
    zone = zone.edited({from_text("h5.example.org"): (), from_text("new.example.org"): added})
    pieces = list(zone_text(zone))
    assert len(pieces) > 10
    assert all(piece.endswith(b"\n") for piece in pieces)
    assert dnspython_records(b"".join(pieces).decode()) == records_of(zone)


def test_a_zone_without_data_has_no_text():
    assert list(zone_text(Zone.unavailable(ORIGIN))) == []
