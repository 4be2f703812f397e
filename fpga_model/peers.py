"""Models of what the design is wired to. Each drives its inputs for one clock edge at a time."""

import random
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .accesses import Access, AwaitZero, Expect, Get, Put
from .pins import Pins

_SHORTEST = 60  # a MAC pads a frame to this
_OVERHEAD = 24  # the FCS, the preamble and the gap between frames


def wire_bytes(length: int) -> int:
    return max(length, _SHORTEST) + _OVERHEAD


class Damaged(bytes):
    """A frame that ends with the MAC's error flag."""


class Passage(NamedTuple):
    """A frame, and the cycles in which its first and last words crossed a port."""

    frame: bytes
    first: int
    last: int


@dataclass(frozen=True)
class Pace:
    line: float | None = None  # bytes of line time in a cycle; None for no limit
    pause: float = 0  # the chance of starting a pause in any cycle
    longest_pause: int = 1


class _Port:
    def __init__(self, pins: Pins, name: str, pace: Pace, seed: int) -> None:
        self.passed: list[Passage] = []
        self._pace = pace
        self._random = random.Random(f"{name} {seed}")
        self._valid, self._ready, self._last, self._error = (
            pins.bit(f"{name}_{wire}") for wire in ("tvalid", "tready", "tlast", "tuser")
        )
        self._keep, self._data = pins.shift(f"{name}_tkeep"), pins.shift(f"{name}_tdata")
        self._lanes = len((pins.inputs | pins.outputs)[f"{name}_tdata"])
        self._first: int | None = None
        self._line_free = 0.0
        self._paused_until = 0

    def _waiting(self, cycle: int) -> bool:
        # A MAC evens out the gaps between frames, so a frame may start within the cycle in
        # which the line falls free, and the remainder is carried over.
        if cycle < self._paused_until or (self._first is None and cycle + 1 <= self._line_free):
            return True
        if self._pace.pause and self._random.random() < self._pace.pause:
            self._paused_until = cycle + self._random.randint(1, self._pace.longest_pause)
            return True
        return False

    def _note(self, frame: bytes, cycle: int) -> None:
        assert self._first is not None
        self.passed.append(Passage(frame, self._first, cycle))
        if self._pace.line:
            start = max(self._line_free, self._first)
            self._line_free = start + wire_bytes(len(frame)) / self._pace.line
        self._first = None


class Source(_Port):
    def __init__(self, pins: Pins, name: str, pace: Pace, seed: int, frames: Iterable[bytes]):
        super().__init__(pins, name, pace, seed)
        self._frames = deque(frames)
        self._at = 0
        self._offered = 0

    @property
    def done(self) -> bool:
        return not self._frames

    def add(self, frames: Iterable[bytes]) -> None:
        self._frames.extend(frames)

    def drive(self, cycle: int, outputs: int) -> int:
        if not self._frames:
            return 0
        frame, word = self._frames[0], self._offered
        if not word:
            if self._waiting(cycle):
                return 0
            chunk = frame[self._at : self._at + self._lanes]
            self._at += self._lanes
            # Lanes that are not kept hold rubbish, as they may in hardware.
            data = int.from_bytes(chunk.ljust(self._lanes, b"\xa5"), "little")
            word = self._valid | data << self._data | (1 << len(chunk)) - 1 << self._keep
            if self._at >= len(frame):
                word |= self._last | self._error * isinstance(frame, Damaged)
        if not outputs & self._ready:
            self._offered = word
            return word
        self._offered = 0
        if self._first is None:
            self._first = cycle
        if word & self._last:
            self._note(self._frames.popleft(), cycle)
            self._at = 0
        return word


class Sink(_Port):
    def __init__(self, pins: Pins, name: str, pace: Pace, seed: int) -> None:
        super().__init__(pins, name, pace, seed)
        self.underruns = 0  # cycles within a frame in which no word was offered
        self._bytes = bytearray()

    @property
    def line_free(self) -> float:
        """The cycle in which the line finishes the last frame."""
        return max(self._line_free, self.passed[-1].last + 1 if self.passed else 0)

    def drive(self, cycle: int, outputs: int) -> int:
        if not outputs & self._valid:
            self.underruns += self._first is not None
            return 0
        if self._waiting(cycle):
            return 0
        if self._first is None:
            self._first = cycle
        lanes = self._lanes
        kept = (outputs >> self._keep & (1 << lanes) - 1).bit_count()
        data = outputs >> self._data & (1 << 8 * lanes) - 1
        self._bytes += data.to_bytes(lanes, "little")[:kept]
        if outputs & self._last:
            self._note((Damaged if outputs & self._error else bytes)(self._bytes), cycle)
            self._bytes.clear()
        return self._ready


class Processor:
    """Makes register accesses, in order. `values` collects what each Get read."""

    def __init__(self, pins: Pins, accesses: Iterable[Access]) -> None:
        self.values: list[int] = []
        self._shift = {
            name.rpartition("_")[2]: pins.shift(name)
            for name in pins.inputs | pins.outputs
            if name.startswith(("reg_", "s_axil_"))
        }
        self._bit = {name: 1 << shift for name, shift in self._shift.items()}
        self._cycle = self._taken_in = self._outputs = 0
        self.start(accesses)

    def start(self, accesses: Iterable[Access]) -> None:
        self.done = False
        self.taken: list[tuple[int, Access]] = []  # with the cycle
        self._program = self._run(accesses)

    def drive(self, cycle: int, outputs: int) -> int:
        if self.done:
            return 0
        self._cycle, self._outputs = cycle, outputs
        return next(self._program)

    def _run(self, accesses: Iterable[Access]) -> Iterator[int]:
        transfer = self._plain if "ready" in self._bit else self._axi_lite
        for access in accesses:
            value = yield from transfer(access)
            while isinstance(access, AwaitZero) and value:
                value = yield from transfer(access)
            if isinstance(access, Expect):
                access.check(value)
            elif isinstance(access, Get):
                self.values.append(value)
            self.taken.append((self._taken_in, access))
        if "ready" in self._bit:
            yield from self._until("ready", 0)
        self.done = True
        yield 0

    def _until(self, output: str, inputs: int) -> Iterator[int]:
        while not self._outputs & self._bit[output]:
            yield inputs

    def _offer(self, ready: str, inputs: int) -> Iterator[int]:
        yield from self._until(ready, inputs)
        self._taken_in = self._cycle
        yield inputs

    def _plain(self, access: Access) -> Generator[int, None, int]:
        bit, shift = self._bit, self._shift
        request = access.address << shift["address"]
        if isinstance(access, Put):
            yield from self._offer("ready", request | bit["write"] | access.value << shift["wdata"])
            return 0
        yield from self._offer("ready", request | bit["read"])
        yield from self._until("rvalid", 0)
        return self._outputs >> shift["rdata"] & 0xFFFF_FFFF

    def _axi_lite(self, access: Access) -> Generator[int, None, int]:
        bit, shift, address = self._bit, self._shift, 4 * access.address
        if isinstance(access, Put):
            request = bit["awvalid"] | address << shift["awaddr"] | bit["wvalid"]
            request |= access.value << shift["wdata"] | 0xF << shift["wstrb"]
            yield from self._offer("awready", request)
            yield from self._until("bvalid", 0)
            yield bit["bready"]
            return 0
        yield from self._offer("arready", bit["arvalid"] | address << shift["araddr"])
        yield from self._until("rvalid", 0)
        value = self._outputs >> shift["rdata"] & 0xFFFF_FFFF
        yield bit["rready"]
        return value
