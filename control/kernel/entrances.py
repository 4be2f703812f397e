"""Which frames on an interface reach this host's IP layer, by following the links above it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from hairpin.bpf.admission import MAX_TAGS, Entrance, Tag
from hairpin.control.kernel.topology import ETHERNET, Link, Links, slaves

_WITH_OWN_MAC = ("macvlan", "ipvlan")
_SOCKETS_SPAN_VRFS = Path("/proc/sys/net/ipv4/udp_l3mdev_accept")


class _Way(NamedTuple):
    mac: bytes
    tags: tuple[Tag, ...]
    device: int


class _Stack(NamedTuple):
    links: Links
    children: dict[int | None, list[Link]]  # by their parent


def entrances(links: Links, served: Iterable[Link]) -> tuple[Entrance, ...]:
    """Those with fewer tags first."""
    found: dict[Entrance, None] = {}
    stack = _Stack(links, defaultdict(list))
    for each in links.values():
        stack.children[each.parent].append(each)
    for link in served:
        if link.hardware != ETHERNET:
            continue
        # A bond hands native XDP to its slaves, and the program then sees their indexes.
        active = [each for each in slaves(links, link) if not each.standby]
        for mac, tags, device in _ways(stack, link):
            if len(tags) <= MAX_TAGS:
                for each in (*active, link):
                    found[Entrance(each.index, mac, tags, device)] = None
    return tuple(sorted(found, key=lambda entrance: len(entrance.tags)))


def _ways(stack: _Stack, link: Link) -> Iterator[_Way]:
    if not link.up:
        return
    for upper in stack.children[link.index]:
        if upper.kind == "vlan" and upper.tag:
            outer = (upper.tag,) if upper.tag.vlan else ()
            yield from (way._replace(tags=outer + way.tags) for way in _ways(stack, upper))
        elif upper.kind in _WITH_OWN_MAC:
            yield from _ways(stack, upper)
    master = stack.links.get(link.master or 0)
    if master is None or (master.kind == "vrf" and _sockets_span_vrfs()):
        yield _Way(link.mac, (), link.index)
    elif link.standby:
        return
    elif master.kind == "bridge":
        yield from _through_bridge(stack, link, master)
    elif master.kind == "bond" or (master.kind is None and master.mac == link.mac):
        # The second is a paravirtual card over its virtual function: netvsc, or net_failover.
        yield from _ways(stack, master)
    # Whether any other master takes a frame, Open vSwitch or a team, netlink does not say.


def _through_bridge(stack: _Stack, port: Link, bridge: Link) -> Iterator[_Way]:
    for way in _ways(stack, bridge):
        for tags in _tags_at_port(port, bridge, way.tags):
            yield way._replace(tags=tags)
            if way.mac == bridge.mac:
                yield _Way(port.mac, tags, way.device)


def _tags_at_port(port: Link, bridge: Link, tags: tuple[Tag, ...]) -> Iterator[tuple[Tag, ...]]:
    """The tags with which a frame must come in, for the bridge to hand it up with these."""
    if bridge.tag is None:
        yield tags
        return
    kind = bridge.tag.is_service
    choices = [(vlan, tags) for vlan in sorted(bridge.vlans.untagged)]
    if tags and tags[0].is_service == kind:
        vlan = tags[0].vlan
        choices = [(vlan, tags[1:])] if vlan in bridge.vlans.members - bridge.vlans.untagged else []
    for vlan, inner in choices:
        if vlan == port.vlans.native:
            yield inner
        if vlan in port.vlans.members:
            yield (Tag(vlan, kind), *inner)


def _sockets_span_vrfs() -> bool:
    try:
        return _SOCKETS_SPAN_VRFS.read_text().strip() == "1"
    except OSError:
        return False
