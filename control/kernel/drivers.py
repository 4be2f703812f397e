"""What the drivers of servers' cards demand for native XDP, read from Linux 6.1 and 6.12.

The kernel has the last word: none of this stops an attempt to attach. It explains a refusal, which
most drivers do only in the kernel's log.
"""

import mmap
import os
import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hairpin.control.kernel import features
from hairpin.control.kernel.features import Channels, XdpFeature
from hairpin.control.kernel.topology import Link, Links, slaves

_PAGE = 4096  # the MTUs are for pages of this size
_SWITCHES = {"rx-lro": "lro", "rx-gro-hw": "rx-gro-hw"}
_RESTARTS = "which restarts the link for a moment"


# The arguments for `ethtool -L` that meet the rule: "" if it is met, and None if it cannot be.
_Rule = Callable[[Channels], str | None]


def _ena(now: Channels) -> str | None:
    half = now.max_combined // 2
    return "" if now.combined <= half else f"combined {half}" if half else None


def _gve(now: Channels) -> str | None:
    count = min(now.rx, now.tx, now.max_tx // 2)
    return "" if now.rx == now.tx == count else f"rx {count} tx {count}" if count else None


def _bnxt(now: Channels) -> str | None:
    # Where it cannot split rings into rx and tx, it reports no maximum for them.
    count = min(now.combined or now.rx, now.max_combined, now.max_tx // 2 or now.max_combined)
    return "" if now.combined == count else f"rx 0 tx 0 combined {count}" if count else None


@dataclass(frozen=True)
class Limits:
    linear_mtu: int  # the largest with one buffer to a frame
    # Whether it takes a multi-buffer program, and so any MTU, on a kernel too old to say (to 6.2).
    early_multi_buffer: bool = False
    merging: tuple[str, ...] = ()  # offloads that must be off
    queue_rule: tuple[str, _Rule] | None = None
    most_cpus: int | None = None
    attaching: str = "restarts the link"  # and so does detaching
    replacing_drops_link: bool = False
    also: str = ""  # what it demands that cannot be seen from here


LIMITS = {
    # mlx5e_xdp_allowed, mlx5e_xdp_max_mtu, mlx5e_xdp_set
    "mlx5_core": Limits(3498, merging=("rx-lro", "rx-gro-hw"), attaching="reopens the queues"),
    # ice_xdp_setup_prog, ice_vsi_determine_xdp_res
    "ice": Limits(3046, also="a free transmit queue for every two CPUs"),
    # i40e_xdp_setup
    "i40e": Limits(3046, attaching="resets the card"),
    # ixgbe_xdp_setup, ixgbe_change_mtu
    "ixgbe": Limits(3046, merging=("rx-lro",), most_cpus=128, also="SR-IOV and DCB to be off"),
    # bnxt_xdp_set, BNXT_MAX_PAGE_MODE_MTU
    "bnxt_en": Limits(
        3502,
        early_multi_buffer=True,
        queue_rule=("combined queues, and a spare transmit ring for each", _bnxt),
        replacing_drops_link=True,
    ),
    # ena_xdp_allowed, ena_xdp_set
    "ena": Limits(3498, queue_rule=("half of its queues to be unused", _ena)),
    # verify_xdp_configuration, gve_set_xdp
    "gve": Limits(
        2032,
        merging=("rx-lro",),
        queue_rule=("as many rx as tx queues, and half of them unused", _gve),
        replacing_drops_link=True,
        also="a kernel newer than 6.1, and the GQI-QPL queue format",
    ),
    # virtnet_xdp_set
    "virtio_net": Limits(
        3506,
        attaching="turns off the host's merging and checksums for all received traffic",
        also="a host that lets the guest turn its receive offloads off",
    ),
}


def largest_mtu(driver: str, multi_buffer: bool | None) -> int | None:
    """For native XDP; None if XDP sets no limit, or none is known.

    `multi_buffer` is what the kernel says of the link, or None if it is too old to say.
    """
    limits = LIMITS.get(driver)
    if limits is None or mmap.PAGESIZE != _PAGE:
        return None
    jumbo = limits.early_multi_buffer if multi_buffer is None else multi_buffer
    return None if jumbo else limits.linear_mtu


def advice(
    driver: str,
    name: str,
    mtu: int,
    channels: Channels | None,
    offloads: frozenset[str],
    cpus: int,
    multi_buffer: bool | None = None,
) -> list[str]:
    """Each thing that keeps this card from native XDP, with its remedy."""
    limits = LIMITS.get(driver)
    if limits is None:
        return []
    found = []
    if (largest := largest_mtu(driver, multi_buffer)) and mtu > largest:
        found.append(_mtu_advice(driver, shlex.quote(name), largest))
    found += _settings_advice(limits, shlex.quote(name), channels, offloads)
    if limits.most_cpus and cpus > limits.most_cpus:
        found.append(f"needs a machine of at most {limits.most_cpus} CPUs")
    return [f"for native XDP, {driver} {text}" for text in found]


def takes_multi_buffer(card: Link) -> bool | None:
    flags = features.xdp_features(card)
    return None if flags is None else XdpFeature.MULTI_BUFFER in flags


def cards_of(link: Link, links: Links) -> list[Link]:
    """The links whose drivers would run native XDP that is attached to this one."""
    return [each for each in (link, *slaves(links, link)) if each.kind != "bond"]


def obstacles(link: Link, links: Links) -> list[str]:
    """`advice` for a link as it stands, or for each card of a bond."""
    return [
        text
        for card in cards_of(link, links)
        for text in advice(
            features.driver_of(card),
            card.name,
            card.mtu,
            features.channels(card.name),
            features.offloads(card),
            os.cpu_count() or 1,
            takes_multi_buffer(card),
        )
    ]


def _mtu_advice(driver: str, name: str, largest: int) -> str:
    # No command lowers it: the neighbours would go on sending frames that the card then drops.
    text = f"needs an MTU of at most {largest:,} on this kernel, which the whole network must share"
    if driver == "mlx5_core":
        text += f"; or run `ethtool --set-priv-flags {name} rx_striding_rq off`, {_RESTARTS}"
    return text


def _settings_advice(
    limits: Limits, name: str, channels: Channels | None, offloads: frozenset[str]
) -> Iterator[str]:
    if merging := [f"{_SWITCHES[each]} off" for each in limits.merging if each in offloads]:
        command = f"ethtool -K {name} {' '.join(merging)}"
        yield f"needs the card not to merge packets; run `{command}`, {_RESTARTS}"
    if limits.queue_rule and channels:
        need, rule = limits.queue_rule
        if (arguments := rule(channels)) is None:
            yield f"needs {need}, and this card has too few"
        elif arguments:
            yield f"needs {need}; run `ethtool -L {name} {arguments}`, {_RESTARTS}"
