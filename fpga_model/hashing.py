"""The hash of a name, which costs hardware only a few levels of gates.

A name is cut into words from its end, the first padded with leading zeros. Word k is scrambled
by a fixed matrix and rotated by k bits, and the results are XORed. So a suffix's hash is the
whole name's with the leading bytes' share XORed out again, in one step for any suffix.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from typing import TypeVar

from amaranth import Value

from hairpin.compiler.zone.name import Name

from .formats import CHOICE_BITS
from .geometry import Geometry

# 2 generates the integers modulo 53, so rotation is multiplication in a field of 2^52 elements
# and no short pattern of words cancels.
BITS = 53
_MASK = (1 << BITS) - 1

Bits = TypeVar("Bits", int, Value)


@cache
def taps(width: int) -> tuple[tuple[int, ...], ...]:
    """For each bit of a scrambled word, the quarter of the input's bits that it XORs."""

    def chosen(output: int) -> tuple[int, ...]:
        order = sorted(range(width), key=lambda bit: _digest(f"{output} {bit}"))
        return tuple(sorted(order[: width // 4]))

    return tuple(map(chosen, range(BITS)))


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()


@cache
def _byte_tables(width: int) -> list[list[int]]:
    columns = [0] * width
    for output, inputs in enumerate(taps(width)):
        for bit in inputs:
            columns[bit] |= 1 << output
    tables = []
    for lane in range(width // 8):
        table = [0]
        for column in columns[8 * lane : 8 * lane + 8]:
            table += [value ^ column for value in table]
        tables.append(table)
    return tables


def name_words(name: Name, geometry: Geometry) -> list[bytes]:
    """Word 0 ends the name."""
    padded = name.rjust(geometry.words(len(name)) * geometry.lanes, b"\0")
    return [padded[end - geometry.lanes : end] for end in range(len(padded), 0, -geometry.lanes)]


def hash_name(name: Name, geometry: Geometry) -> int:
    tables = _byte_tables(geometry.width)
    value = 0
    for word in reversed(name_words(name, geometry)):
        value = (value << 1 | value >> BITS - 1) & _MASK
        for table, byte in zip(tables, word, strict=True):
            value ^= table[byte]
    return value


def mixed(rotated: Callable[[int], Bits]) -> Bits:
    """What a bucket's number is cut from, given the hash rotated right by any number of bits.

    With XOR alone, regular names fall into a few buckets of equal size, which cannot be packed.
    """
    return (
        rotated(0)
        ^ rotated(22)
        ^ rotated(31)
        ^ rotated(7) & rotated(47)
        ^ rotated(13) & rotated(41)
    )


def bucket_of(value: int, geometry: Geometry) -> int:
    mixture: int = mixed(lambda bits: value >> bits | value << BITS - bits)
    return mixture & (1 << geometry.bucket_bits) - 1


def cuts(geometry: Geometry) -> tuple[slice, list[slice]]:
    """Where in a hash lie the tag, and the parts that a slot's number is made of.

    A slot is the first part, XOR the others that the pilot chooses, XOR the pilot's shift.
    """
    size = geometry.slot_bits
    starts = [0, BITS - size, (BITS - size) // 3, (BITS - size) * 2 // 3]
    assert len(starts) == 1 + CHOICE_BITS
    parts = [slice(start, start + size) for start in starts]
    return slice(BITS - geometry.tag_bits, BITS), parts


def cut(value: int, where: slice) -> int:
    return int(value >> where.start & (1 << where.stop - where.start) - 1)
