"""Which mode a real server ends up in, what it says of the others, and what it leaves alone."""

from dataclasses import replace

import pytest

from hairpin.control.kernel.hazards import hazards, modes_to_try
from hairpin.control.kernel.libbpf import XdpMode
from hairpin.control.kernel.topology import read_links
from support.kernel_rig import (
    answering_tier,
    attach_stranger,
    attached,
    ip,
    put_under_bridge,
    refused_start,
    serve,
    standing,
    tc,
    xdp_of,
)
from support.server import eventually
from support.shared import needs_root

pytestmark = needs_root
KERNEL = {"xdp", "tc"}


def test_auto_takes_native_with_tc_behind_it_and_a_stop_leaves_nothing(tmp_path, lab):
    with serve(tmp_path, lab) as server:
        assert standing(server) == ("native", "")
        assert xdp_of(lab.server)[0] == "native"
        assert attached(lab.server) == {"xdp", "filter", "clsact"}
        assert answering_tier(server) in KERNEL
        assert server.run("stop").returncode == 0
    assert attached(lab.server) == set()
    assert not (server.state_dir / "attached.json").exists()


def test_auto_follows_whether_the_peer_would_drop_native_replies(tmp_path, lab):
    lab.client.set_gro(False)
    with serve(tmp_path, lab) as server:
        mode, reasons = standing(server)
        assert mode == "tc"
        assert "gro on" in reasons
        assert answering_tier(server) == "tc"

        lab.client.set_gro(True)
        eventually(lambda: standing(server) == ("native", ""))
        lab.client.set_gro(False)
        eventually(lambda: standing(server)[0] == "tc")
        assert answering_tier(server) == "tc"

        attach_stranger(lab.client, XdpMode.NATIVE)
        eventually(lambda: standing(server) == ("native", ""))
        assert answering_tier(server) in KERNEL


@pytest.mark.parametrize(("gro", "expected"), [(True, "native"), (False, "tc")])
def test_gro_that_changed_while_the_peer_was_down_is_seen(tmp_path, lab, gro, expected):
    for state, on in (("up", False), ("up", not gro), ("down", gro)):
        ip(lab.client, f"link set DEV {state}")
        lab.client.set_gro(on)
    ip(lab.client, "link set DEV up")
    with serve(tmp_path, lab) as server:
        assert standing(server)[0] == expected
        assert answering_tier(server) in KERNEL


def test_a_peer_that_is_out_of_sight_is_judged_by_the_near_ends_features(tmp_path, lab):
    lab.client.set_gro(False)
    with serve(tmp_path, lab, under=("setpriv", "--bounding-set=-sys_admin")) as server:
        mode, reasons = standing(server)
        assert mode == "tc"
        assert "out of sight" in reasons
        lab.client.set_gro(True)
        eventually(lambda: standing(server) == ("native", ""))
        assert answering_tier(server) in KERNEL


def test_native_is_refused_where_it_would_lose_every_reply(tmp_path, lab):
    lab.client.set_gro(False)
    assert "neither GRO nor XDP" in refused_start(serve(tmp_path, lab, "--mode", "native"))
    assert attached(lab.server) == set()


def test_jumbo_frames_get_native_xdp(tmp_path, lab):
    for end in (lab.server, lab.client):
        ip(end, "link set DEV mtu 9001")
    with serve(tmp_path, lab) as server:
        assert standing(server) == ("native", "")
        assert answering_tier(server, use_edns=0, pad=400) == "xdp"
        assert answering_tier(server, use_edns=0, payload=9000, pad=8000) == "userspace"


def test_a_drivers_refusal_is_quoted_and_tried_again_when_the_queues_change(tmp_path, lab):
    ends = "wide numtxqueues 4 numrxqueues 4 up type veth peer name far numtxqueues 4 numrxqueues 4"
    ip(lab.server, f"link add {ends}")
    ip(lab.server, "link set far up")
    lab.server.run("ethtool", "-K", "far", "gro", "on")
    lab.server.run("ethtool", "-L", "wide", "rx", "1")
    assert "rx queues" in refused_start(serve(tmp_path, lab, "-i", "wide", "--mode", "native"))
    assert attached(lab.server) == attached(lab.server, "wide") == set()
    with serve(tmp_path, lab, "-i", "wide") as server:
        wide, usual = server.client.status()["interfaces"]
        assert (wide["mode"], usual["mode"]) == ("tc", "native")
        assert "rx queues" in wide["reasons"][0]
        assert xdp_of(lab.server, "wide") is None
        lab.server.run("ethtool", "-L", "wide", "rx", "4")
        eventually(lambda: standing(server) == ("native", ""))


def test_a_remedy_that_is_not_announced_is_found_by_a_reload(tmp_path, lab):
    peer = f"peer name far numtxqueues 4 numrxqueues 4 netns {lab.client.namespace}"
    ip(lab.server, f"link add wide numtxqueues 1 numrxqueues 1 up type veth {peer}")
    ip(lab.client, "link set far up")
    lab.client.run("ethtool", "-K", "far", "gro", "on")
    # Without CAP_SYS_ADMIN, the peer's namespace is out of sight.
    under = ("setpriv", "--bounding-set=-sys_admin")
    with serve(tmp_path, lab, "-i", "wide", under=under) as server:
        assert "rx queues" in standing(server)[1]
        lab.client.run("ethtool", "-L", "far", "tx", "1")
        server.client.reload()
        assert standing(server) == ("native", "")


