"""Works out where to listen, and the UDP size limit at each address, for every tier at once."""

import os
import socket
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from hairpin.bpf import abi
from hairpin.bpf.settings import MIN_UDP_SIZE, Listener
from hairpin.control.config.model import Config, Endpoint
from hairpin.control.kernel.errors import DatapathError
from hairpin.control.kernel.links import all_addresses, interface_mtu
from hairpin.control.userspace.loops import family_of
from hairpin.control.userspace.tier import SocketPlan
from hairpin.control.zones.spec import Address

DNS_PORT = 53
UNPRIVILEGED_PORT = 5300
_HEADER_BYTES = {4: 20 + 8, 6: 40 + 8}


class Link(NamedTuple):
    mtu: int
    addresses: tuple[Address, ...]


@dataclass(frozen=True)
class Plan:
    sockets: SocketPlan
    kernel: tuple[Listener, ...]
    public: tuple[Address, ...]  # served addresses that the Internet can route to
    warnings: tuple[str, ...]


def read_links() -> dict[str, Link]:
    links, by_index = {}, all_addresses()
    for index, name in socket.if_nameindex():
        with suppress(DatapathError):  # it has just gone
            addresses = tuple(map(_unscoped, by_index.get(index, ())))
            links[name] = Link(interface_mtu(name), addresses)
    return links


def _unscoped(address: Address) -> Address:
    return ip_address(address.packed)


def _is_local(address: Address) -> bool:
    """Also true of an address that only a local route, or ip_nonlocal_bind, gives us."""
    try:
        with socket.socket(family_of(address), socket.SOCK_DGRAM) as probe:
            probe.bind((str(address), 0))
    except OSError:
        return False
    return True


def _endpoints(config: Config, links: Mapping[str, Link]) -> list[Endpoint]:
    wanted = list(config.listen)
    if not wanted and not config.interfaces:
        port = DNS_PORT if os.geteuid() == 0 else UNPRIVILEGED_PORT
        return [Endpoint(IPv4Address("127.0.0.1"), port)]
    for name in () if wanted else config.interfaces:
        for address in links[name].addresses if name in links else ():
            if address.version == 6 and address.is_link_local:
                address = IPv6Address(f"{address}%{name}")
            wanted.append(Endpoint(address, DNS_PORT))
    wildcards = {(address.version, port) for address, port in wanted if address.is_unspecified}
    return [
        each
        for each in dict.fromkeys(wanted)
        if each.address.is_unspecified or (each.address.version, each.port) not in wildcards
    ]


def plan_listeners(config: Config, links: Mapping[str, Link]) -> Plan:
    served = [links[name] for name in config.interfaces if name in links]
    on_served = {address for link in served for address in link.addresses}
    mtus = {address: link.mtu for link in links.values() for address in link.addresses}

    def limit(address: Address) -> int:
        # A query for any address may come in, and its reply go out, on any served interface.
        sizes = [link.mtu for link in served] + [mtus.get(_unscoped(address), 1 << 16)]
        room = min(sizes) - _HEADER_BYTES[address.version]
        return max(min(config.udp_size, room), MIN_UDP_SIZE)

    endpoints = _endpoints(config, links)
    reached: dict[Endpoint, None] = {}
    for address, port in endpoints:
        if address.is_unspecified:
            behind = [each for each in mtus if each.version == address.version]
        else:
            behind = (
                [_unscoped(address)] if _unscoped(address) in mtus or _is_local(address) else []
            )
        reached |= dict.fromkeys(Endpoint(each, port) for each in behind)
    kernel = [
        Listener(address, port, limit(address))
        for address, port in sorted(reached, key=lambda each: each.address not in on_served)
        if served and (address in on_served or not (address.is_loopback or address.is_link_local))
    ]
    warnings = []
    if len(kernel) > abi.MAX_LISTENERS:
        extra = len(kernel) - abi.MAX_LISTENERS
        warnings.append(f"the kernel serves {abi.MAX_LISTENERS} addresses; userspace, {extra} more")
    if not endpoints:
        warnings.append(f"{', '.join(config.interfaces)}: no address yet; waiting for one")
    sockets = SocketPlan(
        endpoints={each: limit(each.address) for each in endpoints},
        assigned=frozenset(each for each in endpoints if _unscoped(each.address) in mtus),
        limits={address: limit(address) for address, _ in reached},
        tcp_connections=config.tcp_connections,
        tcp_idle_timeout=config.tcp_idle_timeout,
    )
    public = tuple(address for address in sockets.limits if address.is_global)
    return Plan(sockets, tuple(kernel[: abi.MAX_LISTENERS]), public, tuple(warnings))
