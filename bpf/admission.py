"""The tables by which admit.h tells this host's frames from others'."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from . import abi
from .library import address_bytes

MAX_TAGS = 2
MAX_ENTRANCES = 1 << abi.ENTRANCE_SLOT_BITS - 2  # a quarter full, so that few need a second probe
_MOST_HASHED = 1024  # a larger network of the host's own fills the filters
_WORD = (1 << 64) - 1

Network = IPv4Network | IPv6Network


class Tag(NamedTuple):
    vlan: int
    is_service: bool = False  # 802.1ad


class Entrance(NamedTuple):
    """Frames like this reach the IP layer of the interface numbered `device`."""

    interface: int  # the index that the program sees
    mac: bytes
    tags: tuple[Tag, ...]  # outermost first
    device: int

    @property
    def key(self) -> tuple[int, int]:
        """The `mac` and `place` of an hp_entrance."""
        tags = 0
        for tag in self.tags:
            tags = tags << 16 | tag.is_service * abi.SERVICE_TAG | tag.vlan
        return int.from_bytes(self.mac, "little") << 16, tags << 32 | self.interface


def place_entrances(block: abi.Settings, entrances: Sequence[Entrance]) -> bool:
    """False, with nothing placed, if the block's seed crowds them."""
    placed: dict[int, Entrance] = {}
    for entrance in entrances[:MAX_ENTRANCES]:
        first = abi.entrance_slot(*entrance.key, block.listener_seed)
        slots = ((first + probe) % len(block.entrances) for probe in range(abi.ENTRANCE_PROBES))
        if (slot := next((each for each in slots if each not in placed), None)) is None:
            return False
        placed[slot] = entrance
    for slot, entrance in placed.items():
        block.entrances[slot] = abi.Entrance(*entrance.key, entrance.device)
    return True


def place_prefix(entry: abi.Prefix, network: Network) -> None:
    entry.address[0], entry.address[1] = _halves(address_bytes(network.network_address))
    entry.mask[0], entry.mask[1] = _halves(network.netmask.packed.rjust(16, b"\xff"))


def place_own(block: abi.Settings, networks: Iterable[Network]) -> dict[int, int]:
    """Returns the filter for the listeners of each IP version."""
    few = _at_most([each for each in networks if not each.is_loopback], abi.MAX_OWN)
    block.own_count = len(few)
    small, large = {4: 0, 6: 0}, 0
    for entry, network in zip(block.own, few, strict=False):
        place_prefix(entry, network)
        if network.num_addresses > _MOST_HASHED:
            small[network.version], large = _WORD, (1 << (1 << abi.OWN_FILTER_BITS)) - 1
            continue
        for address in network:
            first, second = _halves(address.packed)
            hashed = abi.source_hash(first ^ second, block.listener_seed)
            small[network.version] |= 1 << (hashed >> 58)
            large |= 1 << (hashed >> 64 - abi.OWN_FILTER_BITS)
    block.own_filter[:] = list(large.to_bytes(len(block.own_filter), "little"))
    return small


def _halves(packed: bytes) -> list[int]:
    return [int.from_bytes(half, "little") for half in (packed[:8], packed[8:])]


def _at_most(networks: list[Network], most: int) -> list[Network]:
    """Joins near neighbours until they fit. That only sends more sources to the sockets."""
    found, host_bits = list(dict.fromkeys(networks)), 0
    while len(found) > most:
        host_bits += 1
        groups = defaultdict(list)
        for each in found:
            length = min(max(each.max_prefixlen - host_bits, 0), each.prefixlen)
            groups[each.supernet(new_prefix=length)].append(each)
        found = [wider if len(group) > 1 else group[0] for wider, group in groups.items()]
    return found
