"""A serial that has named two contents never starts an IXFR."""

import shutil
from dataclasses import replace

import pytest

from support.server import eventually, zone_text
from support.zones_rig import WIRE_ORIGIN, Primary, Rig, answer_lines, transfer_request


def version(serial, mark):
    return zone_text(serial=serial, records=f"www TXT {mark}")


def is_incremental(rig, serial):
    return " SOA " in answer_lines(rig.replies(transfer_request(serial)))[1]


@pytest.fixture(params=["reload", "restart", "removal", "removal while stopped"])
def rig(request, tmp_path):
    """`rig.edit` has a new file read, in one of the ways that a server can come to it."""

    def edit(serial, mark):
        load = rig.reload if request.param in ("reload", "removal") else rig.restart
        if "removal" in request.param:
            specs, rig.specs = rig.specs, []
            load()
            rig.specs = specs
        rig.file.write_text(version(serial, mark))
        return load()

    with Rig(tmp_path, version(5, "a"), allow_update=()) as rig:
        rig.edit = edit
        yield rig


def test_an_unchanged_zone_keeps_its_ixfr(rig):
    assert not rig.edit(5, "a").warnings
    rig.reload(version(6, "b"))
    assert is_incremental(rig, 5)


def test_a_serial_that_was_used_again_gets_the_whole_zone(rig):
    assert "serial 5 is not newer than 5" in rig.edit(5, "b").warnings[0]
    rig.restart()
    for serial in 6, 7:
        rig.reload(version(serial, "c"))
    rig.restart()
    assert [is_incremental(rig, serial) for serial in (5, 6)] == [False, True]


def test_so_does_each_serial_that_is_passed_again_after_going_back(rig):
    rig.reload(version(6, "b"))
    rig.edit(4, "c")
    for serial in 5, 6, 7, 8:
        rig.reload(version(serial, "d"))
        rig.restart()
    assert [is_incremental(rig, serial) for serial in (4, 5, 6, 7)] == [False] * 3 + [True]


def test_an_edit_while_transfers_were_off_counts_too(rig):
    specs, rig.specs = rig.specs, [replace(rig.specs[0], allow_transfer=())]
    rig.edit(5, "b")
    rig.specs = specs
    rig.restart()
    rig.reload(version(6, "b"))
    assert not is_incremental(rig, 5)


@pytest.mark.parametrize("fate", ["kept", "deleted", "restored from a backup"])
@pytest.mark.parametrize("end", ["stop", "crash"])
def test_the_serials_of_updates_are_in_doubt_only_if_their_journal_is_lost(tmp_path, end, fate):
    with Rig(tmp_path, version(1, "a")) as rig:
        rig.add("two")
        backup = rig.journal.read_bytes()
        rig.add("three")
        rig.add("four")
        if end == "crash":
            eventually(lambda: " 4 " in (rig.state_dir / "serials").read_text())
            rig.state_dir = shutil.copytree(rig.state_dir, tmp_path / "as it was left")
        if fate == "deleted":
            rig.journal.unlink()
        elif fate != "kept":
            rig.journal.write_bytes(backup)
        rig.restart()
        while rig.zone.serial < 6:
            rig.add(f"after{rig.zone.serial}")
        assert [is_incremental(rig, serial) for serial in (4, 5)] == [fate == "kept", True]


@pytest.mark.parametrize("how", ["retransfer", "purge"])
def test_a_secondary_passes_the_doubt_on(tmp_path, how):
    with Primary(version(5, "a")) as primary, Rig(tmp_path, primaries=(primary.remote,)) as rig:
        rig.reach(5)
        primary.offer(version(5, "b"))
        del primary.versions[0]
        if how == "purge":
            rig.service.purge(WIRE_ORIGIN, force=False)
        assert not rig.service.refresh(WIRE_ORIGIN, retransfer=how == "retransfer")
        rig.restart()
        for serial in 6, 7:
            primary.offer(version(serial, "c"))
            assert not rig.service.refresh(WIRE_ORIGIN, retransfer=False)
        assert [is_incremental(rig, serial) for serial in (5, 6)] == [False, True]


def test_a_ledger_from_a_newer_release_is_left_alone_and_trusted_for_nothing(tmp_path):
    with Rig(tmp_path, version(5, "a")) as rig:
        (ledger := rig.state_dir / "serials").write_text("hairpin serials 2\n")
        assert "from a newer Hairpin" in rig.restart().warnings[0]
        rig.reload(version(6, "b"))
        assert (is_incremental(rig, 5), ledger.read_text()) == (False, "hairpin serials 2\n")


def test_the_ledger_stays_bounded_and_survives_a_torn_line(tmp_path, monkeypatch):
    monkeypatch.setattr("hairpin.control.zones.ledger._SPARE_LINES", 6)
    with Rig(tmp_path, version(1, "a")) as rig:
        ledger = rig.state_dir / "serials"
        for serial in range(2, 30):
            ledger.write_bytes(ledger.read_bytes() + b"076578")
            rig.reload(version(serial, "a"))
        assert ledger.read_text().count("\n") < 15
        rig.journal.unlink()
        rig.file.write_text(version(29, "b"))
        assert "serial 29 is not newer than 29" in rig.restart().warnings[0]
