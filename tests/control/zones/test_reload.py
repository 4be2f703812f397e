"""Zone files: loading, reloading, and editing them behind dynamic updates."""

import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest

from hairpin.compiler.text import zonefile
from hairpin.compiler.zone.name import from_text
from hairpin.control.zones.spec import ZoneSpec
from support.server import zone_text
from support.zones_rig import ORIGIN, WIRE_ORIGIN, Rig, lines, new_update, parsed

WWW = "www A 192.0.2.80\n"


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig


def holds(rig, serial, records):
    return lines(rig.zone) == lines(parsed(zone_text(serial=serial, records=records)))


def other_zone(rig, origin="example.net."):
    file = rig.file.with_name(origin)
    file.write_text(zone_text(origin))
    return ZoneSpec(None, str(file))


def test_an_unchanged_file_is_not_read_again(rig, monkeypatch):
    before = rig.zone
    time.sleep(0.05 if rig.file.stat().st_ctime_ns % 10**9 else 2.1)
    rig.reload()
    monkeypatch.delattr(zonefile, "read_zone")
    assert rig.reload().zones == [before]


def test_a_file_saved_with_the_same_records_keeps_its_zone(rig):
    before = rig.zone
    assert rig.reload(zone_text() + "; a comment\n").zones == [before]
    assert len(rig.published) == 1


def test_a_change_in_an_included_file_is_seen_whatever_its_size_and_time(tmp_path):
    part = tmp_path / "part"
    part.write_text(WWW)
    with Rig(tmp_path, zone_text(records="$INCLUDE part")) as rig:
        for last in range(81, 90):
            time.sleep(0.03 * (last % 2))
            rig.reload()
            stat = part.stat()
            part.write_text(f"www A 192.0.2.{last}\n")
            os.utime(part, ns=(stat.st_atime_ns, stat.st_mtime_ns))
            rig.reload()
            assert holds(rig, 1, part.read_text())


@pytest.mark.parametrize("origin", [WIRE_ORIGIN, None])
def test_a_broken_or_missing_file_keeps_the_last_good_version(tmp_path, origin):
    with Rig(tmp_path, origin=origin) as rig:
        before = rig.zone
        for _ in range(2):
            report = rig.reload(zone_text(records="www A 300.0.0.1"))
            assert f"{rig.file}:6" in report.errors[0]
            assert (report.zones, rig.error) == ([before], report.errors[0])
        rig.file.unlink()
        assert rig.reload().zones == [before]
        assert not rig.reload(zone_text(serial=2)).errors
        assert (rig.zone.serial, rig.error) == (2, "")


def test_a_zone_that_never_loaded_is_unavailable_and_listed(tmp_path):
    with Rig(tmp_path, "broken (") as rig:
        assert (rig.zone.origin, rig.zone.soa) == (WIRE_ORIGIN, None)
        assert rig.error
    with Rig(tmp_path, "broken (", origin=None) as rig:
        assert rig.report.zones == []
        assert rig.error


def test_zones_come_and_go_and_leave_the_others_alone(rig):
    first = rig.zone
    rig.specs.append(other_zone(rig))
    kept, added = rig.reload().zones
    assert (kept, added.origin) == (first, from_text("example.net."))
    del rig.specs[0]
    rig.reload()
    assert rig.published[-1] == [added]


def test_reloading_one_zone_reads_adds_and_removes_no_other(rig):
    rig.specs.append(other_zone(rig))
    other = rig.reload().zones[1]
    Path(rig.specs[1].file).write_text("broken (")
    rig.specs.append(other_zone(rig, "example.com."))
    report = rig.reload(zone_text(serial=2), origin=WIRE_ORIGIN)
    assert (report.errors, report.zones[0].serial, report.zones[1:]) == ([], 2, [other])
    del rig.specs[1:]
    assert len(rig.reload(origin=WIRE_ORIGIN).zones) == 2
    assert rig.reload(origin=from_text("none.")).errors == ["no zone none. is configured"]


def test_a_zone_given_twice_is_an_error(rig):
    rig.specs.append(other_zone(rig, ORIGIN))
    assert "given twice" in rig.reload().errors[0]


