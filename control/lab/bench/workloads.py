"""What the closed loop asks, of which zone, and which servers take part by default."""

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from hairpin.compiler.zone import name as names
from hairpin.compiler.zone.name import Name
from hairpin.control.lab.network import Lab, has_ipv6

from . import zones
from .frames import question
from .generator import Traffic
from .options import Options
from .peers import PEERS
from .shapes import SHAPES, Shape, mix
from .zones import Unavailable, ZoneSource

NOERROR, NXDOMAIN, REFUSED = 0, 3, 5
_NS = 2
_ZONE = b"\7example\3org\0"
_ELSEWHERE = b"\7example\3net\0"
_EVERYONE = ("hairpin", "hairpin-userspace", "limit", *PEERS)
_KERNEL_AND_PEERS = ("hairpin", "limit", *PEERS)


@dataclass(frozen=True)
class Workload:
    title: str
    zones: Sequence[ZoneSource]
    traffic: Traffic
    rcodes: tuple[int, ...] = (NOERROR,)  # the right ones
    signed: bool = False
    servers: tuple[str, ...] = _KERNEL_AND_PEERS


def _traffic(questions: Iterable[bytes], ipv6: bool = False) -> Traffic:
    lab = Lab()  # never entered: every lab has the same addresses
    source, target = (end.ipv6 if ipv6 else end.ipv4 for end in (lab.client, lab.server))
    return Traffic(list(questions), [source.packed], target.packed)


def _host_names(count: int, width: int = 8, parent: Name = _ZONE) -> Iterator[Name]:
    order = list(range(count))
    random.Random(1).shuffle(order)
    start = bytes((width,))
    return (start + zones.label(number, width).encode() + parent for number in order)


def _random_names(options: Options, parent: Name) -> Iterator[Name]:
    """Twelve letters each: too many names for any server to remember its replies."""
    chance = random.Random(2)
    for _ in range(options.random_names):
        yield b"\x0c" + chance.randbytes(12).translate(mix.LETTERS) + parent


def _real(shape: Shape, folder: Path, options: Options) -> Workload:
    sources = shape.zones(options.keep or folder, count := shape.count(options.factor))
    traffic = _traffic(mix.questions(shape.asks(count, options.shape_queries)))
    rcodes = (NOERROR, NXDOMAIN)
    return Workload(shape.title(count), sources, traffic, rcodes, shape.signed, _EVERYONE)


def _hosts(folder: Path, count: int, width: int = 8) -> Workload:
    zone = zones.write_hosts(folder / "hosts.zone", count, width)
    traffic = _traffic(map(question, _host_names(count, width)))
    return Workload(f"Hits, {count:,} records", [zone], traffic)


def hits(folder: Path, options: Options) -> Workload:
    return replace(_hosts(folder, options.small_records), servers=_EVERYONE)


def _million(folder: Path, options: Options) -> Workload:
    return replace(_hosts(folder, options.records), servers=_EVERYONE)


def _nxdomain(folder: Path, options: Options) -> Workload:
    zone = zones.write_hosts(folder / "hosts.zone", options.small_records)
    traffic = _traffic(map(question, _random_names(options, _ZONE)))
    return Workload(
        "Random names that do not exist", [zone], traffic, (NXDOMAIN,), False, _EVERYONE
    )


def _nsec3(folder: Path, options: Options) -> Workload:
    zone = zones.sign(zones.write_hosts(folder / "hosts.zone", options.small_records), nsec3=True)
    traffic = _traffic(question(name, dnssec=True) for name in _random_names(options, _ZONE))
    return Workload("NSEC3 NXDOMAIN with DO", [zone], traffic, (NXDOMAIN,), True, _EVERYONE)


def delegations(path: Path) -> list[Name]:
    """Raises ZoneError, or ValueError if the file is no signed root zone."""
    from hairpin.compiler.text.zonefile import read_zone

    zone = read_zone(path, names.ROOT).zone
    found = [name for name, rrset in zone.rrsets() if rrset.rtype == _NS and name != names.ROOT]
    if not found or not any(rrset.covers for rrset in zone.apex):
        raise ValueError(f"{path} is not a signed root zone with delegations")
    return found


def _root(folder: Path, options: Options) -> Workload:
    if options.root_zone:
        title, zone = "Signed root with DO", ZoneSource(".", options.root_zone.resolve(), ".")
    else:
        title = "Generated root-like zone with DO"
        zone = zones.sign(zones.write_root_like(folder / "root.zone"), nsec3=False)
    chance = random.Random(3)
    # A longer name would not fit the generator's table.
    domains = [name for name in delegations(zone.path) if len(name) <= 58]
    asked = [
        name if number % 2 else name[:-1] + chance.choice(domains)
        for number, name in enumerate(_random_names(options, names.ROOT))
    ]
    chance.shuffle(asked)
    traffic = _traffic(question(name, dnssec=True) for name in asked)
    return Workload(title, [zone], traffic, (NOERROR, NXDOMAIN), True, _EVERYONE)


def _ipv6(folder: Path, options: Options) -> Workload:
    if not has_ipv6():
        raise Unavailable("this kernel has no IPv6")
    plain = _hosts(folder, options.small_records)
    return replace(plain, title="Hits over IPv6", traffic=_traffic(plain.traffic.questions, True))


def _cookie(folder: Path, options: Options) -> Workload:
    chance = random.Random(4)
    traffic = _traffic(
        question(name, options=mix.COOKIE_OPTION + chance.randbytes(8))
        for name in _host_names(options.small_records)
    )
    plain = _hosts(folder, options.small_records)
    return replace(plain, title="Hits with a client cookie", traffic=traffic)


def _by_length(characters: int, inside: bool, folder: Path, options: Options) -> Workload:
    width = characters - len(".example.org")
    plain = _hosts(folder, options.small_records, width)
    if inside:
        return replace(plain, title=f"Hits, names of {characters} characters")
    traffic = _traffic(map(question, _host_names(options.small_records, width, _ELSEWHERE)))
    title = f"Outside the zone, {characters} characters"
    return replace(plain, title=title, traffic=traffic, rcodes=(REFUSED,))


def _tiers(folder: Path, options: Options) -> Workload:
    servers = ("hairpin", "hairpin-generic", "hairpin-tc", "hairpin-userspace", "limit", *PEERS)
    return replace(hits(folder, options), title="Hits, by tier", servers=servers)


def _features(folder: Path, options: Options) -> Workload:
    """From many prefixes, so that the rate limiter's buckets do not all sit in one cache line."""
    plain = hits(folder, options)
    prefixes = random.Random(5).sample(range(1 << 16), 4096)
    sources = [b"\x0a" + prefix.to_bytes(2) + b"\1" for prefix in prefixes]
    return replace(
        plain,
        title="Hits from 4,096 prefixes",
        traffic=replace(plain.traffic, sources=sources),
        servers=("hairpin", "hairpin-ratelimit", "hairpin-trace", "limit", *PEERS),
    )


Builder = Callable[[Path, Options], Workload]

HEADLINE: dict[str, Builder] = {
    **{name: partial(_real, shape) for name, shape in SHAPES.items()},
    "root": _root,
    "hits": hits,
    "nxdomain": _nxdomain,
    "million": _million,
    "nsec3": _nsec3,
}
VARIANTS: dict[str, Builder] = {
    "ipv6": _ipv6,
    "cookie": _cookie,
    **{
        f"{side}-{characters}": partial(_by_length, characters, side == "inside")
        for side in ("inside", "outside")
        for characters in (20, 40, 60)
    },
    "tiers": _tiers,
    "features": _features,
}
WORKLOADS = HEADLINE | VARIANTS
