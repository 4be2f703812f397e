"""Modes that the kernel would accept on a link, and that would then do harm."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from hairpin.control.kernel import drivers, features
from hairpin.control.kernel.entrances import entrances
from hairpin.control.kernel.topology import ETHERNET, LOOPBACK, Link, Links, above
from hairpin.control.kernel.veth import peer_of

KERNEL_MODES = ("native", "generic", "tc")  # fastest first
_COST_OF_GENERIC = (
    "generic XDP stops GRO and LRO for all traffic, and cannot see a tag that was taken out"
)
# Bits of virtio's features.
_MERGEABLE_BUFFERS, _LARGE_RECEIVES, _HOST_SETS_MTU = 15, {7, 8, 9, 10}, 3
# Drivers that give up the hypervisor's merging for XDP, unasked: the offload, and ethtool's name.
_MERGED_BY_HOST = {"virtio_net": ("rx-gro-hw", "rx-gro-hw"), "vmxnet3": ("rx-lro", "lro")}
# Each offload that takes a tag out of the frame, and the one that puts it back.
_TAG_OFFLOADS = {
    "rx-vlan-hw-parse": "tx-vlan-hw-insert",
    "rx-vlan-stag-hw-parse": "tx-vlan-stag-hw-insert",
}


@dataclass(frozen=True)
class Hazard:
    """`auto` avoids them all. Naming the mode overrides one that is not certain."""

    modes: tuple[str, ...]
    text: str
    certain: bool


def hazards(link: Link, links: Links) -> tuple[Hazard, ...]:
    if link.hardware == LOOPBACK:
        text = "loopback is served from sockets; give -i the interface on which queries arrive"
        return (Hazard(KERNEL_MODES, text, certain=True),)
    if link.hardware != ETHERNET:
        text = f"{link.name} does not carry Ethernet frames"
        return (Hazard(KERNEL_MODES, text, certain=True),)
    cards = drivers.cards_of(link, links)
    checks = (_deaf_peer, _bypassed, _losing_frames, _slowing_others)
    found = [check(card) for check in checks for card in cards]
    found.append(_stripped_tags(link, links))
    return tuple(dict.fromkeys(filter(None, found)))


def cautions(link: Link, links: Links, mode: str) -> list[str]:
    """What an operator should know of a link that is served in this mode."""
    found, master = [], links.get(link.master or 0)
    if mode == "userspace":
        return []
    if master and master.kind == "bond":
        state = "a backup, so nothing is answered on it" if link.standby else "active"
        found.append(
            f"this slave of {master.name} is {state}; give `-i {shlex.quote(master.name)}` "
            "instead, which follows a failover even while no server runs"
        )
    elif master and link.up and master.up and not link.standby and not entrances(links, [link]):
        found.append(
            f"{master.name} takes this interface's frames, so the sockets answer them; "
            "give -i the interface that has the address"
        )
    if mode == "native" and (open_cards := _taking_any_tag(link, links)):
        found.append(
            "the card strips the tags of VLANs that this host does not have, so XDP cannot tell "
            f"their queries from others; on a trunk, run {_stop_stripping(open_cards)}"
        )
    return found


def titled(modes: Sequence[str]) -> str:
    """Such as "native and generic XDP"."""
    if tuple(modes) == KERNEL_MODES:
        return "XDP and tc"
    xdp = " and ".join(mode for mode in modes if mode != "tc")
    return " and ".join(filter(None, (xdp and f"{xdp} XDP", "tc" if "tc" in modes else "")))


def modes_to_try(wanted: str, risks: Sequence[Hazard]) -> tuple[list[str], list[str]]:
    """Fastest first, and what to say of the others."""
    first = wanted if wanted in KERNEL_MODES else "native"
    modes = list(dict.fromkeys((first, "tc")))
    reasons = [] if first == "native" else [f"{wanted} mode was asked for"]
    if first == "generic":
        reasons.append(_COST_OF_GENERIC)
    for risk in risks:
        affected = [mode for mode in modes if mode in risk.modes]
        if wanted in affected and not risk.certain:
            reasons.append(f"{titled([wanted])} is used as asked, but {risk.text}")
        elif affected:
            reasons.append(f"{titled(affected)} not used ({risk.text})")
            modes = [mode for mode in modes if mode not in affected]
    return modes, reasons


def _deaf_peer(link: Link) -> Hazard | None:
    if link.kind != "veth":
        return None
    peer, remedy = peer_of(link), "run `ethtool -K PEER gro on`"
    if peer and not peer.takes_xdp_frames:
        text = f"the veth's peer has neither GRO nor XDP, so it would drop replies; {remedy}"
        return Hazard(("native",), text, certain=True)
    if peer or features.XdpFeature.TRANSMIT & (features.xdp_features(link) or 0):
        return None
    text = (
        "the veth's peer is out of sight, and drops replies unless it has GRO or XDP; "
        f"{remedy}, and if need be give --mode native"
    )
    return Hazard(("native",), text, certain=False)


def _bypassed(link: Link) -> Hazard | None:
    """virtio_net accepts a program in its "big packets" mode, and `receive_big` never runs it."""
    bits = features.virtio_features(link)
    if bits is None or _MERGEABLE_BUFFERS in bits:
        return None
    if not bits & _LARGE_RECEIVES and not (_HOST_SETS_MTU in bits and link.mtu > 1500):
        return None
    text = (
        f"{link.name} is a virtio card without mergeable buffers, whose driver never runs XDP; "
        "give the machine mrg_rxbuf=on"
    )
    return Hazard(("native",), text, certain=True)


def _losing_frames(link: Link) -> Hazard | None:
    """Until 6.3, virtio_net accepts larger MTUs than `xdp_linearize_page` can fit."""
    if (driver := features.driver_of(link)) != "virtio_net":
        return None
    largest = drivers.largest_mtu(driver, drivers.takes_multi_buffer(link))
    if largest is None or link.mtu <= largest:
        return None
    text = f"on this kernel {link.name} would drop frames above an MTU of {largest:,} under XDP"
    return Hazard(("native",), text, certain=True)


def _slowing_others(link: Link) -> Hazard | None:
    """Under qemu, bulk TCP falls to a third on virtio_net and to half on vmxnet3."""
    if (driver := features.driver_of(link)) not in _MERGED_BY_HOST:
        return None
    offload, switch = _MERGED_BY_HOST[driver]
    if offload not in features.offloads(link):
        return None
    text = (
        f"XDP stops the host from merging packets for {link.name}, which slows all TCP to it; "
        f"if DNS matters more, run `ethtool -K {shlex.quote(link.name)} {switch} off`"
    )
    return Hazard(("native",), text, certain=False)


def _stripping(link: Link, links: Links) -> dict[Link, frozenset[str]]:
    """The cards that take tags out before XDP on this link sees a frame, with their offloads."""
    on = {card: features.offloads(card) for card in drivers.cards_of(link, links)}
    return {card: names for card, names in on.items() if names & _TAG_OFFLOADS.keys()}


def _taking_any_tag(link: Link, links: Links) -> dict[Link, frozenset[str]]:
    return {
        card: on
        for card, on in _stripping(link, links).items()
        if card.kind is None and (card.promiscuous or "rx-vlan-filter" not in on)
    }


def _stop_stripping(cards: dict[Link, frozenset[str]]) -> str:
    commands = (
        f"ethtool -K {shlex.quote(card.name)} rxvlan off"
        + " rx-vlan-stag-hw-parse off" * ("rx-vlan-stag-hw-parse" in on)
        for card, on in cards.items()
    )
    return f"`{' && '.join(commands)}`"


def _stripped_tags(link: Link, links: Links) -> Hazard | None:
    users = (
        each
        for each in above(links, link)
        if each.kind in ("vlan", "openvswitch") or each.filters_vlans
    )
    if (user := next(users, None)) is None:
        return None
    cards = _stripping(link, links)
    if any(each.kind == "veth" for each in drivers.cards_of(link, links)):
        # Whether a tag travels inside the frame is up to whatever sends it to the peer.
        text = f"a veth can hide VLAN tags from XDP, and {user.name} uses them"
    elif cards:
        text = (
            f"the card strips VLAN tags before XDP, and {user.name} uses them; "
            f"run {_stop_stripping(cards)}"
        )
    else:
        return None
    # Generic XDP keeps a stripped tag beside the frame, but counts on the card to put it back.
    restored = all(
        back in on for on in cards.values() for out, back in _TAG_OFFLOADS.items() if out in on
    )
    return Hazard(("native",) if restored else ("native", "generic"), text, certain=False)
