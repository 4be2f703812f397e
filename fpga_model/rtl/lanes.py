"""Combinational operations on words. Lane 0 is the lowest byte and the first on the wire."""

import operator
from collections.abc import Callable, Iterable

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib.data import StructLayout

from ..hashing import taps


def named(m: Module, value: Value, name: str = "wire") -> Value:
    """Give an expression a signal, so that simulators work it out once however often it is used."""
    signal = Signal(value.shape(), name=name)
    m.d.comb += signal.eq(value)
    return signal


def pack(m: Module, layout: StructLayout, **fields: Value) -> Value:
    signal = Signal(layout, name="packed")
    m.d.comb += [signal[name].eq(value) for name, value in fields.items()]
    return signal


def split(word: Value, size: int = 8) -> list[Value]:
    return [word[start : start + size] for start in range(0, len(word), size)]


def swap(pair: Value) -> Value:
    """Between a 16-bit number and its two bytes in network order."""
    return Cat(pair[8:16], pair[:8])


def tree(join: Callable[[Value, Value], Value], values: Iterable[Value]) -> Value:
    items = list(values)
    if len(items) <= 1:
        return items[0] if items else Const(0, 1)
    half = len(items) // 2
    return join(tree(join, items[:half]), tree(join, items[half:]))


def total(values: Iterable[Value]) -> Value:
    return tree(operator.add, values)


def either(values: Iterable[Value]) -> Value:
    return tree(operator.or_, values)


def gate(condition: Value, value: Value) -> Value:
    return Mux(condition, value, 0)


def select(choices: Iterable[tuple[Value, Value]]) -> Value:
    """The value whose condition holds, given that at most one does; otherwise zero."""
    return either(gate(condition, value) for condition, value in choices)


def masked(word: Value, mask: Value) -> Value:
    return Cat(gate(keep, byte) for keep, byte in zip(mask, split(word), strict=True))


def one_of(value: Value, members: Iterable[int]) -> Value:
    """For a narrow value: one lookup table, where a comparison would build a carry chain."""
    truth = sum(1 << member for member in members)
    return Const(truth, 1 << len(value)).bit_select(value, 1)


def below(count: Value, lanes: int) -> Value:
    """A mask of the first `count` lanes."""
    return Cat(one_of(count, range(lane + 1, 1 << len(count))) for lane in range(lanes))


def rotate_down(word: Value, lanes: Value) -> Value:
    """Lane `lanes` becomes lane 0."""
    return Cat(word, word).bit_select(Cat(Const(0, 3), lanes), len(word))


def wrapping(lane: Value, lanes: int) -> Value:
    """For bytes that start in `lane`: which of the first `lanes` fall in the next word."""
    return Cat(one_of(lane, range(lanes - byte, lanes)) for byte in range(lanes))


def several(mask: Value) -> Value:
    return either(mask[lane] & mask[:lane].any() for lane in range(1, len(mask)))


def fold_case(byte: Value) -> Value:
    upper = (byte[5:] == 0b010) & one_of(byte[:5], range(1, 27))
    return Cat(byte[:5], byte[5] | upper, byte[6:])


def scramble(word: Value) -> Value:
    return Cat(Cat(word[bit] for bit in inputs).xor() for inputs in taps(len(word)))


def fold_sum(value: Value) -> Value:
    """One step of the end-around carry of RFC 1071."""
    return value[:16] + value[16:]
