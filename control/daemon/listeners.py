"""Works out where to listen, and the UDP size limit at each address, for every tier at once."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address

from hairpin.bpf import abi
from hairpin.bpf.admission import MAX_ENTRANCES, Entrance, Network
from hairpin.bpf.settings import MIN_UDP_SIZE, Listener
from hairpin.control.config.model import Config, Endpoint
from hairpin.control.kernel import topology
from hairpin.control.kernel.entrances import entrances
from hairpin.control.kernel.links import all_addresses
from hairpin.control.userspace.tier import SocketPlan
from hairpin.control.zones.spec import Address

DNS_PORT = 53
UNPRIVILEGED_PORT = 5300
_HEADER_BYTES = {4: 20 + 8, 6: 40 + 8}


@dataclass(frozen=True)
class Host:
    links: topology.Links
    addresses: Mapping[int, Sequence[Address]]  # by link
    local: Sequence[Network]  # delivered here: the addresses that are ready, and local routes
    broadcast: Sequence[Network] = ()


@dataclass(frozen=True)
class Plan:
    sockets: SocketPlan
    kernel: tuple[Listener, ...]
    entrances: tuple[Entrance, ...]
    own: tuple[Network, ...]  # sources that the kernel tiers leave to the stack
    public: tuple[Address, ...]  # served addresses that the Internet can route to
    warnings: tuple[str, ...]


def read_host() -> Host:
    addresses = {index: list(map(_unscoped, each)) for index, each in all_addresses().items()}
    return Host(topology.read_links(), addresses, *topology.own_networks())


def _unscoped(address: Address) -> Address:
    return ip_address(address.packed)


def _endpoints(config: Config, host: Host, served: list[topology.Link]) -> list[Endpoint]:
    wanted = list(config.listen)
    if not wanted and not config.interfaces:
        port = DNS_PORT if os.geteuid() == 0 else UNPRIVILEGED_PORT
        return [Endpoint(IPv4Address("127.0.0.1"), port)]
    for link in () if wanted else served:
        for address in host.addresses.get(link.index, ()):
            if address.version == 6 and address.is_link_local:
                address = IPv6Address(f"{address}%{link.name}")
            wanted.append(Endpoint(address, DNS_PORT))
    wildcards = {(address.version, port) for address, port in wanted if address.is_unspecified}
    return [
        each
        for each in dict.fromkeys(wanted)
        if each.address.is_unspecified or (each.address.version, each.port) not in wildcards
    ]


class _Planner:
    def __init__(self, config: Config, host: Host) -> None:
        found = (topology.named(host.links, name) for name in config.interfaces)
        self.served = list(filter(None, found))
        self.entrances = entrances(host.links, self.served)
        self._config, self._host = config, host
        self._reached = {each.device for each in self.entrances}
        self._single = {each.network_address for each in host.local if each.num_addresses == 1}
        self._wide = [each for each in host.local if each.num_addresses > 1]
        # Where several links have one address, that behind a served interface counts.
        self.holders = {
            address: link
            for link in sorted(host.links.values(), key=lambda each: each.index in self._reached)
            for address in host.addresses.get(link.index, ())
        }

    def is_local(self, address: Address) -> bool:
        bare = _unscoped(address)
        return bare in self._single or any(bare in each for each in self._wide)

    def holder(self, address: Address) -> topology.Link | None:
        if isinstance(address, IPv6Address) and (scope := address.scope_id):
            links = self._host.links
            link = links.get(int(scope)) if scope.isdigit() else topology.named(links, scope)
            held = link and _unscoped(address) in self._host.addresses.get(link.index, ())
            return link if held else None
        return self.holders.get(address)

    def limit(self, address: Address) -> int:
        # A query for any address may come in, and its reply go out, on any served interface.
        sizes = [link.mtu for link in filter(None, (*self.served, self.holder(address)))]
        room = min(sizes, default=1 << 16) - _HEADER_BYTES[address.version]
        return max(min(self._config.udp_size, room), MIN_UDP_SIZE)

    def listeners(self, endpoints: list[Endpoint]) -> list[Listener]:
        """Those behind the served interfaces first."""
        found = []
        for address, port in endpoints:
            device = link.index if (link := self.holder(address)) else 0
            is_near = device in self._reached
            can_arrive = is_near or (self.served and not address.is_link_local)
            if can_arrive and self.is_local(address) and not address.is_loopback:
                found.append(Listener(_unscoped(address), port, self.limit(address), device))
        return sorted(found, key=lambda each: each.device not in self._reached)


def plan_listeners(config: Config, host: Host) -> Plan:
    planner = _Planner(config, host)
    endpoints = _endpoints(config, host, planner.served)
    reached: list[Endpoint] = []
    warnings = []
    for address, port in endpoints:
        if address.is_unspecified:
            behind = (each for each in planner.holders if each.version == address.version)
            reached += (Endpoint(each, port) for each in behind)
        elif planner.holder(address) or planner.is_local(address):
            reached.append(Endpoint(address, port))
        else:
            warnings.append(f"this host does not have {address}; it is served once it does")
    kernel = planner.listeners(reached)
    if (extra := len(kernel) - abi.MAX_LISTENERS) > 0:
        warnings.append(f"the kernel serves {abi.MAX_LISTENERS} addresses; userspace, {extra} more")
    if (extra := len(planner.entrances) - MAX_ENTRANCES) > 0:
        warnings.append(
            f"the kernel knows {MAX_ENTRANCES} combinations of interface, VLAN and MAC; "
            f"userspace serves {extra} more"
        )
    if not endpoints:
        warnings.append(f"{', '.join(config.interfaces)}: no address yet; waiting for one")
    sockets = SocketPlan(
        endpoints={each: planner.limit(each.address) for each in endpoints},
        limits={_unscoped(address): planner.limit(address) for address, _ in reached},
        tcp_connections=config.tcp_connections,
        tcp_idle_timeout=config.tcp_idle_timeout,
    )
    return Plan(
        sockets,
        tuple(kernel[: abi.MAX_LISTENERS]),
        planner.entrances,
        (*host.local, *host.broadcast) if kernel else (),
        tuple(address for address in sockets.limits if address.is_global),
        tuple(warnings),
    )
