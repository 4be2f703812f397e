"""What zone files may say, and what it means."""

import codecs
import pkgutil

import dns.rdata
import dns.rdtypes.ANY
import dns.rdtypes.IN
import pytest

from hairpin.compiler.text.zonefile import ZoneError, parse_zone, read_zone
from hairpin.compiler.zone.canonical import canonical_rdata
from hairpin.compiler.zone.name import from_text
from support.zone_text import HEAD, ORIGIN, SAMPLES, record, records_of, without_fast_path

HEAD_RECORDS = {
    record("@", 300, "SOA", "ns admin 1 2 3 4 5"),
    record("@", 300, "NS", "ns.example.net."),
}


@pytest.fixture(autouse=True, params=["c", "python"])
def either_path(request):
    if request.param == "c":
        yield
    else:
        with without_fast_path():
            yield


def load(body):
    loaded = parse_zone(HEAD + body)
    return records_of(loaded.zone) - HEAD_RECORDS, [str(warning) for warning in loaded.warnings]


def test_every_type_that_dnspython_knows_loads():
    packages = (*dns.rdtypes.ANY.__path__, *dns.rdtypes.IN.__path__)
    known = {module.name.replace("_", "-") for module in pkgutil.iter_modules(packages)}
    assert known - {"OPT", "TKEY", "TSIG"} == set(SAMPLES)
    types = set(SAMPLES) - {"SOA"}
    records, warnings = load("".join(f"{t} {t.lower()} {SAMPLES[t]}\n" for t in types))
    assert (records, warnings) == ({record(t, 300, t, SAMPLES[t]) for t in types}, [])


def test_canonical_form_is_dnspythons():
    for rtype, data in SAMPLES.items():
        _, _, number, wire = record("@", 0, rtype, data)
        expected = dns.rdata.from_wire("IN", number, wire, 0, len(wire)).to_digestable()
        assert canonical_rdata(number, wire) == expected, rtype


@pytest.mark.parametrize(
    ("line", "owner", "ttl", "rtype", "wire"),
    [
        (r"a\.b A 192.0.2.1", r"a\.b", 300, 1, b"\xc0\0\2\1"),
        (r"a\032b\000 A 192.0.2.1", r"a\032b\000", 300, 1, b"\xc0\0\2\1"),
        (r"a PTR B\.c\032\200.", "a", 300, 12, b"\5B.c \xc8\0"),
        ('a TXT "café ☕"', "a", 300, 16, b"\x09caf\xc3\xa9 \xe2\x98\x95"),
        ('a TXT "x;y (z)" ; "comment', "a", 300, 16, b"\7x;y (z)"),
        ('a TXT "tab\there"', "a", 300, 16, b"\x08tab\there"),
        ('a TXT "one""two"', "a", 300, 16, b"\3one\3two"),
        (r'a HINFO "é" "\233"', "a", 300, 13, b"\2\xc3\xa9\1\xe9"),
        (r'a CAA 0 issue "é\233"', "a", 300, 257, b"\0\5issue\xc3\xa9\xe9"),
        (f'a TXT "{"x" * 255}"', "a", 300, 16, b"\xff" + b"x" * 255),
        ("a 1h30m A 192.0.2.1", "a", 5400, 1, b"\xc0\0\2\1"),
        ("a IN 60 A 192.0.2.1", "a", 60, 1, b"\xc0\0\2\1"),
        ("A 2147483647 in a 192.0.2.1", "a", 2**31 - 1, 1, b"\xc0\0\2\1"),
        (r"a TYPE65280 \# 2 abcd", "a", 300, 65280, b"\xab\xcd"),
        (r"a CLASS1 TYPE1 \# 4 c000 0201", "a", 300, 1, b"\xc0\0\2\1"),
        (r"a NULL \# 0", "a", 300, 10, b""),
        ("a MB Host.", "a", 300, 7, b"\4Host\0"),
        ("a MINFO X. y.", "a", 300, 14, b"\1X\0\1y\0"),
        ("$ORIGIN Sub\na NS b", "a.sub", 300, 2, b"\1b\3Sub\7example\3org\0"),
        ("$ttl 1d\na ( ; why\n\nMX\n 1 . )", "a", 86400, 15, b"\0\1\0"),
    ],
)
def test_bytes_are_kept_exactly(line, owner, ttl, rtype, wire):
    assert load(line) == ({(f"{owner}.example.org.", ttl, rtype, wire)}, [])


