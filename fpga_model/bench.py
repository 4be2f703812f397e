"""The test bench: one description of the traffic, whichever simulator runs the design."""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from . import simulators
from .accesses import Access, Put
from .driver import read_counters
from .errors import FpgaError
from .formats import COUNTERS, Register
from .geometry import Geometry
from .peers import Pace, Passage, Processor, Sink, Source, wire_bytes
from .pins import Pins, Stimulus
from .settings import Settings, set_up
from .simulators import Engine
from .tables import Tables

_QUIET_CYCLES = 500  # longer than any frame takes to cross the idle design
_WEDGED_CYCLES = 20_000


@dataclass(frozen=True)
class Traffic:
    frames: Sequence[bytes]
    from_host: Sequence[bytes] = ()
    accesses: Iterable[Access] = ()  # made while the frames flow
    one_at_a_time: bool = False  # each frame waits until the one before has left
    rx: Pace = field(default_factory=Pace)
    tx: Pace = field(default_factory=Pace)
    host: Pace = field(default_factory=Pace)  # both directions
    seed: int = 0
    now: int = 0  # the Unix time in cookies


@dataclass
class Run:
    """What was seen at the ports. Cycles count from the end of the set-up."""

    sent: list[Passage] = field(default_factory=list)
    wire: list[Passage] = field(default_factory=list)
    host: list[Passage] = field(default_factory=list)
    accesses: list[tuple[int, Access]] = field(default_factory=list)
    values: list[int] = field(default_factory=list)  # that the accesses read
    counters: dict[str, int] = field(default_factory=dict)
    underruns: int = 0  # cycles in which the wire went hungry within a frame
    wire_cycles: float = 0  # from the start of the wire's first frame to the end of its last
    cycles: int = 0

    @property
    def wire_bytes(self) -> int:
        return sum(wire_bytes(len(passage.frame)) for passage in self.wire)


def simulate(
    tables: Tables,
    settings: Settings,
    traffic: Traffic,
    engine: Engine = Engine.AUTO,
    vcd: Path | None = None,
    watch: Callable[[int], None] | None = None,
) -> Run:
    """`watch` is given every output port's value, packed as in Pins, in every cycle."""
    run = Run()
    stimulus = _stimulus(tables.geometry, settings, traffic, run)
    simulators.run(engine, tables, _watched(stimulus, watch) if watch else stimulus, vcd)
    return run


def _watched(stimulus: Stimulus, watch: Callable[[int], None]) -> Stimulus:
    inputs = next(stimulus)
    while True:
        outputs = yield inputs
        watch(outputs)
        try:
            inputs = stimulus.send(outputs)
        except StopIteration:
            return


def _access(processor: Processor) -> Generator[int, int, int]:
    outputs = yield 0
    while not processor.done:
        outputs = yield processor.drive(0, outputs)
    return outputs


def _patience(traffic: Traffic) -> float:
    """Cycles without a whole frame that mean a wedge: a long frame on a slow line takes many."""
    longest = max(map(len, [*traffic.frames, *traffic.from_host]), default=0)
    return _WEDGED_CYCLES + longest / min(pace.line or 1 for pace in (traffic.rx, traffic.tx))


def _stimulus(geometry: Geometry, settings: Settings, traffic: Traffic, run: Run) -> Stimulus:
    pins, clock = Pins.of(geometry), Put(Register.CLOCK, traffic.now)
    outputs = yield from _access(Processor(pins, (clock, *set_up(geometry, settings))))
    rx = Source(pins, "rx", traffic.rx, traffic.seed, traffic.frames)
    from_host = Source(pins, "from_host", traffic.host, traffic.seed, traffic.from_host)
    tx = Sink(pins, "tx", traffic.tx, traffic.seed)
    to_host = Sink(pins, "to_host", traffic.host, traffic.seed)
    processor = Processor(pins, traffic.accesses)
    leaving = pins.bit("tx_tvalid") | pins.bit("to_host_tvalid")
    expected = len(traffic.frames) + len(traffic.from_host)

    cycle = last_busy = last_progress = 0
    progress, patience = None, _patience(traffic)
    while (left := len(tx.passed) + len(to_host.passed)) < expected or not processor.done:
        inputs = tx.drive(cycle, outputs) | to_host.drive(cycle, outputs)
        inputs |= from_host.drive(cycle, outputs) | processor.drive(cycle, outputs)
        if not traffic.one_at_a_time or left >= len(rx.passed):
            inputs |= rx.drive(cycle, outputs)
        if outputs & leaving or not (rx.done and from_host.done and processor.done):
            last_busy = cycle
        elif cycle - last_busy > _QUIET_CYCLES:
            break  # the rest were dropped
        if cycle - last_progress > patience:
            before, progress = progress, (left, len(rx.passed), len(processor.taken))
            if before == progress:
                raise FpgaError(
                    f"the pipeline wedged: nothing has moved since cycle {last_progress}"
                )
            last_progress = cycle
        outputs = yield inputs
        cycle += 1

    reader = Processor(pins, read_counters())
    yield from _access(reader)
    run.sent, run.wire, run.host = rx.passed, tx.passed, to_host.passed
    run.accesses, run.values = processor.taken, processor.values
    run.counters = dict(zip(COUNTERS, reader.values, strict=True))
    run.underruns, run.cycles = tx.underruns, cycle
    run.wire_cycles = tx.line_free - tx.passed[0].first if tx.passed else 0
