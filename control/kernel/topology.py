"""The host's links, how they are stacked, and the addresses that it takes for its own."""

import socket
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from ipaddress import ip_network

from hairpin.bpf.admission import Network, Tag
from hairpin.control.kernel import rtnl

ETHERNET, LOOPBACK = 1, 772  # ARPHRD_*
_HEADER = struct.Struct("=BxHiII")  # ifinfomsg
_ROUTE = struct.Struct("=BBxxBBxB4x")  # rtmsg: family, prefix length, table, protocol and type
_RTM_GETLINK, _RTM_GETROUTE = 18, 26
_IFF_UP, _IFF_LOWER_UP = 1, 1 << 16
_ADDRESS, _IFNAME, _MTU, _LINK, _MASTER, _LINKINFO, _AF_SPEC = 1, 3, 4, 5, 10, 18, 26
_EXT_MASK, _PROMISCUITY, _LINK_NETNSID, _XDP, _PROP_LIST = 29, 30, 37, 43, 52
_KIND, _DATA, _SLAVE_KIND, _SLAVE_DATA = 1, 2, 4, 5
_XDP_NATIVE, _XDP_GENERIC, _XDP_OFFLOADED = 5, 6, 7
_VLAN_ID, _VLAN_PROTOCOL = 1, 5
_BRIDGE_FILTERING, _BRIDGE_PROTOCOL, _PORT_STATE, _FORWARDING = 7, 8, 1, 3
_BOND_ALL_ACTIVE, _SLAVE_STATE, _BACKUP = 17, 1, 1
_BRIDGE_VLAN, _PVID, _UNTAGGED, _RANGE_BEGIN = 2, 2, 4, 8
_WITH_VLAN_RANGES, _WITHOUT_STATISTICS = 4, 8
_LOCAL_TABLE, _LOCAL, _ANYCAST, _ADVERTISED = 255, 2, 4, 9
_DESTINATION, _WAY_OUT = 1, 4
_SERVICE_TAG = b"\x88\xa8"


@dataclass(frozen=True)
class Vlans:
    """Those of a filtering bridge's port, or of the bridge itself."""

    members: frozenset[int] = frozenset()
    untagged: frozenset[int] = frozenset()
    native: int | None = None  # the PVID


@dataclass(frozen=True)
class Link:
    index: int
    name: str
    other_names: tuple[str, ...] = ()
    hardware: int = ETHERNET
    kind: str | None = None  # "veth", "vlan", "bond"...; None for a card
    mac: bytes = b""
    mtu: int = 1500
    up: bool = True
    carrier: bool = True
    promiscuous: bool = False
    parent: int | None = None  # the link in this namespace that it is stacked on
    master: int | None = None
    peer: int | None = None  # a veth's other end
    peer_namespace: int | None = None  # its id as seen from here, unless it is this one
    standby: bool = False  # its master drops what it receives: a backup slave, a blocked port
    tag: Tag | None = None  # a VLAN device's; with VLAN 0, the kind that a bridge filters by
    vlans: Vlans = field(default_factory=Vlans)
    native_xdp: int | None = None  # programs' ids
    generic_xdp: int | None = None
    offloaded_xdp: int | None = None

    @property
    def filters_vlans(self) -> bool:
        return self.kind == "bridge" and self.tag is not None


Links = Mapping[int, Link]


def named(links: Links, name: str) -> Link | None:
    return next((each for each in links.values() if name in (each.name, *each.other_names)), None)


def slaves(links: Links, link: Link) -> list[Link]:
    """The links that this one hands native XDP to: a bond's, or netvsc's virtual function."""
    hands_on = link.kind in ("bond", None)
    direct = [each for each in links.values() if hands_on and each.master == link.index]
    return direct + [lower for each in direct for lower in slaves(links, each)]


def below(links: Links, link: Link) -> list[Link]:
    """Every link through which frames reach this one, nearest first."""
    return _reached(links, link, ((upper, lower) for lower, upper in _stacked(links)))


def above(links: Links, link: Link) -> list[Link]:
    """Every link that takes frames from this one, nearest first."""
    return _reached(links, link, _stacked(links))


def _stacked(links: Links) -> Iterator[tuple[int, int]]:
    """Each lower link with an upper one."""
    for each in links.values():
        if each.master and each.master in links:
            yield each.index, each.master
        if each.parent and each.parent in links:
            yield each.parent, each.index


def _reached(links: Links, start: Link, steps: Iterable[tuple[int, int]]) -> list[Link]:
    onward = defaultdict(list)
    for source, target in steps:
        onward[source].append(target)
    found = [start.index]
    for index in found:
        found += onward.pop(index, ())
    return [links[index] for index in dict.fromkeys(found) if index != start.index]


def read_links() -> dict[int, Link]:
    with rtnl.open_socket() as route:
        bodies = list(_dump_links(route, socket.AF_UNSPEC, _WITHOUT_STATISTICS))
        vlans = {}
        if any(_info(body)[0] == "bridge" for body in bodies):
            ports = _dump_links(route, socket.AF_BRIDGE, _WITH_VLAN_RANGES)
            vlans = {_HEADER.unpack_from(body)[2]: _vlans(body) for body in ports}
    lenient = {_HEADER.unpack_from(body)[2] for body in bodies if _takes_from_backups(body)}
    return {link.index: link for link in (_link(body, vlans, lenient) for body in bodies)}


def read_link(route: socket.socket, index: int) -> Link:
    """In the socket's namespace, and without what only its neighbours can tell."""
    return _link(rtnl.get(route, _RTM_GETLINK, _HEADER.pack(0, 0, index, 0, 0)), {}, set())


