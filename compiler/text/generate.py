"""BIND's `$GENERATE START-STOP[/STEP] OWNER [TTL] [CLASS] TYPE DATA`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .problems import EntryError, quote

_RANGE = re.compile(rb"(\d{1,10})-(\d{1,10})(?:/(\d{1,10}))?")
_MARK = re.compile(rb"(\\.|\$\$|\$\{[^}]*\}?|\$)")
_MODIFIER = re.compile(rb"\$\{([-+]?\d{1,10})(?:,(\d{1,3})(?:,([doxXnN]))?)?\}")
_LINES_PER_BLOCK = 16


class _Counter(NamedTuple):
    offset: int = 0
    width: int = 0
    base: bytes = b"d"

    def render(self, value: int) -> bytes:
        value += self.offset
        if self.base not in b"nN":
            return (b"%0*" + self.base) % (self.width, value)
        # Nibbles go lowest first, as in ip6.arpa, and the width counts their dots.
        digits = (b"%0*x" if self.base == b"n" else b"%0*X") % (self.width // 2 + 1, value)
        dotted = b".".join(b"%c" % digit for digit in reversed(digits))
        return dotted[: max(self.width, 2 * len(b"%x" % value) - 1)]


@dataclass(frozen=True)
class Generator:
    values: range
    parts: tuple[bytes | _Counter, ...]

    def line(self, value: int) -> bytes:
        return b"".join([p if isinstance(p, bytes) else p.render(value) for p in self.parts])

    def blocks(self) -> Iterator[bytes]:
        for start in range(0, len(self.values), _LINES_PER_BLOCK):
            yield b"".join(map(self.line, self.values[start : start + _LINES_PER_BLOCK]))


def parse_generate(words: list[bytes]) -> Generator:
    """From the words after the directive's name."""
    if len(words) < 4:
        raise EntryError("$GENERATE needs START-STOP, an owner, a type and data")
    span, owner, *middle, data = words
    match = _RANGE.fullmatch(span)
    if not match or int(match[1]) > int(match[2]) or int(match[3] or 1) == 0:
        raise EntryError(f"{quote(span)} is not a rising range such as 1-254 or 0-252/4")
    values = range(int(match[1]), int(match[2]) + 1, int(match[3] or 1))
    # BIND takes the data as one word, so quotes only group its fields: MX "10 mail$".
    only_word = all(re.fullmatch(rb"(?i)\d\w*|IN", word) for word in middle[:-1])
    if only_word and re.fullmatch(rb'"(?:[^"\\]|\\.)*"', data):
        data = re.sub(rb'\\(")|(\\.)', rb"\1\2", data[1:-1])
    pieces = _MARK.split(b" ".join([owner, *middle, data]) + b"\n")
    parts = [_part(piece, values) for piece in pieces if piece]
    if isinstance(parts[0], bytes) and parts[0].startswith(b"$"):
        parts.insert(0, b"\\")  # an owner, not a directive
    return Generator(values, tuple(parts))


def _part(piece: bytes, values: range) -> bytes | _Counter:
    if piece == b"$":
        return _Counter()
    if not piece.startswith(b"${"):
        return b"$" if piece == b"$$" else piece
    match = _MODIFIER.fullmatch(piece)
    if not match:
        raise EntryError(f"{quote(piece.strip())} is not a modifier such as ${{0,3,d}}")
    if values.start + int(match[1]) < 0:
        raise EntryError(f"{quote(piece)} takes the counter below zero")
    return _Counter(int(match[1]), int(match[2] or 0), match[3] or b"d")
