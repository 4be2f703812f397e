"""What the configuration says about one zone."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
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

    def is_at(self, client: Address) -> bool:
        """A client's address comes without the scope that a link-local server's has."""
        return self.address.packed == client.packed


@dataclass(frozen=True)
class Grant:
    """One entry of an access list. Whatever is set must match."""

    network: IPv4Network | IPv6Network | None = None
    key: Key | None = None

    def admits(self, client: Address, key: Key | None) -> bool:
        if self.network is None:
            return self.key is not None and self.key == key
        return client in self.network and self.key in (None, key)


@dataclass(frozen=True, slots=True)
class ZoneSpec:
    origin: Name | None  # None: the file says
    file: str | None = None  # a Path would triple what a small zone costs
    primaries: tuple[Remote, ...] = ()
    notify: tuple[Remote, ...] = ()
    allow_transfer: tuple[Grant, ...] = ()
    allow_update: tuple[Grant, ...] = ()
    allow_notify: tuple[Grant, ...] = ()  # besides the primaries
    transfer_limit: int | None = None  # bytes; None: the default
    preloaded: Zone | None = None  # from an image

    @property
    def source(self) -> str:
        return ", ".join(map(str, self.primaries)) or str(self.file or "image")

    @property
    def keys(self) -> set[Key]:
        uses = *self.primaries, *self.notify
        grants = *self.allow_transfer, *self.allow_update, *self.allow_notify
        return {key for key in [use.key for use in uses] + [grant.key for grant in grants] if key}
