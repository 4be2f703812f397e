"""Every error is listed once, with its file, line and cause."""

import pytest

from hairpin.compiler.text.zonefile import ZoneError, parse_zone, read_zone
from support.zone_text import HEAD, ORIGIN

BAD_LINES = {
    "a A 192.0.2": "expected one IPv4 address",
    "a A 192.0.2.01": "expected one IPv4 address, with no leading zeros",
    " www 60 A 192.0.2.1": "an owner or a directive must not have a space before it",
    "\t$TTL 60": "an owner or a directive must not have a space before it",
    "a AAAA 192.0.2.1": "expected one IPv6 address",
    f'a HINFO x "{"é" * 128}"': "a string is over 255 bytes",
    'a TXT "open': "a quoted string does not end",
    "a TXT x )": "`)` has no `(`",
    "a TXT ( x\n  y\n  z": "`(` is never closed",
    "a TXT x \\": "a backslash ends the line",
    "a TXT": "has no data",
    " [AGE:1]": "has no type",
    "a 60 IN": "has no type",
    "a MX mail": "bad MX data `mail`",
    "a MX 1 mail extra": "too many fields",
    "a FOO x": "`FOO` is not a record type",
    "a CH TXT x": "only IN",
    "a 1x A 192.0.2.1": "`1x` is not a TTL",
    "a 4294967296 A 192.0.2.1": "over the limit of 2147483647",
    r"a TYPE65280 \# 3 abcd": "bad TYPE65280 data",
    r"a NS \# 2 c000": "bad NS data",
    r"a MB \# 1 05": "bad MB data",
    r"a OPT \# 0": "belongs in messages",
    "a TXT " + f"{'x' * 255} " * 256: "over the limit of 65,535 bytes",
    "a..b A 192.0.2.1\n$GENERATE 1-2 $ HINFO a b\n  CNAME x": "an empty label",
    f"{'x' * 64} A 192.0.2.1": "a label over 63 bytes",
    f"{'x.' * 121}y A 192.0.2.1": "more than 255 bytes",
    "a\u00a0A 192.0.2.1": "U+00A0 (no-break space)",
    "\ufeffa A 192.0.2.1": "U+FEFF",
    "a TXT \u201cv=spf1 -all\u201d": "U+201C (left double quotation mark)",
    'a MX "\x1b[2J"': '`"\\x1b[2J"`',
    "# a note": "comments start with `;`",
    "$TTL soon": "`soon` is not a TTL",
    "$ORIGIN": "$ORIGIN takes one value",
    "$FOO 1": "`$FOO` is not $ORIGIN",
    "$INCLUDE x": "only in a zone that is read from a file",
    "$GENERATE 5-1 $ NS x": "not a rising range",
    "$GENERATE 1-5 ${0,0,q} NS x": "not a modifier",
    "a HTTPS 1 . mandatory=port": "declared mandatory but not present",
    "a A6 64 ::1": "expected a prefix length",
    "$GENERATE 250-300 g$ A 192.0.2.$": "bad A data `192.0.2.256`",
    "@ SOA ns admin 2 2 3 4 5": "SOA at example.org. conflicts with the SOA record on line 3",
    "sub SOA ns admin 1 2 3 4 5": "is not at the top of the zone",
    "$GENERATE 1-65536 big TXT $": "more than the limit of 65,535 in one set",
}


def errors(text, origin=None):
    with pytest.raises(ZoneError) as caught:
        parse_zone(text, origin)
    return [str(problem) for problem in caught.value.problems]


@pytest.mark.parametrize("line", BAD_LINES, ids=lambda line: ascii(line[:30]))
def test_one_fault_gives_one_error(line):
    (error,) = errors(f"{HEAD}{line}\nnext A 192.0.2.1\n")
    assert error.startswith("<text>:5: ")
    assert BAD_LINES[line] in error


def test_all_the_errors_of_a_file_are_listed_in_order():
    text, lines = HEAD, []
    for line in BAD_LINES:
        text += "good TXT ( one\n two )\n"
        lines.append(text.count("\n") + 1)
        text += line + "\n"
    assert [int(error.split(":")[1]) for error in errors(text)] == lines


def test_a_cname_beside_other_data_names_both_lines():
    assert errors(HEAD + "www A 192.0.2.1\nwww CNAME a\nb CNAME c\nb CNAME d\n") == [
        "<text>:6: CNAME at www.example.org. conflicts with the A record on line 5",
        "<text>:8: CNAME at b.example.org. conflicts with the CNAME record on line 7",
    ]


@pytest.mark.parametrize("text", ["", "; nothing\n", "a 60 A 192.0.2.1\n"])
def test_a_zone_needs_a_soa(text):
    assert errors(text, ORIGIN) == ["<text>:1: the zone has no SOA record"]


def test_a_broken_soa_is_not_also_missing():
    (error,) = errors("@ SOA ns admin 1 2 3\na A 192.0.2.1\n", ORIGIN)
    assert error.startswith("<text>:1: bad SOA data")


def test_the_soa_must_be_at_the_given_origin():
    assert errors(HEAD, b"\3net\0") == [
        "<text>:3: the SOA is at example.org., but the zone was given as net."
    ]


def test_the_first_record_has_no_owner_to_inherit():
    (error,) = errors(f" 1 A 192.0.2.1\n{HEAD}", ORIGIN)
    assert error.startswith("<text>:1: ")
    assert "no owner comes" in error


def test_errors_in_and_around_included_files(tmp_path):
    main, part = tmp_path / "main", tmp_path / "part"
    main.write_text(HEAD + "a A 192.0.2.1\n$INCLUDE part\n$INCLUDE absent\nb A x\n")
    part.write_bytes(b'a CNAME b\n$INCLUDE main\nt TXT "caf\xe9"\n')
    with pytest.raises(ZoneError) as caught:
        read_zone(main)
    assert str(caught.value).splitlines() == [
        f"{main}:7: no file {tmp_path}/absent; $INCLUDE is relative to the including file",
        f"{main}:8: bad A data `x`: expected one IPv4 address",
        f"{part}:1: CNAME at a.example.org. conflicts with the A record on line 5 of {main}",
        f"{part}:2: $INCLUDE of {main} makes a cycle",
        f"{part}:3: byte 0xe9 is not UTF-8; save the file as UTF-8, or write the byte as \\233",
    ]


def test_lines_are_counted_through_a_file_of_many_blocks(tmp_path):
    body = "".join(f"h{n} TXT ( {'x' * 40} ; note\r\n y )\r\n" for n in range(50_000))
    (tmp_path / "f").write_text(HEAD + body + "last A x")
    with pytest.raises(ZoneError) as caught:
        read_zone(tmp_path / "f")
    assert [problem.line for problem in caught.value.problems] == [100_005]
