"""What the packet path is told besides the zones."""

import ctypes
import mmap
import secrets
import time
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network
from itertools import chain
from typing import Any, NamedTuple

from hairpin.compiler.store.layout import MAX_BODY

from . import abi
from .admission import Entrance, Network, place_entrances, place_own, place_prefix
from .library import address_bytes

MIN_UDP_SIZE = 512
DEFAULT_UDP_SIZE = 1400  # RFC 9715 section 3.1

_SECOND = 1_000_000_000
_CLOCK_TICK = _SECOND // 100  # the coarse clock may stand still this long


class Listener(NamedTuple):
    address: IPv4Address | IPv6Address
    port: int
    udp_limit: int
    device: int = 0  # the index of the interface that has the address


@dataclass(frozen=True)
class RateLimit:
    rate: int  # replies a second, for each prefix
    burst: int | None = None  # replies at once; a second's worth by default
    slip: int = 2  # every so many limited queries get TC; 0 for none
    ipv4_prefix: int = 24
    ipv6_prefix: int = 56
    exempt: tuple[IPv4Network | IPv6Network, ...] = ()
    dry_run: bool = False


@dataclass(frozen=True)
class PathSettings:
    listeners: tuple[Listener, ...] = ()
    entrances: tuple[Entrance, ...] = ()  # the kernel tiers answer only frames that match one
    own: tuple[Network, ...] = ()  # sources that they leave alone
    udp_size: int = DEFAULT_UDP_SIZE
    nsid: bytes = b""
    identity: bytes = b""
    cookie_secrets: tuple[bytes, ...] = ()  # the first signs
    check_route: bool = False
    rate_limit: RateLimit | None = None

    def __post_init__(self) -> None:
        exempt = self.rate_limit.exempt if self.rate_limit else ()
        for what, size, most in (
            ("addresses to answer on", len(self.listeners), abi.MAX_LISTENERS),
            ("bytes of NSID", len(self.nsid), abi.MAX_NSID),
            ("bytes of identity", len(self.identity), abi.MAX_IDENTITY),
            ("cookie secrets", len(self.cookie_secrets), 2),
            ("exempt prefixes", len(exempt), abi.MAX_EXEMPT),
        ):
            if size > most:
                raise ValueError(f"{size} {what} are more than the limit of {most}")
        if not MIN_UDP_SIZE <= self.udp_size <= MAX_BODY:
            raise ValueError(f"the UDP size must be from {MIN_UDP_SIZE} to {MAX_BODY}")
        if any(len(secret) != 16 for secret in self.cookie_secrets):
            raise ValueError("a cookie secret must have 16 bytes")


def _fill(field: Any, data: bytes) -> None:
    ctypes.memmove(field, data, len(data))


def _mask(length: int) -> bytes:
    return (-1 << 128 - length & (1 << 128) - 1).to_bytes(16)


def _place_listeners(block: abi.Settings, settings: PathSettings) -> None:
    unique: dict[tuple[bytes, int], Listener] = {}
    for listener in settings.listeners:
        unique.setdefault((address_bytes(listener.address), listener.port), listener)
    entries = block.listeners[: len(unique)]
    for entry, (packed, port) in zip(entries, unique, strict=True):
        _fill(entry.address, packed)
        entry.port = int.from_bytes(port.to_bytes(2), "little")
    _choose_seed(block, entries, settings.entrances)
    served = (ip_network(each.address.packed) for each in settings.listeners)
    filters = place_own(block, (*settings.own, *served))
    for entry, (address, _, limit, device) in zip(entries, unique.values(), strict=True):
        entry.udp_limit = min(limit, block.udp_size)
        entry.own_filter = filters[address.version]
        entry.scope = device if address.version == 6 and address.is_link_local else 0
        own = (each for each in settings.entrances if each.device == device)
        if likeliest := next(chain(own, () if entry.scope else settings.entrances), None):
            entry.mac, entry.place = likeliest.key


def _choose_seed(
    block: abi.Settings, entries: list[abi.Listener], entrances: tuple[Entrance, ...]
) -> None:
    # With a full list, about one seed in seven has no collision.
    for _ in range(1000):
        block.listener_seed = secrets.randbits(64) | 1
        slots = [abi.listener_slot(entry, block.listener_seed) for entry in entries]
        if len(set(slots)) == len(slots) and place_entrances(block, entrances):
            for number, slot in enumerate(slots):
                block.listener_slots[slot] = number
            return
    raise ValueError("the addresses to answer on could not be told apart")


def _place_rate_limit(block: abi.Settings, limit: RateLimit) -> None:
    block.rate_interval = max(_SECOND // limit.rate, 1)
    burst = ((limit.burst or limit.rate) - 1) * block.rate_interval
    block.rate_burst = max(burst, _CLOCK_TICK - block.rate_interval)
    block.rate_slip = limit.slip
    block.rate_dry_run = limit.dry_run
    _fill(block.rate_masks, _mask(96 + limit.ipv4_prefix) + _mask(limit.ipv6_prefix))
    block.exempt_count = len(limit.exempt)
    for entry, network in zip(block.exempt, limit.exempt, strict=False):
        place_prefix(entry, network)


def write_settings(shared: mmap.mmap, settings: PathSettings) -> None:
    """Fill the spare copy and flip. No reader may remain from before the previous call."""
    block = abi.Settings(
        udp_size=settings.udp_size,
        check_route=settings.check_route,
        secrets=len(settings.cookie_secrets),
        nsid_length=len(settings.nsid),
        identity_length=len(settings.identity),
    )
    _fill(block.secret, b"".join(settings.cookie_secrets))
    _fill(block.nsid, settings.nsid)
    _fill(block.identity, settings.identity)
    _place_listeners(block, settings)
    if settings.rate_limit:
        _place_rate_limit(block, settings.rate_limit)
    view = abi.Shared.from_buffer(shared)
    live = view.settings[view.live]
    if (live.rate_interval, live.rate_burst) != (block.rate_interval, block.rate_burst):
        # Time spent at the old rate would hold clients back for too long at the new one.
        ctypes.memset(view.buckets, 0, ctypes.sizeof(view.buckets))
    block.rate_seed = live.rate_seed or secrets.randbits(64) | 1
    view.settings[view.live ^ 1] = block
    set_clock(shared)
    abi.flip_settings(view)


def set_clock(shared: mmap.mmap) -> None:
    """Cookies carry Unix time, which BPF cannot read. Call this again when it may have drifted."""
    abi.Shared.from_buffer(shared).clock_offset = time.time_ns() - time.monotonic_ns()


def set_trace(shared: mmap.mmap, every: int) -> None:
    abi.Shared.from_buffer(shared).trace_every = every
