"""Random names, and queries asked as resolvers ask them."""

import random
import string
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate

from dns.rdatatype import RdataType

from hairpin.control.lab.bench.frames import question

Ask = tuple[str, RdataType]  # an absolute name

LETTERS = bytes(string.ascii_lowercase.encode()[byte % 26] for byte in range(256))
COOKIE_OPTION = b"\0\x0a\0\x08"
_SUBNET_OPTION = b"\0\x08\0\x07\0\1\x18\0"  # an IPv4 /24
_CASE_BITS = bytes(byte & 0x20 for byte in range(256))


def labels(count: int, seed: str) -> list[str]:
    """Distinct, of 6 to 15 letters. A longer list begins with the shorter one."""
    chance = random.Random(seed)
    found: dict[str, None] = {}
    while len(found) < count:
        letters = chance.randbytes(15 * 1024).translate(LETTERS).decode()
        for at, length in enumerate(chance.choices(range(6, 16), k=1024)):
            found[letters[at * 15 : at * 15 + length]] = None
    return list(found)[:count]


def addresses(number: int) -> tuple[str, str]:
    """IPv4 and IPv6, different for each number under 2^24."""
    return (
        f"10.{number >> 16 & 255}.{number >> 8 & 255}.{number & 255}",
        f"2001:db8:{number >> 16:x}::{number & 0xFFFF:x}",
    )


def draw(
    names: Sequence[str], percents: Mapping[tuple[str, RdataType], int], count: int
) -> list[Ask]:
    """In each pattern, `{name}` is one of `names` and `{missing}` a label that is not.

    A name's popularity falls as 1/rank^0.8, and its rank owes nothing to its place in the file.
    """
    chance = random.Random("queries")
    ranked = chance.sample(names, len(names))
    weights = list(accumulate(rank**-0.8 for rank in range(1, len(names) + 1)))
    taken = set(names)
    absent = [label for label in labels(count, "missing") if label not in taken]
    return [
        (pattern.format(name=name, missing=absent[number % len(absent)]), rtype)
        for number, name, (pattern, rtype) in zip(
            range(count),
            chance.choices(ranked, cum_weights=weights, k=count),
            chance.choices(list(percents), list(percents.values()), k=count),
            strict=True,
        )
    ]


def questions(asks: Iterable[Ask]) -> Iterator[bytes]:
    """80% set DO, 40% are in mixed case, 10% carry a cookie and 10% a client subnet."""
    chance = random.Random("habits")
    for name, rtype in asks:
        text = name.encode()
        if chance.random() < 0.4:
            flips = chance.randbytes(len(text)).translate(_CASE_BITS)
            letters = int.from_bytes(text) ^ int.from_bytes(text.upper())
            text = (int.from_bytes(text) ^ letters & int.from_bytes(flips)).to_bytes(len(text))
        wire = b"".join(bytes((len(label),)) + label for label in text.split(b"."))
        options = COOKIE_OPTION + chance.randbytes(8) if chance.random() < 0.1 else b""
        if chance.random() < 0.1:
            options += _SUBNET_OPTION + b"\x0a" + chance.randbytes(2)
        yield question(wire, rtype, dnssec=chance.random() < 0.8, options=options)
