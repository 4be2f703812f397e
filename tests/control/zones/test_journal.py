"""What is acknowledged stays, whatever happens to the disk."""

import os
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import dns.rcode
import pytest

from hairpin.compiler.text.zonefile import parse_zone
from hairpin.compiler.zone.name import from_text
from hairpin.control.zones import journal, state
from hairpin.control.zones.change import Draft, difference
from hairpin.control.zones.journal import Journal
from support.server import eventually, zone_text
from support.shared import needs_root
from support.zones_rig import (
    WIRE_ORIGIN,
    Primary,
    Rig,
    addition,
    answer_lines,
    lines,
    numbered,
    parsed,
    reason,
    transfer_request,
)


@pytest.fixture
def rig(tmp_path):
    """After three updates. `ends` holds the journal's size after each."""
    with Rig(tmp_path) as rig:
        rig.ends = []
        for name in "abc":
            rig.add(name)
            rig.ends.append(rig.journal.stat().st_size)
        yield rig


def test_an_update_is_synced_before_it_is_served_or_acknowledged(rig, monkeypatch):
    synced, sync = [], os.fdatasync

    def spy(descriptor):
        sync(descriptor)
        synced.append((b"\3new" in rig.journal.read_bytes(), rig.zone.serial))

    monkeypatch.setattr(os, "fdatasync", spy)
    rig.add("new")
    assert synced == [(True, 4)]


def test_a_journal_torn_anywhere_keeps_every_whole_update(rig):
    whole = rig.journal.read_bytes()
    for size in range(rig.ends[0], rig.ends[2]):
        rig.journal.write_bytes(whole[:size])
        copy = Journal(str(rig.journal.parent), WIRE_ORIGIN, primary=True)
        assert copy.read().zone.serial == (2 if size < rig.ends[1] else 3)
        assert ("is torn" in (copy.problem or "")) == (size not in rig.ends)


@pytest.mark.parametrize("filler", [b"", bytes(4096)])
def test_a_torn_journal_is_reported_and_then_mended(rig, filler):
    rig.journal.write_bytes(rig.journal.read_bytes()[:-5] + filler)
    report = rig.restart()
    assert "is torn" in report.warnings[0]
    assert "ends at serial 3" in rig.error
    rig.add("d")
    report = rig.restart()
    assert (report.errors, report.warnings, rig.error, rig.zone.serial) == ([], [], "", 4)


def test_damage_before_the_end_freezes_the_zone_and_keeps_the_file(rig):
    data = bytearray(rig.journal.read_bytes())
    data[rig.ends[0] + 40] ^= 1
    rig.journal.write_bytes(data)
    assert f"damaged at byte {rig.ends[0]}" in rig.restart().errors[0]
    assert rig.zone.serial == 2
    assert rig.ask(addition("d")).rcode() == dns.rcode.SERVFAIL
    assert rig.reload(zone_text(serial=9)).errors
    assert (rig.journal.read_bytes(), rig.zone.serial) == (data, 2)
    rig.journal.rename(rig.journal.with_suffix(".kept"))
    assert not rig.reload().errors
    rig.add("d")
    assert not rig.restart().errors
    assert {line[0] for line in lines(rig.zone) if "192.0.2.1" in line} == {"a", "d"}


def test_a_newer_format_is_refused_and_left_alone(rig):
    data = bytearray(rig.journal.read_bytes())
    data[8] = 3
    rig.journal.write_bytes(data)
    assert "has format 3, and this Hairpin reads formats 1 to 2" in rig.restart().errors[0]
    assert rig.ask(addition("d")).rcode() == dns.rcode.SERVFAIL
    assert rig.journal.read_bytes() == data


def test_a_journal_deleted_under_the_server_is_written_again(rig):
    rig.journal.unlink()
    rig.add("d")
    rig.restart()
    assert rig.zone.serial == 5


def test_the_journal_stays_bounded(rig, monkeypatch):
    monkeypatch.setattr(journal, "MIN_STEP_BYTES", 2000)
    monkeypatch.setattr(state, "MAX_HISTORY_CHANGES", 5)
    for number in range(150):
        rig.add("same", "CNAME", f"target{number}")
    eventually(lambda: rig.journal.stat().st_size < 6000)
    served = lines(rig.zone)
    assert not rig.restart().warnings
    assert lines(rig.zone) == served
    assert "a.example.org. A" in rig.reload(zone_text(serial=500)).warnings[0]


