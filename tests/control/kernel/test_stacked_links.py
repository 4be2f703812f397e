"""Decisions about links that are described, since not every kernel has bonds, VLANs or virtio."""

from dataclasses import replace

import pytest

from hairpin.bpf import abi
from hairpin.bpf.admission import Tag
from hairpin.compiler.store.layout import Outcome
from hairpin.control.kernel import features
from hairpin.control.kernel.entrances import entrances
from hairpin.control.kernel.hazards import cautions, hazards, modes_to_try
from hairpin.control.kernel.standing import Attachment, Witness
from hairpin.control.kernel.topology import Link, Vlans

OWN, UPPER = b"\2" * 6, b"\4" * 6
STRIPS = frozenset({"rx-vlan-hw-parse", "tx-vlan-hw-insert", "rx-vlan-filter"})
BOND = (
    Link(1, "card0", mac=OWN, master=3),
    Link(2, "card1", mac=OWN, master=3, standby=True),
    Link(3, "bond0", kind="bond", mac=OWN),
)
VLAN = Link(4, "bond0.7", kind="vlan", mac=OWN, parent=3, tag=Tag(7))


def indexed(*links):
    return {link.index: link for link in links}


def ways(served, *links):
    found = entrances(indexed(*links), [served])
    return {(at, mac, tuple(tag.vlan for tag in tags), device) for at, mac, tags, device in found}


@pytest.fixture
def offloads(monkeypatch):
    """By a link's name."""
    on = {}
    monkeypatch.setattr(features, "offloads", lambda link: on.get(link.name, frozenset()))
    return on


def test_a_backup_slave_takes_nothing_and_its_bond_is_advised(offloads):
    assert ways(BOND[0], *BOND) == {(1, OWN, (), 3)}
    assert ways(BOND[1], *BOND) == set()
    for slave in BOND[:2]:
        (advice,) = cautions(slave, indexed(*BOND), "native")
        assert "`-i bond0`" in advice


def test_a_bond_is_entered_through_itself_and_its_active_slaves_on_each_of_its_vlans():
    down = replace(VLAN, index=5, tag=Tag(8), up=False)
    assert ways(BOND[2], *BOND, VLAN, down) == {
        (at, OWN, tags, device) for at in (1, 3) for tags, device in (((), 3), ((7,), 4))
    }


def test_a_macvlan_on_a_vlan_has_its_mac_on_that_vlan_alone():
    card = Link(3, "card0", mac=OWN)
    virtual = Link(5, "vrrp", kind="macvlan", mac=UPPER, parent=4)
    found = ways(card, card, VLAN, virtual)
    assert found == {(3, OWN, (), 3), (3, OWN, (7,), 4), (3, UPPER, (7,), 5)}


def test_a_bridges_port_takes_its_own_mac_and_the_bridges_unless_it_is_blocked():
    port, bridge = Link(1, "card0", mac=OWN, master=3), Link(3, "br0", kind="bridge", mac=UPPER)
    assert ways(port, port, bridge) == {(1, OWN, (), 3), (1, UPPER, (), 3)}
    blocked = replace(port, standby=True)
    assert ways(blocked, blocked, bridge) == set()


def test_a_filtering_bridge_takes_the_vlans_that_it_shares_with_the_port():
    def vlans(native, *tagged):
        return Vlans(frozenset({native, *tagged}), frozenset({native}), native)

    port = Link(1, "card0", mac=OWN, master=3, vlans=vlans(7, 1, 9))
    bridge = Link(3, "br0", kind="bridge", mac=OWN, tag=Tag(0), vlans=vlans(1, 7, 8))
    uppers = [replace(VLAN, index=vlan, tag=Tag(vlan)) for vlan in (7, 8, 9)]
    found = ways(port, port, bridge, *uppers)
    assert found == {(1, OWN, (1,), 3), (1, OWN, (), 7), (1, OWN, (7,), 7)}


def test_a_port_of_open_vswitch_is_left_to_the_sockets_and_says_so(offloads):
    port, switch = Link(1, "card0", mac=OWN, master=2), Link(2, "ovs", kind="openvswitch", mac=OWN)
    assert ways(port, port, switch) == set()
    assert "the sockets answer" in cautions(port, indexed(port, switch), "tc")[0]


