"""Input past a limit is refused by name, within a cap on memory and processor time."""

import subprocess
import sys

import pytest

from hairpin.compiler.text import limits as zonelimits
from hairpin.compiler.text.zonefile import ZoneError, parse_zone, read_zone
from support.zone_text import HEAD

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (256 << 20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from hairpin.compiler.text.zonefile import ZoneError, read_zone
try:
    read_zone(sys.argv[1])
except ZoneError as error:
    print(error.problems[-1])
"""


def refusal(path):
    command = [sys.executable, "-c", CAPPED, path]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("$GENERATE 0-4294967295 h$ A 192.0.2.1", ":5: $GENERATE makes more than the limit of 4,"),
        ("$GENERATE 1-4000000 h$ TXT" + " ${0,250}" * 200, ":5: the zone's text is over the limit"),
        ("$GENERATE 1-100000 one TXT $", ":5: the TXT records at one.example.org. are more"),
        ("a TXT " + "x" * (3 << 20), ":5: the line is longer than the limit of 512 KiB"),
        ("a TXT (\n" + " x\n" * 200_000, ":5: the entry is longer than the limit of 512 KiB"),
        ("a TXT (\n" + ' "xxxxxxxx"\n' * 60_000 + ")", ":5: the entry is longer than the limit"),
        ("a TXT (\n" * 50_000, "stopped after 10,000 errors"),
        ("$GENERATE 1-300000 h$ TXT" + f" {'x' * 250}" * 8, ": out of memory after"),
    ],
    ids=["count", "expansion", "set", "line", "entry", "strings", "errors", "memory"],
)
def test_too_much_in_one_file(tmp_path, body, cause):
    (tmp_path / "f").write_text(HEAD + body)
    assert cause in refusal(tmp_path / "f")


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "f", "wb") as file:
        file.truncate(zonelimits.TEXT_BYTES + 1)
    assert "over the limit of 8 GiB" in refusal(tmp_path / "f")


def test_an_endless_file_is_refused():
    assert "holds a zero byte" in refusal("/dev/zero")


def nest(folder, depth, width):
    (folder / "0").write_text(HEAD + "$INCLUDE 1\n" * width)
    for level in range(1, depth):
        (folder / str(level)).write_text(f"$INCLUDE {level + 1}\n" * width)
    (folder / str(depth)).write_text("a A 192.0.2.1\n")
    return folder / "0"


def test_include_depth(tmp_path):
    assert len(read_zone(nest(tmp_path, 16, 1)).sources) == 17
    assert "16:1: $INCLUDE is nested past the limit of 16" in refusal(nest(tmp_path, 17, 1))


def test_includes_that_multiply(tmp_path):
    assert "more than the limit of 10,000 times" in refusal(nest(tmp_path, 10, 10))


def test_records_are_counted_exactly(monkeypatch):
    monkeypatch.setattr(zonelimits, "RECORDS", 1002)
    text = HEAD + "$GENERATE 1-1000 h$ A 192.0.2.1\n"
    assert parse_zone(text).zone.names.rows == 1001
    with pytest.raises(ZoneError, match=":6: the zone has more than the limit of 1,002 records"):
        parse_zone(text + "a A 192.0.2.1\n")


def test_data_is_counted(monkeypatch):
    monkeypatch.setattr(zonelimits, "DATA_BYTES", 1 << 20)
    with pytest.raises(ZoneError, match=":5: the zone's data is over the limit"):
        parse_zone(HEAD + "$GENERATE 1-50000 h$ A 192.0.2.1\n")


def test_generate_is_counted_over_the_whole_zone(monkeypatch):
    monkeypatch.setattr(zonelimits, "GENERATED", 150)
    with pytest.raises(ZoneError, match=r":6: \$GENERATE makes more"):
        parse_zone(HEAD + "$GENERATE 1-100 h$ A 192.0.2.1\n" * 2)


def test_a_set_that_fits_no_message_loads_with_a_warning():
    # Header 12, question 15 + 4, OPT 11, and 12 before the data.
    size = 65_535 - 12 - 19 - 11 - 12
    assert parse_zone(f"{HEAD}a NULL \\# {size} {'00' * size}").warnings == ()
    for body in (f"a NULL \\# {size + 1} {'00' * (size + 1)}", "$GENERATE 1-65535 a TXT $"):
        zone, (warning,), _ = parse_zone(HEAD + body)
        assert (zone.names.rows, "do not fit" in warning.cause) == (2, True)