def own_networks() -> tuple[list[Network], list[Network]]:
    """What the local routing table delivers to this host: unicast, then broadcast and anycast."""
    unicast: list[Network] = []
    shared: list[Network] = []
    for family, size in ((socket.AF_INET, 4), (socket.AF_INET6, 16)):
        for length, kind, found in _routes(family, table=_LOCAL_TABLE):
            if _LOCAL <= kind <= _ANYCAST:
                network = ip_network((found.get(_DESTINATION, bytes(size)), length))
                (unicast if kind == _LOCAL else shared).append(network)
    return unicast, shared


def routed_by_advertisement() -> list[int]:
    """The links that have IPv6 routes from router advertisements."""
    routes = _routes(socket.AF_INET6, protocol=_ADVERTISED)
    return [rtnl.integer(found.get(_WAY_OUT, b"")) for _, _, found in routes]


def _routes(
    family: int, table: int = 0, protocol: int = 0
) -> Iterator[tuple[int, int, dict[int, bytes]]]:
    """The prefix length, type and attributes of each. 0 stands for any table or protocol."""
    with rtnl.open_socket() as route:
        bodies = rtnl.dump(route, _RTM_GETROUTE, _ROUTE.pack(family, 0, table, protocol, 0))
    for body in bodies:
        its_family, length, its_table, _, kind = _ROUTE.unpack_from(body)
        if its_family == family and table in (0, its_table):
            yield length, kind, rtnl.attributes(body[_ROUTE.size :])


def _dump_links(route: socket.socket, family: int, extras: int) -> Iterator[bytes]:
    request = _HEADER.pack(family, 0, 0, 0, 0) + rtnl.attribute(_EXT_MASK, rtnl.word(extras))
    yield from rtnl.dump(route, _RTM_GETLINK, request)


def _info(body: bytes) -> tuple[str | None, dict[int, bytes], str | None, dict[int, bytes]]:
    """A link's kind and settings, then its master's kind and its settings as a member."""
    info = rtnl.attributes(rtnl.attributes(body[_HEADER.size :]).get(_LINKINFO, b""))
    kind, master = (rtnl.text(info.get(key, b"")) or None for key in (_KIND, _SLAVE_KIND))
    data, membership = (rtnl.attributes(info.get(key, b"")) for key in (_DATA, _SLAVE_DATA))
    return kind, data, master, membership


def _takes_from_backups(body: bytes) -> bool:
    kind, data, _, _ = _info(body)
    return kind == "bond" and any(data.get(_BOND_ALL_ACTIVE, b""))


def _link(body: bytes, vlans: Mapping[int, Vlans], lenient_bonds: set[int]) -> Link:
    _, hardware, index, flags, _ = _HEADER.unpack_from(body)
    found = rtnl.attributes(body[_HEADER.size :])
    kind, data, master_kind, membership = _info(body)
    xdp = rtnl.attributes(found.get(_XDP, b""))

    def number(key: int, among: Mapping[int, bytes] = found) -> int:
        return rtnl.integer(among.get(key, b""))

    tag = None
    if kind == "vlan":
        tag = Tag(number(_VLAN_ID, data), data.get(_VLAN_PROTOCOL) == _SERVICE_TAG)
    elif kind == "bridge" and number(_BRIDGE_FILTERING, data):
        tag = Tag(0, data.get(_BRIDGE_PROTOCOL) == _SERVICE_TAG)
    standby = master_kind == "bridge" and number(_PORT_STATE, membership) != _FORWARDING
    if master_kind == "bond" and number(_MASTER) not in lenient_bonds:
        standby = number(_SLAVE_STATE, membership) == _BACKUP
    is_stacked = kind not in ("veth", "netkit") and _LINK_NETNSID not in found
    return Link(
        index=index,
        name=rtnl.text(found[_IFNAME]),
        other_names=tuple(rtnl.text(name) for _, name in rtnl.listed(found.get(_PROP_LIST, b""))),
        hardware=hardware,
        kind=kind,
        mac=found.get(_ADDRESS, b""),
        mtu=number(_MTU),
        up=bool(flags & _IFF_UP),
        carrier=bool(flags & _IFF_LOWER_UP),
        promiscuous=bool(number(_PROMISCUITY)),
        parent=number(_LINK) or None if is_stacked else None,
        master=number(_MASTER) or None,
        peer=number(_LINK) if kind == "veth" else None,
        peer_namespace=number(_LINK_NETNSID) if _LINK_NETNSID in found else None,
        standby=standby,
        tag=tag,
        vlans=vlans.get(index, Vlans()),
        native_xdp=number(_XDP_NATIVE, xdp) or None,
        generic_xdp=number(_XDP_GENERIC, xdp) or None,
        offloaded_xdp=number(_XDP_OFFLOADED, xdp) or None,
    )


def _vlans(body: bytes) -> Vlans:
    members: set[int] = set()
    untagged: set[int] = set()
    native = first = None
    for key, value in rtnl.listed(rtnl.attributes(body[_HEADER.size :]).get(_AF_SPEC, b"")):
        if key != _BRIDGE_VLAN:
            continue
        flags, vlan = struct.unpack("=HH", value)
        if flags & _RANGE_BEGIN:
            first = vlan
            continue
        span, first = range(first or vlan, vlan + 1), None
        members.update(span)
        untagged.update(span if flags & _UNTAGGED else ())
        native = vlan if flags & _PVID else native
    return Vlans(frozenset(members), frozenset(untagged), native)
