"""What the design is told besides the zones, and the register writes that tell it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network
from itertools import pairwise, takewhile
from typing import NamedTuple, TypeAlias

from amaranth.lib.data import StructLayout

from .accesses import Put, spread
from .errors import FpgaError
from .formats import (
    ADDRESS_STRIDE,
    BARRED,
    CONTROL,
    ENTRANCE,
    ENTRANCE_STRIDE,
    LISTENER,
    MAX_NSID,
    NSID,
    Register,
)
from .geometry import MAX_BARRED, MAX_ENTRANCES, Geometry

Address: TypeAlias = IPv4Address | IPv6Address
Network: TypeAlias = IPv4Network | IPv6Network


class Entrance(NamedTuple):
    """A destination MAC that the host has, and the VLAN on which it has it."""

    mac: bytes
    vlan: int | None = None


@dataclass(frozen=True)
class Settings:
    listeners: tuple[tuple[Address, int], ...]  # address and port
    udp_size: int = 1400
    mtu: int = 1500
    lossless: bool = True
    entrances: tuple[Entrance, ...] | None = None  # None admits every MAC and VLAN
    barred: tuple[Network, ...] = ()  # sources whose queries go to the host
    cookie_secret: bytes | None = None
    ignore_cookies: bool = False  # with neither this nor a secret, the host gets cookies
    nsid: bytes | None = None  # the host gets requests for it if it is None or too long
    partial: bool = False  # the host gets queries for names in none of the zones

    def limit(self, address: Address) -> int:
        """The longest DNS message that may be sent from `address`."""
        return min(self.udp_size, self.mtu - (28 if address.version == 4 else 48))

    @property
    def control(self) -> int:
        """The CONTROL register, while the design answers."""
        shared = ("lossless", "ignore_cookies", "partial")
        return _word(
            CONTROL,
            enable=True,
            sign_cookies=self.cookie_secret is not None and not self.ignore_cookies,
            knows_nsid=self.nsid is not None and len(self.nsid) <= MAX_NSID,
            check_entrance=self.entrances is not None,
            **{name: getattr(self, name) for name in shared},
        )

    @property
    def idle_control(self) -> int:
        return _word(CONTROL, lossless=self.lossless)


def _word(layout: StructLayout, **fields: int) -> int:
    return int(layout.const(fields).as_bits())


def set_up(geometry: Geometry, settings: Settings) -> Iterator[Put]:
    """For a design whose live bank is loaded. Until the last write, the host gets every frame."""
    listeners = [
        _word(
            LISTENER,
            address=int.from_bytes(address.packed, "little"),
            port=port,
            limit=settings.limit(address),
            **{f"ipv{address.version}": 1},
        )
        for address, port in settings.listeners
    ]
    entrances = [
        _word(
            ENTRANCE,
            mac=int.from_bytes(mac, "little"),
            vlan=vlan or 0,
            untagged=vlan is None,
            tagged=vlan is not None,
        )
        for mac, vlan in settings.entrances or ()
    ]
    barred = [
        _word(
            BARRED,
            address=int.from_bytes(prefix, "little"),
            compared=(1 << len(prefix)) - 1,
            **{f"ipv{version}": 1},
        )
        for version, prefix in _prefixes(settings)
    ]
    lists = (
        ("addresses", listeners, geometry.listeners, Register.LISTENERS, ADDRESS_STRIDE, LISTENER),
        ("MACs", entrances, MAX_ENTRANCES, Register.ENTRANCES, ENTRANCE_STRIDE, ENTRANCE),
        ("prefixes", barred, MAX_BARRED, Register.BARRED, ADDRESS_STRIDE, BARRED),
    )
    for what, words, most, *_ in lists:
        if len(words) > most:
            raise FpgaError(f"the design holds {most} {what}, not {len(words)}")
    yield Put(Register.CONTROL, settings.idle_control)
    for _, words, most, start, stride, layout in lists:
        for number, word in enumerate(words + [0] * (most - len(words))):
            yield from spread(start + number * stride, word, layout.size)
    yield from spread(Register.SECRET, int.from_bytes(settings.cookie_secret or b"", "little"), 128)
    yield from spread(Register.NSID, _nsid((settings.nsid or b"")[:MAX_NSID]), NSID.size)
    yield Put(Register.UDP_SIZE, settings.udp_size)
    yield Put(Register.CONTROL, settings.control)


def _nsid(data: bytes) -> int:
    if not data:
        return 0
    size, code = 4 + len(data), 3
    total = (size + code + len(data) + int.from_bytes(data + bytes(size % 2))) % 0xFFFF
    return _word(NSID, length=len(data), size=size, sum=total, data=int.from_bytes(data, "little"))


def _prefixes(settings: Settings) -> list[tuple[int, bytes]]:
    """Few enough prefixes of whole bytes. They may cover more sources, which the host then gets."""
    served = {ip_network(address.packed) for address, _ in settings.listeners}
    prefixes = _widest(
        (network.version, network.network_address.packed[: network.prefixlen // 8])
        for network in settings.barred
        if network not in served
    )
    while len(prefixes) > MAX_BARRED:
        joined = [(a[0], _common(a[1], b[1])) for a, b in pairwise(prefixes) if a[0] == b[0]]
        narrowest = max(joined, key=lambda each: len(each[1]) / (4 if each[0] == 4 else 16))
        prefixes = _widest([*prefixes, narrowest])
    return prefixes


def _common(first: bytes, second: bytes) -> bytes:
    pairs = takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False))
    return bytes(byte for byte, _ in pairs)


def _widest(prefixes: Iterable[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
    kept: list[tuple[int, bytes]] = []
    for version, prefix in sorted(prefixes):
        if not kept or kept[-1][0] != version or not prefix.startswith(kept[-1][1]):
            kept.append((version, prefix))
    return kept
