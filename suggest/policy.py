"""Which names may be redirected, and who counts as one client."""

import re
from collections.abc import Iterable, Set
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

from hairpin.suggest.hostname import is_host

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

_LEFT_ALONE = frozenset(
    (
        # RFC 6761, 6762, 7686 and 9476, ICANN's private-use `internal`, and all of `arpa`, with the
        # reverse names. RFC 6761 section 6.5 tells resolvers to treat the example names as usual.
        *("alt", "arpa", "internal", "invalid", "local", "localhost", "onion", "test"),
        # Private by custom: RFC 6762 appendix G, and what routers and clusters hand out.
        *("corp", "home", "intranet", "lan", "private", "domain", "localdomain", "localnet"),
        *("dhcp", "gateway", "modem", "router", "wlan", "workgroup", "fritz.box", "speedport.ip"),
        *("consul", "docker", "i2p", "novalocal", "openstacklocal", "svc"),
        # A network denies these to turn off Firefox's DNS over HTTPS and iCloud Private Relay.
        *("use-application-dns.net", "mask.icloud.com", "mask-h2.icloud.com"),
        *("mask-api.icloud.com", "mask-canary.icloud.com", "mask.apple-dns.net"),
        "doh.dns.apple.com",
        # Blocklists of names, under which any address means "listed".
        *("dbl.spamhaus.org", "dq.spamhaus.net", "multi.surbl.org", "multi.uribl.com"),
    )
)
# Software trusts whatever answers to these with its proxy, its tunnel or its mail password.
_DISCOVERY = frozenset(("wpad", "isatap", "autoconfig", "autodiscover"))
# RFC 5782: under a blocklist, any address in the answer means "listed".
_REVERSED_ADDRESS = re.compile(r"(?:[0-9]{1,3}\.){4}|(?:[0-9a-f]\.){32}")


def is_ordinary(name: str, excluded: Set[str]) -> bool:
    """Whether `name` is one that a person might type and that nothing relies on being absent."""
    labels = name.split(".")
    suffixes = [".".join(labels[start:]) for start in range(len(labels))]
    return (
        is_host(name)
        and len(labels) > 1  # a lone label is a neighbour's, which other protocols go on to find
        and labels[0] not in _DISCOVERY
        and not _REVERSED_ADDRESS.match(name)
        and _LEFT_ALONE.isdisjoint(suffixes)
        and excluded.isdisjoint(suffixes)
    )


def peer_address(host: str) -> Address:
    address = ip_address(host.partition("%")[0])
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


def is_within(address: Address, networks: Iterable[Network]) -> bool:
    return any(address in network for network in networks)


def client_of(address: Address, ipv6_bits: int) -> str:
    """One device keeps changing its IPv6 address (RFC 8981), so a whole prefix is one client."""
    if isinstance(address, IPv4Address):
        return str(address)
    return str(IPv6Network((int(address), ipv6_bits), strict=False))
