"""The C fast path gives what dnspython gives."""

import base64
import re
import subprocess
import sys
import time
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hairpin.compiler.text.zonefile import parse_zone, read_zone
from support.shared import REPO
from support.zone_text import (
    HEAD,
    SAMPLES,
    dnspython_records,
    outcome,
    records_of,
    without_fast_path,
)


def fields(*parts):
    words = [st.just(part) if isinstance(part, str) else part for part in parts]
    gaps = st.sampled_from([" ", "\t", "  ", " ( ) ", "( ; note\n )"])
    return st.builds(str.join, gaps, st.tuples(*words))


def number(bits):
    return st.integers(0, 2**bits - 1).map(str)


def split_up(text):
    return st.integers(1, 40).map(lambda n: " ".join(re.findall(f".{{1,{n}}}", text)))


def hexes(size):
    return st.binary(min_size=size, max_size=size).map(bytes.hex).flatmap(split_up)


label = st.text("abzABZ09-_*[`~", min_size=1, max_size=20)
relative = st.lists(label, min_size=1, max_size=4).map(".".join)
name = relative | relative.map("{}.".format) | st.sampled_from(["@", "."])
ttl = number(31) | st.from_regex(r"([0-9]{1,3}[smhdwSMHDW]){1,3}", fullmatch=True)
byte = st.sampled_from([*"aZ ;()@$", r"\"", r"\\", r"\a"]) | number(8).map(r"\{:0>3}".format)
string = st.lists(byte, max_size=30).map("".join).map('"{}"'.format) | label
blob = st.binary(min_size=1, max_size=70).map(lambda b: base64.b64encode(b).decode())
blob = blob.flatmap(split_up)
date = st.integers(0, 2**32 - 1).map(lambda t: time.strftime("%Y%m%d%H%M%S", time.gmtime(t)))
date |= number(32)
types = "A NS CNAME SOA PTR HINFO MX TXT AAAA SRV NAPTR DNAME DS SSHFP RRSIG NSEC DNSKEY NSEC3"
types += " NSEC3PARAM TLSA CDS CDNSKEY ZONEMD SVCB HTTPS SPF CAA"
rtype = st.sampled_from(types.split() + types.lower().split())
bitmap = st.lists(rtype, max_size=8).map(" ".join)
salt = st.binary(max_size=8).map(lambda b: b.hex().upper() or "-")
digest = st.binary(min_size=20, max_size=20).map(lambda b: base64.b32hexencode(b).decode())
u8, u16 = number(8), number(16)
data = st.one_of(
    fields("A", st.ip_addresses(v=4).map(str)),
    fields("aaaa", st.ip_addresses(v=6).flatmap(lambda a: st.sampled_from([str(a), a.exploded]))),
    fields(st.sampled_from(["NS", "CNAME", "ptr", "DName"]), name),
    fields("MX", u16, name),
    fields("SRV", u16, u16, u16, name),
    fields(st.sampled_from(["TXT", "SPF"]), string, st.lists(string, max_size=3).map(" ".join)),
    fields("CAA", u8, st.sampled_from(["issue", "Iodef", "x9"]), string),
    fields("DS", u16, u8, fields("1", hexes(20)) | fields("2", hexes(32)) | fields("4", hexes(48))),
    fields("SSHFP", u8, fields("1", hexes(20)) | fields("2", hexes(32))),
    fields("TLSA", u8, u8, fields("1", hexes(32)) | fields("2", hexes(64))),
    fields("DNSKEY", u16, u8, u8, blob),
    fields("RRSIG", rtype, u8, u8, ttl, date, date, u16, name, blob),
    fields("NSEC", name, bitmap),
    fields("NSEC3", u8, u8, u16, salt, digest, bitmap),
    fields("NSEC3PARAM", u8, u8, u16, salt),
)
line = fields(relative, st.just("") | ttl | fields(ttl, "IN") | fields("in", ttl), data)


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(fields("SOA", name, name, number(32), ttl, ttl, ttl, ttl), ttl, st.lists(line, max_size=8))
def test_c_alone_reads_ordinary_lines_as_dnspython_does(soa, default_ttl, lines):
    body = "".join(f"n{number}.{line}\n" for number, line in enumerate(lines))
    text = f"$ORIGIN Example.ORG.\n$TTL {default_ttl}\n@ {soa}\n{body}"
    with mock.patch("hairpin.compiler.text.reader.read_entry", side_effect=AssertionError):
        zone = parse_zone(text).zone
    assert records_of(zone) == dnspython_records(text)


def test_c_alone_reads_every_type_but_wks():
    types = set(SAMPLES) - {"SOA", "WKS"}
    text = HEAD + "".join(f"{rtype} {rtype} {SAMPLES[rtype]}\n" for rtype in types)
    text += 'a\\.b\\032 CLASS1 TYPE15 \\# 3 0001 00\n TYPE999 \\# 0\n TXT "café"\n$ORIGIN sub\n'
    with mock.patch("hairpin.compiler.text.reader.read_entry", side_effect=AssertionError):
        zone = parse_zone(text).zone
    assert records_of(zone) == dnspython_records(text)


def test_a_small_file_and_its_includes_take_one_call(tmp_path):
    (tmp_path / "main").write_bytes(f"\ufeff{HEAD}$INCLUDE part a\r\nb 9 NS x\r\n 8 NS y".encode())
    (tmp_path / "part").write_text('@ URI 1 1 ""')
    with mock.patch("hairpin.compiler.text.zonefile.Reader", side_effect=AssertionError):
        quick = outcome(tmp_path / "main")
    assert [warning.place for warning in quick[1]] == [f"{tmp_path}/main:6", f"{tmp_path}/part:1"]
    with without_fast_path():
        assert quick == outcome(tmp_path / "main")


@pytest.mark.parametrize("stage", ["reading", "generating", "packing"])
def test_an_exception_from_progress_ends_a_long_read(tmp_path, stage):
    lines = "".join(f"h{number} A 192.0.2.1\n" for number in range(150_000))
    (tmp_path / "part").write_text(
        "$GENERATE 1-150000 h$ A 192.0.2.1" if stage[0] == "g" else lines
    )
    (tmp_path / "main").write_text(HEAD + "$INCLUDE part\n")
    finished = []

    def progress(done, total):
        finished.append(done == total > 1000)
        if sum(finished) > 2 if stage == "packing" else 1000 < done < total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        read_zone(tmp_path / "main", progress=progress)


def test_a_plain_zone_is_read_without_importing_dnspython(tmp_path):
    path = tmp_path / "example.org.zone"
    path.write_text("$TTL 1h\n@ SOA ns admin ( 1 2h 15m 2w 5m )\n NS ns\nns A 192.0.2.1\n")
    program = (
        "import sys; from hairpin.compiler.text.zonefile import read_zone\n"
        "print(read_zone(sys.argv[1]).zone.serial, 'dns' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, path]) == b"1 False\n"


def test_a_slice_of_the_fuzzer():
    command = [sys.executable, REPO / "scripts/fuzz_zones.py", "--cases", "1200", "--seed", "1"]
    files, loaded, records = map(int, re.findall(rb"\d+", subprocess.check_output(command)))
    assert 200 < loaded < files == 1200
    assert records > files
