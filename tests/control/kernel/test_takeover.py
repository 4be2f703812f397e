"""What a killed daemon leaves, who may replace it, and who may remove it."""

import json
import socket
import subprocess
import sys

import pytest

from hairpin.bpf.settings import PathSettings, write_settings
from hairpin.compiler.store.image import compile_image
from hairpin.compiler.text.zonefile import parse_zone
from hairpin.control.config.model import Config
from hairpin.control.daemon.listeners import plan_listeners, read_host
from hairpin.control.kernel import filters
from hairpin.control.kernel.claim import Claim, InUse
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.leftovers import clean_up
from hairpin.control.kernel.libbpf import XdpMode, set_xdp
from hairpin.control.kernel.programs import Maps, Programs
from support.kernel_rig import (
    WWW,
    Load,
    answering_tier,
    attached,
    ip,
    refused_start,
    serve,
    standing,
    tc,
    xdp_of,
)
from support.server import eventually, zone_text
from support.shared import needs_root

EVERYTHING = {"xdp", "filter", "clsact"}


def killed(server):
    server.start().kill()
    return server


@needs_root
def test_no_query_is_lost_across_kills_and_changes_of_mode(tmp_path, lab):
    modes = ["native", "native", "generic", "tc", "generic", "native", "tc", "native"]
    addresses = [f"192.0.2.{100 + number}" for number in range(len(modes) + 1)]
    server = killed(serve(tmp_path, lab, records=f"www A {addresses[0]}"))
    with Load(server) as load:
        for number, (mode, address) in enumerate(zip(modes, addresses[1:], strict=True)):
            # The state folder changes now and then: all that a takeover needs is in the kernel.
            folder = tmp_path / str(number // 3)
            with serve(folder, lab, "--mode", mode, records=f"www A {address}") as server:
                assert standing(server)[0] == mode
                assert (xdp_of(lab.server) or ["tc"])[0] == mode
                server.kill()
            assert server.addresses(WWW) == {address}
            eventually(
                lambda before=load.answered: load.answered > before + 1 or not load.is_alive()
            )
    seen = [str(reply.answer[0][0]) for reply in load.distinct_replies()]
    assert list(dict.fromkeys(seen)) == addresses
    # Run from outside the namespace, `stop` still finds the programs.
    assert server.run("stop").returncode == 0
    assert attached(lab.server) == set()


@pytest.fixture
def with_pins(tmp_path):
    """A BPF file system, and the wrapper that shows it to a server where a host has it."""
    folder = tmp_path / "bpf"
    folder.mkdir()
    subprocess.run(["mount", "-t", "bpf", "bpf", folder], check=True)
    yield folder, ("sh", "-c", 'mount --bind "$0" /sys/fs/bpf && exec "$@"', str(folder))
    subprocess.run(["umount", "--lazy", folder], check=True)


@needs_root
def test_with_a_pin_xdp_outlives_the_daemon_and_a_restart_replaces_nothing(
    tmp_path, lab, with_pins
):
    pins, under = with_pins
    server = killed(serve(tmp_path, lab, under=under))
    program = xdp_of(lab.server)
    with Load(server) as load:
        server = killed(serve(tmp_path, lab, records="www A 192.0.2.81", under=under))
    assert load.distinct_replies()
    assert xdp_of(lab.server) == program
    tc(lab.server, "filter delete dev DEV ingress")
    # Padded, so that XDP has room to answer in place.
    assert server.addresses(WWW, use_edns=0, pad=400) == {"192.0.2.81"}
    with serve(tmp_path, lab, under=under):
        assert len(list(pins.glob("hairpin*/*"))) == 1
    assert not list(pins.glob("hairpin*/*"))
    assert attached(lab.server) <= {"clsact"}


@needs_root
def test_a_pin_whose_interface_has_gone_is_removed(tmp_path, lab, with_pins):
    pins, under = with_pins
    ip(lab.server, "link add name spare type veth")
    options = ("-i", "spare", "--mode", "generic")
    killed(serve(tmp_path / "first", lab, *options, listen=False, under=under))
    (left,) = pins.glob("hairpin*/*")
    ip(lab.server, "link delete spare")
    with serve(tmp_path / "second", lab, under=under):
        assert not left.exists()


@needs_root
def test_programs_that_were_attached_directly_are_replaced_with_no_gap(tmp_path, lab):
    """As the first release left them, with no entry program."""
    server = serve(tmp_path, lab, records="www A 192.0.2.81")
    image = compile_image([parse_zone(zone_text()).zone])
    with lab.server.entered(), Maps() as maps, maps.new_store(image.capacity) as store:
        plan = plan_listeners(Config(interfaces=(lab.server.interface,)), read_host())
        image.move_to(store.mmap())
        write_settings(maps.shared, PathSettings(plan.kernel, plan.entrances))
        with Programs(maps, store) as programs:
            index = socket.if_nametoindex(lab.server.interface)
            filters.add_qdisc(index)
            label = f"hairpin/1 owner=710b1835fe0e26b4 uid=0 qdisc=made xdp={programs.xdp.id}"
            filters.set_filter(index, programs.tc, label)
            set_xdp(index, programs.xdp, XdpMode.NATIVE)
    with Load(server) as load:
        eventually(lambda: load.answered)
        killed(server)
        eventually(lambda before=load.answered: load.answered > before + 1 or not load.is_alive())
    seen = [str(reply.answer[0][0]) for reply in load.distinct_replies()]
    assert (seen[0], seen[-1]) == ("192.0.2.80", "192.0.2.81")
    assert xdp_of(lab.server)[1] != programs.xdp.id
    assert server.run("stop").returncode == 0
    assert attached(lab.server) == set()


@needs_root
def test_a_dead_daemons_data_is_not_served_beside_a_new_one(tmp_path, lab):
    ip(lab.server, "link add name spare type veth")
    killed(serve(tmp_path, lab, "-i", "spare"))
    assert attached(lab.server, "spare") == {"filter", "clsact"}
    killed(serve(tmp_path, lab))
    assert attached(lab.server, "spare") == set()
    assert attached(lab.server) == EVERYTHING
    listen = ("--listen", lab.server.ipv4)
    with serve(tmp_path, lab, *listen, listen=False, records="www A 192.0.2.81") as server:
        assert answering_tier(server, "192.0.2.81") == "userspace"
        assert attached(lab.server) == set()


@needs_root
def test_a_live_daemons_programs_are_left_alone(tmp_path, lab):
    with serve(tmp_path / "first", lab) as first:
        program = xdp_of(lab.server)
        assert clean_up(first.state_dir) == []
        options = ("--listen", f"{lab.server.ipv4}:5353")
        log = refused_start(serve(tmp_path / "second", lab, *options, "--mode", "tc"))
        assert f"another Hairpin server (process {first.process.pid})" in log
        with serve(tmp_path / "second", lab, *options, port=5353) as second:
            assert standing(second)[0] == answering_tier(second) == "userspace"
        assert xdp_of(lab.server) == program
        assert attached(lab.server) == EVERYTHING
        first.kill()
    with lab.server.entered():
        assert clean_up(second.state_dir) == []
    assert attached(lab.server) == EVERYTHING
    assert len(clean_up(first.state_dir)) == 1
    assert attached(lab.server) == set()


@needs_root
def test_xdp_is_taken_over_where_no_filter_could_be_added(tmp_path, lab):
    tc(lab.server, "qdisc add dev DEV clsact")
    tc(lab.server, "filter add dev DEV ingress prio 18512 u32 match u32 1 1 at 400 classid 1:1")
    server = killed(serve(tmp_path, lab, "--mode", "generic"))
    eventually(lambda: not lab.server.run("ip", "netns", "pids", lab.server.namespace).split()[1:])
    assert server.addresses(WWW) == {"192.0.2.80"}
    with serve(tmp_path, lab, "--mode", "generic", records="www A 192.0.2.81") as server:
        assert "tc refused" in standing(server)[1]
        assert answering_tier(server, "192.0.2.81") == "xdp"
    assert attached(lab.server) == {"clsact"}


@needs_root
def test_another_user_cannot_keep_the_server_off_by_holding_its_lock(tmp_path, lab):
    script = (
        "import os, signal, socket, sys\n"
        "os.setuid(65534)\n"
        "held = socket.socket(socket.AF_UNIX)\n"
        "held.bind(f'\\0hairpin/interface/{socket.if_nametoindex(sys.argv[1])}')\n"
        "held.listen()\n"
        "print(flush=True)\n"
        "signal.pause()\n"
    )
    command = (sys.executable, "-c", script, lab.server.interface)
    with lab.spawn(lab.server, *command, stdout=subprocess.PIPE).stdout as output:
        assert output.readline() == b"\n"
    with serve(tmp_path, lab) as server:
        assert standing(server) == ("native", "")


def test_released_claims_stay_readable_and_newer_ones_are_refused(tmp_path):
    label = "hairpin/1 owner=710b1835fe0e26b4 uid=0 qdisc=made xdp=164,167"
    claim = Claim("710b1835fe0e26b4", 0, True, frozenset({164, 167}))
    assert Claim.from_label(label) == claim
    assert claim.to_label() == label
    assert Claim.from_label("firewall.o:[tc]") is None
    with pytest.raises(InUse, match="newer Hairpin"):
        Claim.from_label(label.replace("/1", "/2"))
    (tmp_path / "attached.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(DatapathError, match="newer Hairpin"):
        clean_up(tmp_path)
