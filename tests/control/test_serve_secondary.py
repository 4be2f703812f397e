"""What an operator does to a secondary zone, through a real server."""

import itertools
import resource
import struct
from pathlib import Path

import pytest

from support.server import Server, eventually, zone_text
from support.zones_rig import ORIGIN, Primary, numbered, soa_of, transfer_wires

SECONDARY = f"""
[[zone]]
origin = "{ORIGIN}"
primaries = [{{{{ address = "127.0.0.1@{{port}}", source = "{{source}}" }}}}]
"""


@pytest.fixture
def primary():
    with Primary(zone_text(serial=10)) as primary:
        yield primary


@pytest.fixture
def server(tmp_path, primary):
    config = SECONDARY.format(port=primary.port, source="127.0.0.9")
    with Server(tmp_path, config=config) as server:
        eventually(lambda: serial(server) == 10)
        yield server


def serial(server):
    return server.client.status()["zones"][0]["serial"]


def fails_with(server, cause, *arguments):
    done = server.run("reload", ORIGIN, *arguments)
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
    assert cause in server.client.status()["zones"][0]["error"]
    assert (serial(server), server.addresses(f"www.{ORIGIN}")) == (10, {"192.0.2.80"})


def test_reloading_the_zone_waits_for_its_transfer(server, primary):
    primary.offer(zone_text(serial=11, records=numbered(500)))
    server.client.reload(ORIGIN)
    assert serial(server) == 11


def test_a_serial_that_went_back_is_taken_only_by_retransfer(server, primary):
    primary.offer(zone_text(serial=3, records="www A 192.0.2.3"))
    fails_with(server, f"`hairpin reload {ORIGIN} --retransfer`")
    assert server.run("reload", "--retransfer").returncode == 2
    assert server.run("reload", ORIGIN, "--retransfer").returncode == 0
    assert (serial(server), server.addresses(f"www.{ORIGIN}")) == (3, {"192.0.2.3"})


def test_a_zone_from_a_file_cannot_be_retransferred(tmp_path):
    (tmp_path / "zone").write_text(zone_text())
    with Server(tmp_path, tmp_path / "zone") as server:
        done = server.run("reload", ORIGIN, "--retransfer")
    assert (done.returncode, "no primaries" in done.stderr) == (1, True)


def test_requests_leave_from_the_source_that_is_given(server, primary):
    server.client.reload(ORIGIN)
    assert (set(primary.asked), primary.clients) == ({"AXFR", "SOA"}, {"127.0.0.9"})
    server.config_path.write_text(SECONDARY.format(port=primary.port, source="192.0.2.99"))
    fails_with(server, "cannot connect from 192.0.2.99")


def test_a_transfer_over_the_zones_limit_is_refused(server, primary):
    server.config_path.write_text(server.config_path.read_text() + "transfer_limit = 5000")
    primary.offer(zone_text(serial=11, records=numbered(100)))
    fails_with(server, "over the limit of 5,000 bytes")


def test_a_transfer_that_outgrows_memory_is_refused(server, primary):
    def endless(query):
        query.use_edns(False)
        (head,) = transfer_wires(query, [soa_of(primary.versions[-1])], 1)
        yield head
        record = b"\xc0\x0c" + struct.pack("!HHIH", 65280, 1, 60, 60_000) + bytes(60_000)
        for number in itertools.count():
            yield head[: 12 + len(ORIGIN) + 5] + b"\x08%08d" % number + record

    primary.on_transfer(endless)
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    cap = (int(status.split("VmData:")[1].split()[0]) << 10) + (60 << 20)
    resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (cap, cap))
    fails_with(server, "not enough memory", "--retransfer")
    assert "Traceback" not in server.log
