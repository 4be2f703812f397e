"""A registry: one signed zone of delegations, with NSEC3 and opt-out.

The signatures have the form and size of ECDSA P-256 but are digests, which do not verify. No
server checks them as it loads or answers, and real ones take many times as long to make.
"""

import random
from binascii import b2a_base64
from bisect import bisect, insort
from collections.abc import Iterator
from hashlib import sha1, sha256, sha512
from itertools import accumulate, product
from pathlib import Path

from dns.rdatatype import RdataType as Type

from hairpin.control.lab.bench.zones import ZoneSource

from .mix import Ask, addresses, draw, labels

ORIGIN = "test."
FIRST_SERIAL = 100
_WIRE_ORIGIN = b"\4test\0"
_FILE = "registry.zone"
_PROVIDERS = 500
_P = 2**256 - 2**224 + 2**192 + 2**96 - 1  # P-256 is y^2 = x^3 - 3x + B, modulo P
_B = 0x5AC635D8AA3A93E7B3EBBD55769886BC651D06B0CC53B0F63BCE3C3E27D2604B
_BASE32_PAIRS = ["".join(pair) for pair in product("0123456789abcdefghijklmnopqrstuv", repeat=2)]
_PERCENTS = {
    ("{name}." + ORIGIN, Type.A): 35,
    ("{name}." + ORIGIN, Type.NS): 15,
    ("{name}." + ORIGIN, Type.DS): 10,
    ("www.{name}." + ORIGIN, Type.A): 15,
    ("www.{name}." + ORIGIN, Type.AAAA): 10,
    ("{missing}." + ORIGIN, Type.A): 15,
}


def _base64(data: bytes) -> str:
    return b2a_base64(data, newline=False).decode()


def _key(flags: int) -> tuple[str, int]:
    """A DNSKEY's data, and its tag (RFC 4034 appendix B)."""
    x = int.from_bytes(sha256(flags.to_bytes(2)).digest()) % _P
    while pow(square := (x**3 - 3 * x + _B) % _P, _P // 2, _P) != 1:
        x += 1
    public = x.to_bytes(32) + pow(square, (_P + 1) // 4, _P).to_bytes(32)
    wire = flags.to_bytes(2) + b"\3\x0d" + public
    total = (sum(wire[::2]) << 8) + sum(wire[1::2])
    return f"{flags} 3 13 {_base64(public)}", total + (total >> 16) & 0xFFFF


_ZSK, _KSK = _key(256), _key(257)


def _hashed(label: str) -> str:
    """RFC 5155 section 5, with no salt and no extra iterations. The apex has no label."""
    wire = bytes((len(label),)) + label.encode() if label else b""
    number = int.from_bytes(sha1(wire + _WIRE_ORIGIN).digest())
    # Twice as fast as base64.b32hexencode, which is written in Python too.
    return "".join([_BASE32_PAIRS[number >> shift & 1023] for shift in range(150, -1, -10)])


_APEX_HASH = _hashed("")


class Registry:
    """The text of one version, and of the changes that lead on from it."""

    def __init__(self, count: int) -> None:
        self.serial, self._signing = FIRST_SERIAL, 0
        self._names = labels(count, "registry")
        chance = random.Random("registry")
        self._secure = [chance.random() < 0.55 for _ in range(count)]
        self._chain = sorted(
            [_APEX_HASH, *(_hashed(n) for n, s in zip(self._names, self._secure, strict=True) if s)]
        )
        # A fifth of the providers live in the zone, as its first delegations.
        self._inside = min(_PROVIDERS // 5, max(count // 8, 1))
        self._providers = [
            f"{label}.example." if number % 5 != 2 else self._names[number // 5]
            for number, label in enumerate(labels(self._inside * 5, "providers"))
        ]
        self._shares = list(accumulate(rank**-1.2 for rank in range(1, len(self._providers) + 1)))

    def _signed(self, owner: str, rtype: str, *data: str, tag: int = _ZSK[1]) -> str:
        records = "".join([f"{owner} {rtype} {each}\n" for each in data])
        signature = _base64(sha512(f"{self._signing}{records}".encode()).digest())
        return (
            f"{records}{owner} RRSIG {rtype} 13 {1 if owner == '@' else 2} 3600 "
            f"{2036 + self._signing}0101000000 20260101000000 {tag} {ORIGIN} {signature}\n"
        )

    def _apex(self) -> str:
        soa = f"a.nic.example. hostmaster.nic.example. {self.serial} 7200 900 1209600 3600"
        return (
            f"$ORIGIN {ORIGIN}\n$TTL 3600\n"
            + self._signed("@", "SOA", soa)
            + self._signed("@", "NS", *(f"{letter}.nic.example." for letter in "abcd"))
            + self._signed("@", "DNSKEY", _ZSK[0], _KSK[0], tag=_KSK[1])
            + self._signed("@", "NSEC3PARAM", "1 0 0 -")
        )

    def _ds(self, name: str) -> str:
        digest = sha256(name.encode()).hexdigest()
        return self._signed(name, "DS", f"{int(digest[:4], 16)} 13 2 {digest}")

    def _link(self, position: int) -> str:
        owner, following = self._chain[position], self._chain[(position + 1) % len(self._chain)]
        types = "NS SOA RRSIG DNSKEY NSEC3PARAM" if owner == _APEX_HASH else "NS DS RRSIG"
        return self._signed(owner, "NSEC3", f"1 1 0 - {following} {types}")

    def text(self) -> Iterator[str]:
        """The whole zone, as it stands before any `add`."""
        yield self._apex()
        chance = random.Random("delegations")
        chosen = chance.choices(self._providers, cum_weights=self._shares, k=len(self._names))
        for number, (name, provider) in enumerate(zip(self._names, chosen, strict=True)):
            servers = range(1, 3 + int(chance.random() * 3))
            if number < self._inside or chance.random() < 0.01:
                provider, servers = name, range(1, 5) if number < self._inside else servers
                for server in servers:
                    ipv4, ipv6 = addresses(4 * number + server)
                    yield f"ns{server}.{name} A {ipv4}\nns{server}.{name} AAAA {ipv6}\n"
            yield "".join([f"{name} NS ns{server}.{provider}\n" for server in servers])
            if self._secure[number]:
                yield self._ds(name)
        yield from map(self._link, range(len(self._chain)))

    def resign(self) -> None:
        """Move to the next serial, in which every signature is new."""
        self.serial += 1
        self._signing += 1

    def add(self, label: str) -> tuple[str, str]:
        """Add a delegation with DS. Returns the part of the zone that changes, before and after."""
        position = bisect(self._chain, hashed := _hashed(label))
        before = self._apex() + self._link(position - 1)
        insort(self._chain, hashed)
        self.serial += 1
        servers = "".join(f"{label} NS ns{server}.{self._providers[0]}\n" for server in (1, 2))
        links = self._link(position - 1) + self._link(position)
        return before, self._apex() + servers + self._ds(label) + links


def write(folder: Path, count: int) -> None:
    with (folder / _FILE).open("w") as file:
        file.writelines(Registry(count).text())


def sources(folder: Path, count: int) -> list[ZoneSource]:
    return [ZoneSource(ORIGIN, folder / _FILE, f"{labels(1, 'registry')[0]}.{ORIGIN}")]


def asks(size: int, count: int) -> list[Ask]:
    return draw(labels(size, "registry"), _PERCENTS, count)
