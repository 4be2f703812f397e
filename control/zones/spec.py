"""What the configuration says about one zone."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from pathlib import Path
from typing import TypeAlias

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone

Address: TypeAlias = IPv4Address | IPv6Address

# The values of `Key.algorithm`.
ALGORITHMS = ("hmac-md5", "hmac-sha1", "hmac-sha224", "hmac-sha256", "hmac-sha384", "hmac-sha512")


@dataclass(frozen=True)
class Key:
    name: Name
    algorithm: str
    secret: bytes = field(repr=False)


@dataclass(frozen=True)
class Remote:
    """Another server: a primary to ask, or a secondary to notify."""

    address: Address
    port: int = 53
    key: Key | None = None
    source: Address | None = None  # ours; None: the routing table chooses

    def __str__(self) -> str:
        return f"{self.address}@{self.port}"


@dataclass(frozen=True)
class Grant:
    """One entry of an access list. Whatever is set must match."""

    network: IPv4Network | IPv6Network | None = None
    key: Key | None = None

    def admits(self, client: Address, key: Key | None) -> bool:
        if self.network is None:
            return self.key is not None and self.key == key
        return client in self.network and self.key in (None, key)


@dataclass(frozen=True)
class ZoneSpec:
    origin: Name | None  # None: the file says
    file: Path | None = None
    primaries: tuple[Remote, ...] = ()
    notify: tuple[Remote, ...] = ()
    allow_transfer: tuple[Grant, ...] = ()
    allow_update: tuple[Grant, ...] = ()
    allow_notify: tuple[Grant, ...] = ()  # besides the primaries
    transfer_limit: int | None = None  # bytes; None: the default
    preloaded: Zone | None = None  # from an image
