"""BIND's `$GENERATE START-STOP[/STEP] OWNER [TTL] [CLASS] TYPE DATA`."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .problems import EntryError, quote

_RANGE = re.compile(rb"(\d{1,10})-(\d{1,10})(?:/(\d{1,10}))?")
_MARK = re.compile(rb"(\\.|\$\$|\$\{[^}]*\}?|\$)")
_MODIFIER = re.compile(rb"\$\{([-+]?\d{1,10})(?:,(\d{1,3})(?:,([doxXnN]))?)?\}")
_BLOCK_BYTES = 1 << 16
_UNSIGNED = 2**32 - 1  # BIND prints a negative counter so in every base but ten


class _Counter(NamedTuple):
    offset: int = 0
    width: int = 0
    base: bytes = b"d"

    @property
    def format(self) -> bytes:
        return b"%b" if self.base in b"nN" else b"%%0%d%b" % (self.width, self.base)

    def arguments(self, values: range) -> Iterable[int | bytes]:
        moved = range(values.start + self.offset, values.stop + self.offset, values.step)
        if self.base == b"d":
            return moved
        unsigned = moved if moved.start >= 0 else (n & _UNSIGNED if n < 0 else n for n in moved)
        return map(self._nibbles, unsigned) if self.base in b"nN" else unsigned

    def _nibbles(self, value: int) -> bytes:
        """Lowest first, as in ip6.arpa. The width counts their dots."""
        digits = ("%x" if self.base == b"n" else "%X") % value
        dotted = ".".join(digits[::-1].ljust(self.width // 2 + 1, "0"))
        return dotted[: max(self.width, 2 * len(digits) - 1)].encode()


@dataclass(frozen=True)
class Generator:
    values: range
    parts: tuple[bytes | _Counter, ...]

    @property
    def line_length(self) -> int:
        return len(self._lines(self.values[-1:]))

    def blocks(self) -> Iterator[bytes]:
        lines = _BLOCK_BYTES // self.line_length + 1
        for start in range(0, len(self.values), lines):
            yield self._lines(self.values[start : start + lines])

    def _lines(self, values: range) -> bytes:
        parts = self.parts
        line = b"".join(p.replace(b"%", b"%%") if isinstance(p, bytes) else p.format for p in parts)
        columns = [part.arguments(values) for part in parts if isinstance(part, _Counter)]
        rows = zip(*columns, strict=True) if columns else [()] * len(values)
        return b"".join(map(line.__mod__, rows))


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
    parts = [_part(piece) for piece in pieces if piece]
    if isinstance(parts[0], bytes) and parts[0].startswith(b"$"):
        parts.insert(0, b"\\")  # an owner, not a directive
    return Generator(values, tuple(parts))


def _part(piece: bytes) -> bytes | _Counter:
    if piece == b"$":
        return _Counter()
    if not piece.startswith(b"${"):
        return b"$" if piece == b"$$" else piece
    match = _MODIFIER.fullmatch(piece)
    if not match:
        raise EntryError(f"{quote(piece.strip())} is not a modifier such as ${{0,3,d}}")
    return _Counter(int(match[1]), int(match[2] or 0), match[3] or b"d")