def test_a_blank_owner_is_the_last_one_even_after_a_new_origin():
    records, _ = load("a A 192.0.2.1\n$ORIGIN sub\n\n\tMX 1 m\n")
    assert records == {record("a", 300, "A", "192.0.2.1"), record("a", 300, "MX", "1 m.sub")}


def ttls(loaded):
    return {owner.split(".")[0]: ttl for owner, ttl, _, _ in records_of(loaded.zone)}


def test_without_a_ttl_directive_the_last_stated_ttl_holds():
    loaded = parse_zone("@ 7 SOA a b 1 2 3 4 5\na NS x\nb 9 NS x\nc NS x\n", ORIGIN)
    assert (ttls(loaded), loaded.warnings) == ({"example": 7, "a": 7, "b": 9, "c": 9}, ())


def test_without_any_ttl_the_soa_minimum_holds_with_a_warning():
    loaded = parse_zone("@ SOA a b 1 2 3 4 55\na NS x\nb 9 NS x\nc NS x\n", ORIGIN)
    assert ttls(loaded) == {"example": 55, "a": 55, "b": 9, "c": 55}
    assert [(w.line, "MINIMUM, 55" in w.cause) for w in loaded.warnings] == [(1, True)]


def test_a_stated_ttl_does_not_replace_the_directive():
    assert ttls(parse_zone(HEAD + "a 9 NS x\nb NS x\n")) == {"example": 300, "a": 9, "b": 300}


def test_duplicates_merge_by_canonical_form_and_the_first_spelling_stays():
    records, warnings = load(
        "a MX 1 mail\nA MX 1 MAIL\nb NS Ns\nb NS nS\nc CNAME X\nc CNAME x\n"
        "t TXT x\nt TXT X\nt TXT x\nd A 10.0.0.65\nd A 10.0.0.97\n"
    )
    kept = ["a MX 1 mail", "b NS Ns", "c CNAME X", "t TXT x", "t TXT X"]
    kept += ["d A 10.0.0.65", "d A 10.0.0.97"]
    assert records == {record(o, 300, t, d) for o, t, d in (k.split(" ", 2) for k in kept)}
    assert warnings == []


def test_differing_ttls_in_a_set_give_the_lowest_with_a_warning():
    records, warnings = load("a 90 NS x\na 60 NS y\na 70 MX 1 z\n")
    assert {(rtype, ttl) for _, ttl, rtype, _ in records} == {(2, 60), (15, 70)}
    assert warnings == [
        "<text>:5: TTL 90 of the NS record at a.example.org. differs from 60 on line 6; "
        "the set gets 60"
    ]


@pytest.mark.parametrize("name", ["org.", "example.net.", "anexample.org.", r"a\.example.org."])
def test_a_name_outside_the_zone_is_skipped_with_a_warning(name):
    warning = f"<text>:5: {name} is outside example.org., so it is skipped"
    assert load(f"{name} A 192.0.2.1") == (set(), [warning])


def test_warnings_are_bounded():
    _, warnings = load("$GENERATE 1-150 $.example.net. A 192.0.2.1")
    assert (len(warnings), warnings[-1]) == (101, "<text>: and 50 more warnings")


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("bücher A 192.0.2.1", "is kept as UTF-8"),
        ("a CNAME bücher", "is kept as UTF-8"),
        ("//old A 192.0.2.1", "comments start with `;`"),
        ("#old A 192.0.2.1", "comments start with `;`"),
        ("$ORIGIN example.org\na A 192.0.2.1", "it means example.org.example.org."),
    ],
)
def test_a_likely_slip_loads_with_a_warning(line, warning):
    records, warnings = load(line)
    assert len(records) == 1
    assert [warning in text for text in warnings] == [True]


def test_a_cname_may_be_signed_and_hidden_data_loads():
    body = f"a CNAME b\na RRSIG {SAMPLES['RRSIG']}\na NSEC b CNAME\n"
    records, warnings = load(body + "d DNAME e\nx.d A 192.0.2.1\nc NS n\nx.c TXT t\n")
    assert (len(records), warnings) == (7, [])