def test_steps_made_during_a_compaction_are_kept(tmp_path):
    zone = parse_zone(zone_text()).zone
    disk, now = Journal(str(tmp_path), WIRE_ORIGIN, primary=True), state.State(zone, zone, (), 0)
    for serial in range(2, 8):
        if serial == 4:
            compact = disk.compaction(now)
        if serial == 6:
            compact(threading.Lock())
        draft = Draft(now.zone)
        draft.set_serial(serial)
        change = difference(now.zone, draft.finish())
        disk.append(now, 0, change)
        now = now.after(draft.finish(), change)
    read = Journal(str(tmp_path), WIRE_ORIGIN, primary=True).read()
    assert (read.zone.serial, read.filed.serial) == (7, 1)
    assert [change.new_serial for change in read.history] == [2, 3, 4, 5, 6, 7]


def test_every_zone_has_a_file_name_of_its_own(tmp_path):
    long = ".".join(["\\255" * 60] * 3)
    names = [
        ".",
        "\\@",
        "a.b",
        "a\\.b",
        "a%2Eb",
        "0/25.2.0.192",
        "\\.\\.",
        f"{long}.a",
        f"{long}.b",
    ]
    paths = {Path(Journal(str(tmp_path), from_text(name), True).path) for name in names}
    assert len(paths) == len(names)
    for path in paths:
        assert path.parent == tmp_path
        path.touch()


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", folder], check=True)
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder):
    with suppress(OSError), (folder / "ballast").open("wb", buffering=0) as file:
        for _ in range(1000):
            file.write(bytes(4096))
    return folder / "ballast"


@needs_root
def test_a_full_disk_fails_updates_and_reloads_and_loses_nothing(tmp_path, small_disk):
    with Rig(tmp_path, state_dir=small_disk) as rig:
        rig.add("before")
        ballast = fill(small_disk)
        reply = rig.ask(addition("large", "TXT", " ".join(["x" * 250] * 40)))
        assert reply.rcode() == dns.rcode.SERVFAIL
        assert "No space left on device" in reason(reply)
        assert "No space left on device" in rig.error
        assert "No space left on device" in rig.reload(zone_text(serial=9)).errors[0]
        assert rig.zone.serial == 2
        rig.restart()
        assert rig.zone.serial == 2
        ballast.unlink()
        assert not rig.reload().errors
        rig.add("after")
        assert (rig.zone.serial, rig.error) == (10, "")
        assert [path.name for path in rig.journal.parent.iterdir()] == [rig.journal.name]


@needs_root
def test_a_secondary_stays_current_from_memory_on_a_full_disk(tmp_path, small_disk):
    with (
        Primary(per_message=500) as primary,
        Rig(tmp_path, state_dir=small_disk, primaries=(primary.remote,)) as rig,
    ):
        rig.reach(1)
        ballast = fill(small_disk)
        for serial in 2, 3:
            primary.offer(zone_text(serial=serial, records=numbered(100 * serial)))
            rig.service.refresh(WIRE_ORIGIN, retransfer=False)
            assert lines(rig.zone) == lines(primary.versions[-1])
            assert "not stored" in rig.error
            assert "No space left on device" in rig.error
        ballast.unlink()
        rig.service.refresh(WIRE_ORIGIN, retransfer=False)
        assert not rig.error
        assert lines(rig.restart().zones[0]) == lines(primary.versions[-1])


def test_a_journal_of_format_1_opens_whole_and_is_rewritten_by_the_next_change(tmp_path):
    """Its snapshot has edits, a deletion among them, and one step follows."""
    link = "0p9mhaveqvm6t7vbl5lop2u3t2rp3tom"
    kept = f"m MX 1 Mail\n{link} NSEC3 1 0 0 ab {link} A"
    path = tmp_path / "state/zones/example.org.primary"
    path.parent.mkdir(parents=True)
    path.write_bytes(old := Path(__file__).with_name("format-1.journal").read_bytes())
    assert old[8] == 1
    with Rig(tmp_path, zone_text(records=f"gone TXT x\n{kept}")) as rig:
        kept += "\nfirst A 192.0.2.1\nlater CNAME m"
        assert lines(rig.zone) == lines(parsed(zone_text(serial=4, records=kept)))
        rig.add("new")
        assert path.read_bytes()[8] == 2
        rig.restart()
        assert lines(rig.zone) == lines(
            parsed(zone_text(serial=5, records=f"{kept}\nnew A 192.0.2.1"))
        )
        steps = answer_lines(rig.replies(transfer_request(1)))
        assert sum(" SOA " in line for line in steps) == 2 + 2 * 4
