"""An acknowledged update is never undone by a stale copy, nor served for another owner."""

from dataclasses import replace

import pytest

from hairpin.control.zones import state
from support.server import eventually, zone_text
from support.zones_rig import Primary, Rig, lines, new_update, parsed

WWW, NEW = "www A 192.0.2.80\n", "new A 192.0.2.1\n"


@pytest.fixture(params=["running", "stopped"])
def rig(request, tmp_path):
    def edit(serial, records):
        rig.file.write_text(zone_text(serial=serial, records=records))
        return load()

    with Rig(tmp_path) as rig:
        rig.load = load = rig.reload if request.param == "running" else rig.restart
        rig.edit = edit
        yield rig


def remove(rig, name):
    message = new_update()
    message.delete(name)
    assert not rig.ask(message).rcode()


def holds(rig, records):
    expected = parsed(zone_text(serial=rig.zone.serial, records=records))
    return lines(rig.zone) == lines(expected)


@pytest.mark.parametrize("serial", [1, 2, 3, 100])
@pytest.mark.parametrize("edit", ["", "other TXT edited\n"])
def test_a_copy_with_any_serial_keeps_its_edits_and_undoes_no_deletion(rig, serial, edit):
    rig.add("new")
    remove(rig, "new")
    report = rig.edit(serial, WWW + NEW + edit)
    assert (report.errors, bool(report.warnings)) == ([], True)
    assert holds(rig, WWW + edit)
    rig.restart()
    assert holds(rig, WWW + edit)


def test_a_copy_undoes_no_addition(rig):
    remove(rig, "www")
    rig.add("www", "A", "192.0.2.80")
    assert not rig.edit(9, "other TXT edited").errors
    assert holds(rig, WWW + "other TXT edited")


def test_a_copy_of_a_set_that_updates_went_on_changing_is_no_conflict(rig):
    rig.add("new")
    rig.add("new", "A", "192.0.2.2")
    assert not rig.edit(9, WWW + NEW).errors
    assert holds(rig, WWW + NEW + "new A 192.0.2.2")


def test_an_edit_of_the_very_set_that_is_stale_is_a_conflict(rig):
    rig.add("new")
    remove(rig, "new")
    assert "both changed new.example.org. A" in rig.edit(9, f"{WWW}{NEW}new A 192.0.2.2").errors[0]
    assert not rig.edit(9, f"{WWW}new A 192.0.2.2").errors
    assert holds(rig, f"{WWW}new A 192.0.2.2")


@pytest.mark.parametrize("between", [1, 2, 100])
def test_a_copy_from_before_the_last_reload_undoes_nothing(rig, between):
    rig.add("new")
    remove(rig, "new")
    rig.edit(between, WWW + "other TXT edited")
    assert "give it a serial above" in rig.edit(2, WWW + NEW).errors[0]
    assert holds(rig, WWW + "other TXT edited")


def test_a_file_older_than_one_that_took_the_updates_in_is_refused(rig):
    rig.add("new")
    rig.add("new", "TXT", "x")
    rig.edit(3, f"{WWW}{NEW}new TXT x")
    assert "serial 2 is older than 3" in rig.edit(2, WWW + "other TXT edited").errors[0]
    assert holds(rig, f"{WWW}{NEW}new TXT x")


def test_a_copy_from_beyond_the_history_is_refused(rig, monkeypatch):
    monkeypatch.setattr(state, "MAX_HISTORY_CHANGES", 2)
    rig.add("new")
    remove(rig, "new")
    for name in "abc":
        rig.add(name)
    assert "too long ago" in rig.edit(2, WWW + NEW).errors[0]
    assert not rig.edit(7, WWW + NEW).errors


def test_edits_may_go_to_and_fro_while_the_files_serial_lags(rig):
    for name in "abcde":
        rig.add(name, "TXT", "x")
    updates = "".join(f"{name} TXT x\n" for name in "abcde")
    for serial, records in enumerate([WWW + NEW, WWW, WWW + NEW, WWW], 2):
        assert not rig.edit(serial, records).errors
        assert holds(rig, records + updates)


def leave(rig):
    specs, rig.specs = rig.specs, []
    rig.load()
    rig.specs = specs


def test_a_zone_that_returns_with_the_same_file_has_its_updates(rig):
    rig.add("new")
    leave(rig)
    assert not rig.load().warnings
    assert not rig.edit(9, WWW + "other TXT edited").errors
    assert holds(rig, WWW + NEW + "other TXT edited")


@pytest.mark.parametrize("broken_at_first", [False, True])
def test_a_zone_that_returns_with_other_records_has_them_only_when_asked(rig, broken_at_first):
    rig.add("new")
    leave(rig)
    if broken_at_first:
        assert rig.edit(1, "broken (").zones[0].serial is None
    assert "is back with another file" in rig.edit(1, "www TXT other").warnings[0]
    rig.restart()
    assert holds(rig, "www TXT other")
    (kept,) = (rig.state_dir / "zones").glob("*former*")
    kept.rename(kept.with_name("example.org.primary"))
    rig.restart()
    assert holds(rig, NEW + "www TXT other")


def test_the_same_template_in_another_file_is_another_zone(tmp_path):
    with Rig(tmp_path) as rig:
        rig.add("new")
        rig.load = rig.reload
        leave(rig)
        rig.specs = [replace(rig.specs[0], file=str(rig.file.rename(tmp_path / "other")))]
        rig.restart()
        assert holds(rig, WWW)


def test_a_broken_file_without_an_origin_does_not_count_as_a_removal(tmp_path):
    with Rig(tmp_path, origin=None) as rig:
        rig.add("new")
        rig.file.write_text("broken (")
        rig.restart()
        rig.reload(zone_text(serial=9, records="www TXT edited"))
        assert holds(rig, NEW + "www TXT edited")


def test_a_secondary_zone_that_returns_with_other_primaries_starts_afresh(tmp_path):
    with (
        Primary(zone_text(serial=50)) as former,
        Primary(zone_text(records="www TXT other")) as present,
        Rig(tmp_path, primaries=(former.remote,)) as rig,
    ):
        rig.reach(50)
        rig.load = rig.reload
        leave(rig)
        assert rig.reload().zones[0].serial == 50
        leave(rig)
        rig.specs = [replace(rig.specs[0], primaries=(present.remote,))]
        assert rig.reload().zones[0].serial != 50
        eventually(lambda: rig.zone.serial == 1)