@pytest.mark.parametrize("mode", ["native", "generic", "tc"])
def test_a_stop_leaves_every_offload_as_it_was(tmp_path, lab, mode):
    def offloads():
        return [end.run("ethtool", "-k", end.interface) for end in (lab.server, lab.client)]

    before = offloads()
    with serve(tmp_path, lab, "--mode", mode) as server:
        assert ("stops GRO" in standing(server)[1]) == (mode == "generic")
    assert offloads() == before


def test_a_bridge_has_no_native_xdp_and_answers_from_tc(tmp_path, lab):
    put_under_bridge(lab.server)
    with serve(tmp_path, lab, "-i", "lan", listen=False) as server:
        mode, reasons = standing(server)
        assert mode == "tc"
        assert "does not support XDP in native mode" in reasons
        assert answering_tier(server) == "tc"


@pytest.mark.parametrize("mode", XdpMode)
def test_another_xdp_program_is_never_displaced(tmp_path, lab, mode):
    stranger = (mode.name.lower(), attach_stranger(lab.server, mode))
    log = refused_start(serve(tmp_path, lab, "--mode", mode.name.lower()))
    assert "another XDP program" in log
    with serve(tmp_path, lab) as server:
        chosen, reasons = standing(server)
        assert chosen == answering_tier(server) == "tc"
        assert "another XDP program" in reasons
        assert f"id {stranger[1]}" in reasons
    assert xdp_of(lab.server) == stranger
    assert attached(lab.server) == {"xdp"}


def test_a_program_that_displaces_ours_is_left_there(tmp_path, lab):
    with serve(tmp_path, lab) as server:
        stranger = attach_stranger(lab.server, XdpMode.NATIVE, force=True)
        eventually(lambda: standing(server)[0] == "tc")
        assert answering_tier(server) == "tc"
    assert xdp_of(lab.server) == ("native", stranger)


@pytest.mark.parametrize("qdisc", ["clsact", "ingress"])
def test_a_qdisc_that_was_there_stays(tmp_path, lab, qdisc):
    tc(lab.server, f"qdisc add dev DEV {qdisc}")
    with serve(tmp_path, lab, "--mode", "tc") as server:
        assert xdp_of(lab.server) is None
        assert answering_tier(server) == "tc"
    assert qdisc in tc(lab.server, "qdisc show dev DEV")
    assert "filter" not in attached(lab.server)


def test_our_qdisc_stays_once_someone_else_uses_it(tmp_path, lab):
    with serve(tmp_path, lab):
        tc(lab.server, "filter add dev DEV egress prio 9 u32 match u32 0 0 classid 1:1")
    assert "u32" in tc(lab.server, "filter show dev DEV egress")
    assert attached(lab.server) == {"clsact"}


def test_loopback_and_links_without_ethernet_are_served_from_sockets(tmp_path, lab):
    ip(lab.server, "tuntap add mode tun name tunnel")
    with serve(tmp_path, lab, "-i", "lo", "-i", "tunnel") as server:
        loopback, tunnel, veth = server.client.status()["interfaces"]
        assert [each["mode"] for each in (loopback, tunnel, veth)] == [*["userspace"] * 2, "native"]
        assert "loopback" in loopback["reasons"][0]
        assert "Ethernet" in tunnel["reasons"][0]
        assert attached(lab.server, "lo") == attached(lab.server, "tunnel") == set()
        local = lab.server.run("dig", "+short", "@127.0.0.1", "www.example.org")
        assert local.split() == ["192.0.2.80"]


def test_an_unknown_interface_is_named_beside_the_real_ones(tmp_path, lab):
    log = refused_start(serve(tmp_path, lab, "-i", "absent0"))
    assert "no interface named absent0" in log
    assert lab.server.interface in log


@pytest.mark.parametrize(
    ("kind", "offloads", "stack", "expected"),
    [
        (None, "rxvlan on", (), "native"),
        (None, "rxvlan on", ("bridge",), "native"),
        (None, "rxvlan on", ("vlan",), "tc"),
        (None, "rxvlan on", ("bond", "bridge", "vlan"), "tc"),
        (None, "rxvlan on txvlan off", ("vlan",), "tc"),
        (None, "rxvlan off", ("vlan",), "tc"),
        (None, "rxvlan off rx-vlan-stag-hw-parse off", ("vlan",), "native"),
        ("veth", "rxvlan off rx-vlan-stag-hw-parse off", ("vlan",), "tc"),
    ],
)
def test_auto_keeps_tags_where_they_are_used_and_stripped(lab, kind, offloads, stack, expected):
    """The links above are described, not made: not every kernel has the 8021q driver."""
    lab.server.run("ethtool", "-K", lab.server.interface, *offloads.split())
    with lab.server.entered():
        real = next(each for each in read_links().values() if each.kind == "veth")
        chain = [replace(real, kind=kind)]
        for index, above in enumerate(stack, 100):
            parent = chain[-1].index if above == "vlan" else None
            if parent is None:
                chain[-1] = replace(chain[-1], master=index)
            chain.append(replace(real, index=index, name="upper", kind=above, parent=parent))
        risks = hazards(chain[0], {each.index: each for each in chain})
    modes, reasons = modes_to_try("auto", risks)
    assert modes[0] == expected
    assert ("VLAN tags" in "".join(reasons)) == (expected != "native")
