import mmap
import signal
import subprocess
from ipaddress import ip_address

import dns.edns
import dns.exception
import dns.message
import dns.query
import pytest

from hairpin.compiler.text.zonefile import parse_zone
from hairpin.compiler.zone.name import from_text
from hairpin.fpga_model import driver
from hairpin.fpga_model.accesses import Expect
from hairpin.fpga_model.devices import mapped, simulated
from hairpin.fpga_model.driver import Driver
from hairpin.fpga_model.errors import DoesNotFit, FpgaError, WrongState
from hairpin.fpga_model.follower import on_this_host
from hairpin.fpga_model.formats import Register
from hairpin.fpga_model.geometry import Geometry
from hairpin.fpga_model.settings import Settings, set_up
from hairpin.fpga_model.state import write_state
from hairpin.fpga_model.tables import Tables
from hairpin.fpga_model.workload import frame, query
from support.fpga_following import configuration, follow_updates, key_file
from support.fpga_frames import SETTINGS, V4, message_of
from support.fpga_reference import contents_of
from support.fpga_zones import changing_text
from support.server import HAIRPIN, Server, eventually, free_port

TEXT = frame(query(from_text("text.example.org"), 16, 7), V4)


def version(serial, bulk=0):
    """With `bulk` kilobytes of templates that no other version shares."""
    more = "".join(f"b{n} TXT {f'{serial}{n:0199} ' * 5}\n" for n in range(bulk))
    return contents_of([parse_zone(changing_text(serial) + more).zone])


def serial_served(device):
    """None if the host gets the query."""
    device.tx.passed.clear()
    device.send([TEXT])
    device.settle()
    for reply in device.tx.passed:
        return int(dns.message.from_wire(message_of(reply.frame)).answer[0][0].strings[0][-1:])
    return None


@pytest.fixture
def device(verilator):
    with simulated(Tables.build(version(1), Geometry())) as simulator:
        yield simulator


@pytest.mark.usefixtures("verilator")
def test_a_servers_changes_give_only_xdps_answers(tmp_path):
    tally = follow_updates(tmp_path, Geometry(), 20)
    assert tally["updates"] == 20 and tally["answers during an update"] > 400


def test_a_script_for_another_state_changes_nothing_even_if_its_reads_are_ignored(device):
    first, fresh = (Tables.build(version(serial), Geometry()) for serial in (1, 2))
    second, writes = first.updated(version(2))
    driver.perform(device, [*set_up(Geometry(), SETTINGS), *driver.update(first, writes)])
    for stale in (first, fresh):
        steps = list(driver.update(stale, stale.updated(version(3))[1]))
        with pytest.raises(WrongState, match="does not hold the version"):
            driver.perform(device, steps)
        driver.perform(device, [step for step in steps if not isinstance(step, Expect)])
        assert (device.read(Register.FENCE), serial_served(device)) == (1, 2)
    driver.perform(device, driver.update(second, second.updated(version(3))[1]))
    assert serial_served(device) == 3


def test_after_half_an_update_only_a_fresh_load_is_taken(device):
    host = Driver(device, Geometry(), SETTINGS)
    first = Tables.build(version(1), Geometry())
    steps = list(driver.update(first, first.updated(version(2))[1]))
    driver.perform(device, steps[: len(steps) // 2])
    with pytest.raises(WrongState):
        driver.perform(device, steps)
    host.serve(version(3))
    assert serial_served(device) == 3


def test_the_driver_mends_a_device_that_something_else_changed(device):
    host = Driver(device, Geometry(), SETTINGS)
    host.serve(version(2))
    host.serve(version(3))
    device.write(Register.LIVE, 0)
    device.write(Register.CONTROL, 0)
    host.renew()
    assert serial_served(device) == 3


def test_zones_too_large_for_a_flip_are_loaded_afresh_or_left_to_the_host(device):
    host = Driver(device, Geometry(), SETTINGS)
    for serial in (2, 3):
        host.serve(version(serial, bulk=34))
        assert serial_served(device) == serial
    with pytest.raises(DoesNotFit, match="template bytes"):
        host.serve(version(4, bulk=70))
    host.renew()
    assert serial_served(device) is None


def test_the_device_stops_answering_when_its_lease_runs_out(device):
    host = Driver(device, Geometry(), SETTINGS, hertz=500, lease=5, clock=lambda: 1000)
    host.serve(version(2))
    start = device.cycle
    while serial_served(device):
        assert device.cycle < start + 2700
    assert device.cycle > start + 2000
    host.renew()
    assert serial_served(device) == 2


def test_a_design_of_another_size_is_refused(device):
    with pytest.raises(WrongState, match="other sizes"):
        Driver(device, Geometry(slots=512), SETTINGS)


def test_mapped_registers_are_little_endian_words_from_the_offset(tmp_path):
    path, offset = tmp_path / "resource", mmap.PAGESIZE + 1024
    path.write_bytes(bytes(offset) + b"\1\2\3\4" + bytes(1020))
    with mapped(path, offset) as registers:
        assert registers.read(0) == 0x04030201
        registers.write(255, 0xAABBCCDD)
        with pytest.raises(FpgaError, match="another driver"), mapped(path):
            pass
    assert path.read_bytes().endswith(b"\xdd\xcc\xbb\xaa")
    with pytest.raises(FpgaError, match="ends before"), mapped(path, offset + 4):
        pass


def test_only_addresses_that_the_host_has_are_served():
    loopback = (ip_address("127.0.0.1"), 53)
    assert on_this_host(Settings(((V4, 53), loopback))).listeners == (loopback,)
    with pytest.raises(FpgaError, match="none of the addresses"):
        on_this_host(Settings(((V4, 53),)))


@pytest.mark.usefixtures("verilator")
def test_follow_answers_as_the_server_does_and_only_while_it_runs(tmp_path):
    zone, log, port = tmp_path / "example.org.zone", tmp_path / "follow.log", free_port()
    zone.write_text(changing_text(1))
    write_state(tmp_path, Tables.blank(Geometry()), 0)
    (tmp_path / "secret").write_text(SETTINGS.cookie_secret.hex())
    options = [dns.edns.GenericOption(code, data) for code, data in ((3, b""), (10, b"12345678"))]
    asked = dns.message.make_query("text.example.org", "TXT", options=options)
    with Server(tmp_path, config=configuration(["example.org."])) as server, log.open("w") as file:
        line = f"fpga follow . example.org --server 127.0.0.1:{server.port} --interval 0.1"
        line += (
            f" --key {key_file(tmp_path).name} --cookie-secret secret --simulate 127.0.0.1:{port}"
        )
        with subprocess.Popen([*HAIRPIN, *line.split()], cwd=tmp_path, stderr=file) as follower:
            try:
                zone.write_text(changing_text(2))
                server.client.reload()
                eventually(lambda: "example.org. 2" in log.read_text() or follower.poll(), 300)
                ours, theirs = dns.query.udp(asked, "127.0.0.1", 60, port), server.ask(asked)
                assert ours.answer == theirs.answer != []
                assert [each.otype for each in ours.options] == [10, 3]
                assert ours.options[1] == theirs.options[1]
                server.stop()
                eventually(lambda: "the host answers: cannot" in log.read_text())
                with pytest.raises(dns.exception.Timeout):
                    dns.query.udp(asked, "127.0.0.1", 0.5, port)
            finally:
                follower.send_signal(signal.SIGTERM)
    assert follower.returncode == 0
