"""The host's driver: it knows what the device holds, and takes it from version to version."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from .accesses import AwaitZero, Expect, Get, Put, Step, spread
from .errors import DoesNotFit, FpgaError, WrongState
from .formats import COMMIT_TABLE_SHIFT, COUNTERS, IDENTITY, Register, design_number, shapes
from .geometry import Geometry
from .records import Contents
from .settings import Settings, set_up
from .sizing import fitting
from .tables import Tables, Write

_POLLS = 200_000  # of a register that should fall to zero within microseconds


class Device(Protocol):
    """Addresses count 32-bit registers."""

    def read(self, address: int) -> int: ...

    def write(self, address: int, value: int) -> None: ...


def perform(device: Device, steps: Iterable[Step]) -> None:
    """Raises WrongState at a read that is not as expected."""
    for step in steps:
        if isinstance(step, Put):
            device.write(*step)
        elif isinstance(step, Expect):
            step.check(device.read(step.address))
        elif all(device.read(step.address) for _ in range(_POLLS)):
            raise FpgaError("frames are stuck in the device: check that its ports take them")


def identify(geometry: Geometry) -> Iterator[Expect]:
    yield Expect(Register.IDENTITY, IDENTITY)
    yield Expect(Register.DESIGN, design_number(geometry))


def update(live: Tables, writes: Iterable[Write]) -> Iterator[Step]:
    """Make `writes` and flip, once no frame is left from before the last flip.

    A device that holds any other version ignores the writes, even if nobody checks the reads.
    """
    yield from identify(live.geometry)
    yield Put(Register.FENCE, live.stamp)
    yield Expect(Register.STAMP, live.stamp)
    yield from _write_and_flip(live, writes)


def _write_and_flip(live: Tables, writes: Iterable[Write]) -> Iterator[Step]:
    yield AwaitZero(Register.DRAINING)
    sizes = {table: shape.word.size for table, shape in shapes(live.geometry).items()}
    for table, address, word in writes:
        yield from spread(Register.DATA, word, sizes[table])
        yield Put(Register.COMMIT, table << COMMIT_TABLE_SHIFT | address)
    yield Put(Register.LIVE, 1 - live.bank)


def read_counters() -> Iterator[Get]:
    return (Get(Register.COUNTERS + number) for number in range(len(COUNTERS)))


class Driver:
    """Whenever the device cannot give the right answers, it gives every frame to the host.

    With a `lease`, it does so by itself if `renew` is not called for that many seconds, which it
    counts at `hertz`.
    """

    def __init__(
        self,
        device: Device,
        geometry: Geometry,
        settings: Settings,
        hertz: int = 0,
        lease: int | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        perform(device, identify(geometry))
        self._device, self._geometry = device, geometry
        self._hertz, self._lease, self._clock = hertz, lease, clock
        self._settings, self._set_up = settings, list(set_up(geometry, settings))
        self._tables: Tables | None = None
        self._given: Contents | None = None
        self.lean = False  # the version served had to be made lean to fit

    def serve(self, contents: Contents) -> int:
        """Returns the number of words written. Raises DoesNotFit, and then the host answers."""
        if contents == self._given:
            self.renew()
            return 0
        given, contents = contents, fitting(contents, self._geometry)
        live, self._tables, self._given = self._tables, None, None
        try:
            if live is None or self._device.read(Register.STAMP) != live.stamp:
                tables, writes = self._load(contents)
            else:
                tables, writes = self._update(live, contents)
        except WrongState:
            raise
        except FpgaError:
            self.stop()
            raise
        self._tables, self._given, self.lean = tables, given, contents is not given
        self.renew()
        return len(writes)

    def _update(self, live: Tables, contents: Contents) -> tuple[Tables, list[Write]]:
        try:
            tables, writes = live.updated(contents)
        except DoesNotFit:
            return self._load(contents)
        perform(self._device, update(live, writes))
        return tables, writes

    def _load(self, contents: Contents) -> tuple[Tables, list[Write]]:
        """Write every word that the version uses, while the host answers."""
        device, unknown = self._device, Tables.unknown(self._geometry)
        self.stop()
        tables, writes = unknown.updated(contents)
        device.write(Register.FENCE, device.read(Register.STAMP))
        # Draining each bank in turn sees out every frame that came while the device answered.
        perform(
            device, (Put(Register.LIVE, 0), AwaitZero(Register.DRAINING), Put(Register.LIVE, 1))
        )
        perform(device, _write_and_flip(unknown, writes))
        return tables, writes

    def configure(self, settings: Settings) -> None:
        """They take effect at the next `renew`, and the host answers until then."""
        if settings != self._settings:
            self.stop()
            self._settings, self._set_up = settings, list(set_up(self._geometry, settings))

    def renew(self) -> None:
        """Answer from the version last served. Mends a device that was reset or reprogrammed."""
        device = self._device
        if self._tables is None or self._given is None:
            return
        perform(device, identify(self._geometry))
        if device.read(Register.STAMP) != self._tables.stamp:
            self._tables, _ = self._load(fitting(self._given, self._geometry))
        now = int(self._clock())
        device.write(Register.HERTZ, self._hertz)
        device.write(Register.CLOCK, now & 0xFFFF_FFFF)
        device.write(Register.EXPIRES, now + self._lease & 0xFFFF_FFFF if self._lease else 0)
        if device.read(Register.CONTROL) != self._settings.control:
            perform(device, self._set_up)

    def stop(self) -> None:
        """The host answers until the next `serve` or `renew`."""
        self._device.write(Register.CONTROL, self._settings.idle_control)

    def counters(self) -> dict[str, int]:
        values = (self._device.read(get.address) for get in read_counters())
        return dict(zip(COUNTERS, values, strict=True))
