"""No zone waits for another."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import dns.message
import dns.rcode
import dns.update
import pytest

from hairpin.compiler.text import zonefile
from hairpin.compiler.zone.name import from_text
from hairpin.control.zones.spec import ZoneSpec
from support.server import eventually, zone_text
from support.zones_rig import LOCAL, WIRE_ORIGIN, Rig, addition, lines, numbered

SLOW = from_text("slow.test.")


@pytest.fixture
def rig(tmp_path):
    """With a second zone, whose every new version waits in `stuck` to be served."""
    rig, slow = Rig(tmp_path), tmp_path / "slow"
    slow.write_text(zone_text("slow.test."))
    rig.specs.append(ZoneSpec(SLOW, str(slow)))
    rig.slow, rig.stuck, submit = slow, [], rig.submit

    def stall(changes, progress=None):
        if SLOW not in changes:
            return submit(changes)
        rig.stuck.append(Future())
        return rig.stuck[-1]

    rig.submit = stall
    with ThreadPoolExecutor(2) as rig.pool, rig:
        try:
            yield rig
        finally:
            for future in rig.stuck:
                future.cancel()


@pytest.mark.parametrize("records", ["", numbered(5000)], ids=["small", "large"])
def test_a_zone_changes_while_another_is_being_compiled(rig, records):
    rig.slow.write_text(zone_text("slow.test.", 2, records))
    reloading = rig.pool.submit(rig.reload, zone_text(serial=5))
    eventually(lambda: rig.stuck and rig.zone.serial == 5)
    rig.add("new")
    assert not rig.reload(zone_text(serial=9), WIRE_ORIGIN).errors
    assert [zone.serial for zone in rig.service.status()] == [9, 1]
    rig.stuck[0].set_result(None)
    assert not reloading.result().errors
    assert [zone.serial for zone in rig.service.status()] == [9, 2]


def test_a_reload_that_began_earlier_does_not_undo_a_later_one(rig, monkeypatch):
    reading, go_on, read_zone = threading.Event(), threading.Event(), zonefile.read_zone

    def read_slowly(file, *arguments, **options):
        if file == str(rig.slow):
            reading.set()
            go_on.wait(60)
        return read_zone(file, *arguments, **options)

    monkeypatch.setattr(zonefile, "read_zone", read_slowly)
    rig.slow.write_text(zone_text("slow.test.") + "; saved again\n")
    earlier = rig.pool.submit(rig.reload, zone_text(serial=2))
    assert reading.wait(60)
    rig.specs = [replace(rig.specs[0], allow_update=()), rig.specs[1]]
    assert not rig.reload(zone_text(serial=3), WIRE_ORIGIN).errors
    go_on.set()
    assert not earlier.result().errors
    assert (rig.zone.serial, rig.ask(addition("new")).rcode()) == (3, dns.rcode.REFUSED)


def test_a_failure_to_serve_one_zone_undoes_no_other(rig):
    rig.slow.write_text(zone_text("slow.test.", 2))
    reloading = rig.pool.submit(rig.reload, zone_text(serial=5))
    eventually(lambda: rig.stuck)[0].set_exception(OSError("no room"))
    assert "no room" in reloading.result().errors[0]
    assert [zone.serial for zone in rig.service.status()] == [5, 1]


def test_closing_waits_for_no_change_and_loses_no_acknowledged_one(rig):
    rig.add("kept")
    before = lines(rig.zone)
    rig.specs[1] = replace(rig.specs[1], allow_update=LOCAL)
    rig.reload()
    update = dns.update.UpdateMessage("slow.test.")
    update.add("new", 60, "A", "192.0.2.1")
    updates = [rig.pool.submit(rig.ask, update) for _ in range(2)]
    eventually(lambda: rig.stuck)
    rig.__exit__()
    rig.stuck[0].cancel()
    assert [each.result().rcode() for each in updates] == [dns.rcode.SERVFAIL] * 2
    assert lines(rig.restart().zones[0]) == before
