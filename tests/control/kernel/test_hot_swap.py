"""New data goes in under load: nothing is lost, mixed, leaked or half-applied."""

import errno
import os
import threading
from contextlib import closing, contextmanager
from ipaddress import IPv4Address
from pathlib import Path

import dns.message
import dns.rcode
import pytest

from hairpin.bpf.path import NativePath
from hairpin.bpf.settings import PathSettings
from hairpin.compiler.store.image import compile_image
from hairpin.compiler.text.zonefile import parse_zone
from hairpin.control.config.model import Config
from hairpin.control.daemon.listeners import plan_listeners, read_host
from hairpin.control.daemon.publisher import Publisher
from hairpin.control.kernel import loader
from hairpin.control.kernel.datapath import Datapath, DatapathError
from hairpin.control.kernel.libbpf import BpfError
from support.kernel_rig import WWW, Load, serve, write_zone, xdp_of
from support.server import zone_text
from support.shared import needs_root

QUERY = dns.message.make_query(WWW, "A").to_wire()


def filler(count):
    return f"$GENERATE 1-{count} host$ A 192.0.2.9"


def publish(datapath, zones):
    with closing(Publisher(datapath)) as publisher:
        publisher.change({zone.origin: zone for zone in zones})


def zones(address, size=300):
    return [parse_zone(zone_text(records=f"www A {address}\n{filler(size)}")).zone]


def versioned(number):
    """The answer's CNAME and SOA come from different places in the store; both name a version."""
    return f"www CNAME gone-{number}\n{filler(20)}"


def version_of(reply):
    assert reply.rcode() == dns.rcode.NXDOMAIN
    serial = reply.authority[0][0].serial
    assert str(reply.answer[0][0]) == f"gone-{serial}.example.org."
    return serial


def usage(pid):
    """Open descriptors, mapped BPF maps, and resident kilobytes."""
    process = Path(f"/proc/{pid}")
    resident = int((process / "status").read_text().partition("VmRSS:")[2].split()[0])
    return (
        len(os.listdir(process / "fd")),
        (process / "maps").read_text().count("bpf-map"),
        resident,
    )


@needs_root
def test_a_thousand_reloads_under_load(tmp_path, lab):
    programs = set()
    with serve(tmp_path, lab, records=versioned(1)) as server:
        with Load(server) as udp, Load(server, tcp=True) as tcp:
            for number in range(2, 1002):
                # Now and then the zone outgrows its store, which is rebuilt under new programs.
                growth = "\n$GENERATE 1-30000 more$ A 192.0.2.9" if number % 200 == 50 else ""
                write_zone(tmp_path, versioned(number) + growth, serial=number)
                server.client.reload()
                assert version_of(server.ask(WWW)) == number
                if number % 200 == 100:
                    programs.add(xdp_of(lab.server))
                if number == 400:
                    early = usage(server.process.pid)
            late = usage(server.process.pid)
        answered = server.client.stats()["answered"]
    for load in (udp, tcp):
        versions = [version_of(reply) for reply in load.distinct_replies()]
        assert len(set(versions)) > 100
    assert answered["xdp"] + answered["tc"] == udp.answered + 1000
    assert answered["userspace"] == tcp.answered
    assert len(programs) == 1
    # The control connection that has just closed may still be open on the server's side.
    assert late[0] <= early[0] + 1
    assert late[1] == early[1]
    assert late[2] - early[2] < 8 * 1024


class SlowReader:
    """A userspace reader whose answers last for as long as the test says."""

    def __init__(self, datapath):
        self.path = NativePath(datapath.store, datapath.shared)
        self.idle = threading.Event()
        self.idle.set()
        datapath.add_reader(self)

    def use(self, store):
        self.path.use(store)

    def wait_idle(self):
        assert self.idle.wait(60)

    def address(self):
        _, reply = self.path.answer(QUERY, IPv4Address("192.0.2.2"), None)
        return str(dns.message.from_wire(reply).answer[0][0])


@pytest.mark.parametrize("size", [300, 30000])
def test_nothing_is_reused_while_a_reader_may_hold_it(tmp_path, size):
    with Datapath([], "userspace", tmp_path) as datapath:
        datapath.start(compile_image(zones("192.0.2.1")), PathSettings())
        reader, first_store = SlowReader(datapath), id(datapath.store)
        reader.idle.clear()
        publish(datapath, zones("192.0.2.2", size))
        assert reader.address() == "192.0.2.2"
        assert (id(datapath.store) == first_store) == (size == 300)

        frozen = datapath.store[: datapath.image.used]
        second = threading.Thread(target=publish, args=(datapath, zones("192.0.2.3", size)))
        second.start()
        second.join(0.3)
        waited, meanwhile = second.is_alive(), datapath.store[: len(frozen)]
        reader.idle.set()
        assert waited
        # Records may be written ahead, but only where nothing was.
        assert all(old in (0, new) for old, new in zip(frozen, meanwhile, strict=True))
        second.join()
        assert reader.address() == "192.0.2.3"


@contextmanager
def attached_datapath(lab, folder):
    """With no sockets, so that every reply is the kernel's."""
    with lab.server.entered():
        plan = plan_listeners(Config(interfaces=(lab.server.interface,)), read_host())
    settings = PathSettings(plan.kernel, plan.entrances)
    with lab.server.entered(), Datapath([lab.server.interface], "auto", folder) as datapath:
        datapath.start(compile_image(zones("192.0.2.1")), settings)
        datapath.attach()
        yield datapath


def kernel_address(lab):
    with lab.client.open_socket() as client:
        client.settimeout(30)
        client.sendto(QUERY, (str(lab.server.ipv4), 53))
        return str(dns.message.from_wire(client.recv(4096)).answer[0][0])


@needs_root
def test_a_failed_rebuild_leaves_the_old_data_and_the_next_one_works(tmp_path, lab, monkeypatch):
    def out_of_memory(*_):
        raise BpfError(errno.ENOMEM, "cannot load xdp.bpf.o")

    with attached_datapath(lab, tmp_path) as datapath:
        reader, before = SlowReader(datapath), len(os.listdir("/proc/self/fd"))
        with monkeypatch.context() as patch:
            patch.setattr(loader, "Programs", out_of_memory)
            with pytest.raises(DatapathError, match="memory limit"):
                publish(datapath, zones("192.0.2.2", 30000))
        assert kernel_address(lab) == reader.address() == "192.0.2.1"
        assert len(os.listdir("/proc/self/fd")) <= before

        publish(datapath, zones("192.0.2.3", 30000))
        assert kernel_address(lab) == reader.address() == "192.0.2.3"
        answers = sum(each.outcomes[0] for each in datapath.counters().values())
        assert answers == 2


@needs_root
def test_traced_queries_come_through_the_ring(tmp_path, lab):
    with attached_datapath(lab, tmp_path) as datapath:
        kernel_address(lab)
        assert datapath.read_trace(0) == []
        datapath.set_trace(1)
        kernel_address(lab)
        assert {bytes(each.query[: each.length]) for each in datapath.read_trace(30)} == {QUERY}