def test_every_slave_that_strips_tags_is_named_until_none_does(offloads):
    links = indexed(*BOND, VLAN)
    offloads.update(card0=STRIPS, card1=STRIPS)
    modes, (reason,) = modes_to_try("auto", hazards(BOND[2], links))
    assert modes == ["tc"]
    assert "`ethtool -K card0 rxvlan off && ethtool -K card1 rxvlan off`" in reason
    del offloads["card0"]
    assert "`ethtool -K card1 rxvlan off`" in hazards(BOND[2], links)[0].text
    offloads.update(card1=frozenset(), bond0=STRIPS)
    assert modes_to_try("auto", hazards(BOND[2], links)) == (["native", "tc"], [])


@pytest.mark.parametrize(
    ("on", "promiscuous", "warned"),
    [(STRIPS, False, False), (STRIPS, True, True), (STRIPS - {"rx-vlan-filter"}, False, True)],
)
def test_a_card_that_strips_foreign_tags_is_warned_of(offloads, on, promiscuous, warned):
    card = Link(1, "card0;x", mac=OWN, promiscuous=promiscuous)
    offloads[card.name] = on
    said = "".join(cautions(card, indexed(card), "native"))
    assert ("`ethtool -K 'card0;x' rxvlan off`" in said) == warned


# Virtio 1.2 section 5.1.3: 7 is GUEST_TSO4, and 15 is MRG_RXBUF.
@pytest.mark.parametrize(("bits", "mode"), [({7, 15}, "native"), (set(), "native"), ({7}, "tc")])
def test_virtio_gets_xdp_only_where_its_driver_runs_it(monkeypatch, bits, mode):
    monkeypatch.setattr(features, "virtio_features", lambda _: frozenset(bits))
    card = Link(1, "card0", mac=OWN)
    assert modes_to_try("auto", hazards(card, indexed(card)))[0][0] == mode


@pytest.mark.parametrize(
    ("by_xdp", "no_room", "by_tc", "mode", "said"),
    [
        (0, 0, 0, "native", ""),
        (0, 3, 3, "native", ""),
        (900, 200, 200, "native", ""),
        (0, 0, 3, "tc", "tc gave 3 of 3 answers: the driver does not run it"),
        (10, 200, 200, "native", "tc gave 200 of 210 answers"),
    ],
)
def test_status_says_which_tier_really_answers(by_xdp, no_room, by_tc, mode, said):
    counters, witness = {"xdp": abi.Counters(), "tc": abi.Counters()}, Witness()
    xdp, tc = (each.outcomes for each in counters.values())
    tc[Outcome.ANSWER] = 5000  # before XDP was attached
    witness.watch(["native"], counters)
    xdp[Outcome.ANSWER], xdp[Outcome.PASS_NO_ROOM] = by_xdp, no_room
    tc[Outcome.ANSWER] += by_tc
    (found,) = witness.corrected([Attachment("card0", "native", [])], counters)
    assert (found.mode, bool(found.reasons)) == (mode, bool(said))
    assert said in "".join(found.reasons)


def test_a_paravirtual_card_is_also_entered_through_its_virtual_function():
    synthetic, function = Link(1, "card0", mac=OWN), Link(2, "enP1s1", mac=OWN, master=1)
    assert ways(synthetic, synthetic, function) == {(1, OWN, (), 1), (2, OWN, (), 1)}


@pytest.mark.parametrize(
    ("mtu", "xdp", "mode"),
    [(3506, None, "native"), (4000, None, "tc"), (9001, features.XdpFeature(0x23), "native")],
)
def test_virtio_gets_xdp_only_at_an_mtu_that_loses_no_frame(monkeypatch, mtu, xdp, mode):
    monkeypatch.setattr(features, "driver_of", lambda _: "virtio_net")
    monkeypatch.setattr(features, "xdp_features", lambda _: xdp)
    card = Link(1, "card0", mac=OWN, mtu=mtu)
    assert modes_to_try("auto", hazards(card, indexed(card)))[0][0] == mode


@pytest.mark.parametrize(
    ("driver", "on", "mode"),
    [
        ("virtio_net", "rx-gro-hw", "tc"),
        ("vmxnet3", "rx-lro", "tc"),
        ("virtio_net", "rx-gro", "native"),
        ("bnxt_en", "rx-gro-hw", "native"),
    ],
)
def test_auto_keeps_a_hypervisors_merging(monkeypatch, driver, on, mode):
    monkeypatch.setattr(features, "driver_of", lambda _: driver)
    monkeypatch.setattr(features, "offloads", lambda _: frozenset({on}))
    risks = hazards(BOND[2], indexed(*BOND))
    assert [modes_to_try(wanted, risks)[0][0] for wanted in ("auto", "native")] == [mode, "native"]
