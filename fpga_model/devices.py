"""The two things that the driver can drive: a card's memory-mapped registers, and the simulator."""

import fcntl
import mmap
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .accesses import Access, Get, Put
from .errors import FpgaError
from .peers import Pace, Processor, Sink, Source
from .pins import Pins
from .simulators import verilated
from .tables import Tables

_REGISTER_BYTES = 4 * 256
_QUIET_CYCLES = 1000  # longer than any frame takes to cross the design


class MappedDevice:
    def __init__(self, registers: memoryview) -> None:
        self._registers = registers

    def read(self, address: int) -> int:
        return self._registers[address]

    def write(self, address: int, value: int) -> None:
        self._registers[address] = value


@contextmanager
def mapped(path: Path, offset: int = 0) -> Iterator[MappedDevice]:
    """`path` is a PCI `resourceN` file or a UIO device, with the registers `offset` bytes in."""
    if offset < 0 or offset % 4:
        raise FpgaError(f"the registers cannot start at offset {offset:#x}")
    skipped = offset % mmap.PAGESIZE
    with ExitStack() as stack:
        descriptor = os.open(path, os.O_RDWR | os.O_SYNC)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FpgaError(f"{path}: another driver has this device") from None
        status = os.fstat(descriptor)
        if stat.S_ISREG(status.st_mode) and status.st_size < offset + _REGISTER_BYTES:
            raise FpgaError(f"{path}: it ends before the registers at offset {offset:#x} do")
        memory = mmap.mmap(descriptor, skipped + _REGISTER_BYTES, offset=offset - skipped)
        view = stack.enter_context(memoryview(stack.enter_context(memory)))
        yield MappedDevice(stack.enter_context(stack.enter_context(view[skipped:]).cast("I")))


class SimulatedDevice:
    """Time passes only during an access or `settle`, and the frames that were `sent` flow then."""

    def __init__(self, pins: Pins, step: Callable[[int], int], pace: Pace) -> None:
        self._step = step
        self._processor = Processor(pins, ())
        self.rx = Source(pins, "rx", pace, 0, ())
        self.tx, self.to_host = (Sink(pins, name, pace, 0) for name in ("tx", "to_host"))
        self.cycle = 0
        self._outputs = step(0)

    def send(self, frames: Iterable[bytes]) -> None:
        self.rx.add(frames)

    def settle(self) -> None:
        """Run until every frame has left or been dropped."""
        quiet, seen = 0, None
        while quiet < _QUIET_CYCLES:
            state = len(self.rx.passed), len(self.tx.passed) + len(self.to_host.passed)
            if self.rx.done and state[0] == state[1]:
                return
            quiet, seen = quiet + 1 if self.rx.done and state == seen else 0, state
            self._tick()

    def read(self, address: int) -> int:
        self._access(Get(address))
        return self._processor.values.pop()

    def write(self, address: int, value: int) -> None:
        self._access(Put(address, value))

    def _access(self, access: Access) -> None:
        self._processor.start([access])
        while not self._processor.done:
            self._tick()

    def _tick(self) -> None:
        inputs = 0
        for peer in (self.rx, self.tx, self.to_host, self._processor):
            inputs |= peer.drive(self.cycle, self._outputs)
        self._outputs = self._step(inputs)
        self.cycle += 1


@contextmanager
def simulated(tables: Tables, pace: Pace | None = None) -> Iterator[SimulatedDevice]:
    """The exported Verilog, in Verilator, just after power-up."""
    with verilated(tables) as step:
        yield SimulatedDevice(Pins.of(tables.geometry), step, pace or Pace())
