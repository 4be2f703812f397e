"""Where the headers lie in each of the four kinds of frame that the design answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from amaranth import Cat, Const, Module, Value

from ..geometry import Geometry
from .lanes import either, named, select, split

UDP = 17
OPT_BYTES = 11
NSID, COOKIE = 3, 10  # option codes
COOKIE_BYTES, COOKIE_VERSION = 24, 1
# RFC 8914: the option that a refusal with EDNS carries, "Not Authoritative".
EXTENDED_ERROR = bytes((0, 15, 0, 2, 0, 20))


@dataclass(frozen=True)
class Form:
    tagged: bool
    ipv6: bool

    @property
    def ip(self) -> int:
        return 18 if self.tagged else 14

    @property
    def address_bytes(self) -> int:
        return 16 if self.ipv6 else 4

    @property
    def source(self) -> int:
        return self.ip + (8 if self.ipv6 else 12)

    @property
    def destination(self) -> int:
        return self.source + self.address_bytes

    @property
    def udp(self) -> int:
        return self.destination + self.address_bytes

    @property
    def dns(self) -> int:
        return self.udp + 8

    @property
    def name(self) -> int:
        return self.dns + 12


# Bit 0 of an index is the VLAN tag, and bit 1 is IPv6.
FORMS = (Form(False, False), Form(True, False), Form(False, True), Form(True, True))


def header_words(geometry: Geometry) -> int:
    """Enough words to reach the first byte of any form's name."""
    return geometry.words(FORMS[-1].name + 1)


@dataclass(frozen=True)
class Position:
    """Where a word lies in its frame. Past the headers, `word` is zero."""

    m: Module
    lanes: int
    word: Value  # one-hot
    form: Value  # one-hot

    @cached_property
    def _crossed(self) -> list[list[Value]]:
        crossed = Cat(form & word for form in self.form for word in self.word)
        return [list(row) for row in split(named(self.m, crossed, "position"), len(self.word))]

    def holds(self, index: int, offset: int) -> Value:
        """Whether the frame has form `index` and this word has the byte at `offset`."""
        return self._crossed[index][offset // self.lanes]

    def place(self, contents: Callable[[Form], Mapping[int, Value]]) -> list[Value]:
        """For each lane, the value that `contents` gives for its offset, or zero."""
        choices: list[dict[int, tuple[Value, list[Value]]]] = [{} for _ in range(self.lanes)]
        for index, form in enumerate(FORMS):
            for offset, value in contents(form).items():
                # Offsets that share a value share one input of the multiplexer.
                _, conditions = choices[offset % self.lanes].setdefault(id(value), (value, []))
                conditions.append(self.holds(index, offset))
        return [select((either(when), value) for value, when in lane.values()) for lane in choices]

    def place_bytes(self, contents: Callable[[Form], Mapping[int, Value]]) -> Value:
        return Cat((lane | Const(0, 8))[:8] for lane in self.place(contents))