CLEAN = HEAD + 'www A 192.0.2.1\n TXT ( "café"\n "two" )\n'
DIG = """
; <<>> DiG 9.18 <<>> example.org AXFR
example.org.\t300\tIN\tSOA\tns.example.org. admin.example.org. 1 2 3 4 5
example.org.\t300\tIN\tNS\tns.example.net.
www.example.org. 300\tIN\tA\t192.0.2.1
www.example.org. 300\tIN\tTXT\t"caf\\195\\169" "two"
example.org.\t300\tIN\tSOA\tns.example.org. admin.example.org. 1 2 3 4 5
key.\t\t0\tANY\tTSIG\thmac-sha256. 1767654000 300 3 AAEC 4242 NOERROR 0
;; XFR size: 5 records (messages 1, bytes 200)
"""
SAVED = {
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "no final newline": CLEAN.rstrip().encode(),
    "latin-1 comment": b"; caf\xe9\n" + CLEAN.encode(),
    "dig": DIG.encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them_give_the_same_zone(tmp_path, form):
    (tmp_path / "saved").write_bytes(SAVED[form])
    loaded = read_zone(tmp_path / "saved")
    expected = {record("www", 300, "A", "192.0.2.1"), record("www", 300, "TXT", "café two")}
    assert (records_of(loaded.zone), loaded.warnings) == (HEAD_RECORDS | expected, ())


RELATIVE = "@ 1 SOA ns admin 1 2 3 4 5\nwww A 192.0.2.1\n"


@pytest.mark.parametrize(
    ("file", "text", "origin"),
    [
        ("db.example.org", RELATIVE, "example.org"),
        ("Example.ORG.zone", RELATIVE, "example.org"),
        ("example.org.zone.signed", RELATIVE, "example.org"),
        ("example.org", RELATIVE, "example.org"),
        ("db.2.0.192.in-addr.arpa", RELATIVE, "2.0.192.in-addr.arpa"),
        ("root.zone", RELATIVE, "."),
        ("other.net.zone", "$ORIGIN example.org.\n" + RELATIVE, "example.org"),
        ("other.net.zone", RELATIVE.replace("@", "example.org."), "example.org"),
        ("f", "example.org. 1 SOA a. b. 1 2 3 4 5\nwww A 192.0.2.1\n", "example.org"),
        ("f", "www.example.org. 1 A 192.0.2.1\nexample.org. SOA a b 1 2 3 4 5\n", "example.org"),
        ("f", "$ORIGIN .\nb.org 1 SOA a b 1 2 3 4 5\n$ORIGIN b.org.\nwww A 192.0.2.1", "b.org"),
    ],
)
def test_the_origin_comes_from_the_text_or_else_the_file_name(tmp_path, file, text, origin):
    (tmp_path / file).write_text(text)
    loaded = read_zone(tmp_path / file)
    assert (loaded.zone.origin, loaded.warnings) == (from_text(origin), ())
    assert loaded.zone.node(b"\3www" + from_text(origin))


def test_a_doubtful_file_name_is_not_trusted_silently(tmp_path):
    for file in ("test.zone", "db.192.0.2"):
        (tmp_path / file).write_text(RELATIVE)
    assert "gave the origin test.;" in read_zone(tmp_path / "test.zone").warnings[0].cause
    with pytest.raises(ZoneError, match=r":1: a relative name needs an origin; .* ORIGIN=FILE"):
        read_zone(tmp_path / "db.192.0.2")
    assert read_zone(tmp_path / "db.192.0.2", ORIGIN).zone.origin == ORIGIN


def test_include_is_relative_to_the_including_file_and_restores_origin_and_owner(tmp_path):
    (tmp_path / "my parts").mkdir()
    files = {
        "main": HEAD + 'a A 192.0.2.1\n$INCLUDE "my parts/one" sub\n TXT back\nb NS x\n',
        "my parts/one": "@ NS y\n$INCLUDE two\n$ORIGIN elsewhere.",
        "my parts/two": "c NS z\r\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    loaded = read_zone(tmp_path / "main")
    assert records_of(loaded.zone) - HEAD_RECORDS == {
        record("a", 300, "A", "192.0.2.1"),
        record("a", 300, "TXT", "back"),
        record("b", 300, "NS", "x"),
        record("sub", 300, "NS", "y.sub"),
        record("c.sub", 300, "NS", "z.sub"),
    }
    assert loaded.sources == tuple(str(tmp_path / name) for name in files)
    (tmp_path / "my parts/two").write_text("c NS changed\n")
    assert record("c.sub", 300, "NS", "changed.sub") in records_of(
        read_zone(tmp_path / "main").zone
    )


def test_generate():
    records, _ = load(
        '$GENERATE 8-12/4 h${1,3} 60 IN A 192.0.2.$\n$GENERATE 26-26 $ MX "$ m${0,0,x}"'
    )
    assert records == {
        record("h009", 60, "A", "192.0.2.8"),
        record("h013", 60, "A", "192.0.2.12"),
        record("26", 300, "MX", "26 m1a"),
    }