def test_a_version_that_cannot_be_served_is_tried_again(rig):
    rig.add("new")
    rig.fault = MemoryError("no room")
    assert "no room" in rig.reload(zone_text(serial=9)).errors[0]
    assert rig.status.serial == 2
    rig.fault = None
    assert rig.reload().zones[0].serial == 9


def test_starting_from_an_image_needs_no_dnspython(tmp_path):
    script = """
import pathlib, sys
from hairpin.compiler.zone.rrset import RRset
from hairpin.compiler.zone.zone import Zone
from hairpin.control.transfer.service import ZoneService, wants
from hairpin.control.zones.spec import ZoneSpec
zone = Zone.from_nodes(b"\\0", {b"\\0": (RRset(6, 0, 1, (bytes(22),)),)})
with ZoneService(pathlib.Path(sys.argv[1]), print) as service:
    service.load([ZoneSpec(None, preloaded=zone)], [])
    assert service.zones == [zone]
    service.start()
    wants(bytes(17))
assert "dns" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)


def test_an_images_zone_takes_updates(tmp_path):
    zone = zonefile.parse_zone(zone_text()).zone
    with Rig(tmp_path, file=None, preloaded=zone) as rig:
        assert rig.zone is zone
        rig.add("new")
        rig.restart()
        assert holds(rig, 2, f"{WWW}new A 192.0.2.1")


@pytest.fixture(params=["running", "stopped"])
def edit(request, rig):
    """Saves the file, and has the server read it by a reload or by a start."""

    def edit(serial, records):
        rig.file.write_text(zone_text(serial=serial, records=records))
        return rig.reload() if request.param == "running" else rig.restart()

    return edit


def test_an_edit_and_updates_are_both_kept(rig, edit):
    rig.add("dynamic")
    removal = new_update()
    removal.delete("www", "A")
    rig.ask(removal)
    report = edit(2, f"{WWW}www TXT edited")
    assert not report.errors
    assert "dynamic.example.org. A" in report.warnings[0]
    assert holds(rig, 4, "dynamic A 192.0.2.1\nwww TXT edited")
    edit(50, f"{WWW}www TXT again")
    rig.restart()
    assert holds(rig, 50, "dynamic A 192.0.2.1\nwww TXT again")


@pytest.mark.parametrize(
    ("update", "records", "named"),
    [
        (("www", "A", "192.0.2.1"), "www A 192.0.2.2", "www.example.org. A"),
        (("www", "A", "192.0.2.1"), "", "www.example.org. A"),
        (("new", "A", "192.0.2.1"), f"{WWW}new CNAME www", "new.example.org. CNAME"),
        (("new", "CNAME", "www"), f"{WWW}new TXT x", "new.example.org. CNAME"),
    ],
)
def test_a_conflict_is_named_and_drops_neither_side(rig, edit, update, records, named):
    rig.add(*update)
    served = lines(rig.zone)
    assert f"both changed {named}" in edit(9, records).errors[0]
    assert named in rig.error
    assert lines(rig.zone) == served
    assert not edit(9, f"{WWW}{' '.join(update)}").errors
    assert not edit(10, records).errors
    assert holds(rig, 10, records)


def test_a_dump_of_the_zone_absorbs_the_updates(rig, edit):
    rig.add("new")
    report = edit(2, f"{WWW}new A 192.0.2.1")
    assert (report.errors, report.warnings, rig.zone.serial) == ([], [], 2)
    edit(3, WWW)
    assert holds(rig, 3, WWW)


def test_a_signed_file_is_never_altered_by_a_merge(rig, edit):
    rig.add("new")
    signature = "@ RRSIG SOA 13 2 300 20300101000000 20200101000000 1 example.org. AAAA"
    assert "the file is signed" in edit(9, WWW + signature).errors[0]
    assert not edit(9, f"{WWW}new A 192.0.2.1\n{signature}").errors


def test_updates_outlive_the_right_to_make_them_and_a_broken_file(rig):
    rig.add("new")
    rig.specs = [replace(rig.specs[0], allow_update=(), allow_transfer=())]
    rig.reload(zone_text(serial=9))
    rig.file.write_text("broken (")
    assert rig.restart().errors
    assert holds(rig, 9, f"{WWW}new A 192.0.2.1")
