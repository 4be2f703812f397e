"""One piece of the native compiler's work: handing it zones, watching it, and its failures."""

import ctypes
import threading
import weakref
from array import array
from collections.abc import Callable, Sequence
from typing import TypeAlias

from hairpin.compiler import _c
from hairpin.compiler.boundary import Pointer, address_of
from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone

from . import layout

Progress: TypeAlias = Callable[[int, int], None]  # what it raises cancels the work

_REPORT_SECONDS = 0.05
# So many names take a millisecond, or a tenth of a second at worst, which is not worth a thread.
# NSEC3 is the exception: its iterations can make a few names take any time.
_BRIEF_ROWS = 500


class StoreFull(Exception):
    """The change needs a fresh compile into a new store. The live data is unharmed."""


class TooLarge(ValueError):
    """The zones do not fit in any store."""

    def __init__(self) -> None:
        super().__init__(
            f"the compiled zones exceed the limit of {layout.MAX_SIZE >> 20:,} MiB; "
            "spread them over several servers"
        )


class Cancelled(Exception):
    def __init__(self) -> None:
        super().__init__("the compile was cancelled")


_WHY_FULL = {
    _c.Failure.NO_SPACE: "the store has no free space left",
    _c.Failure.NO_SLOTS: "the index has no free slots left",
    _c.Failure.NO_ROWS: "the table of zones has no free rows left",
    _c.Failure.TOO_MANY_NAMES: "so much has changed that a fresh compile is quicker",
}


def check(code: int) -> None:
    match failure := _c.Failure(code):
        case _c.Failure.NONE:
            return
        case _c.Failure.CANCELLED:
            raise Cancelled
        case _c.Failure.MEMORY:
            raise MemoryError("no memory to compile the zones")
        case _c.Failure.TOO_LARGE:
            raise TooLarge
    raise StoreFull(_WHY_FULL[failure])


class Job:
    """Keeps alive all that C points to."""

    def __init__(self, store: _c.Store) -> None:
        self._state = _c.Progress()
        if (handle := _c.job_new(store, self._state)) is None:
            raise MemoryError("no memory to compile the zones")
        self.handle = handle
        weakref.finalize(self, _c.job_free, handle).atexit = False
        self._buffers: list[bytes] = []
        self._numbers = array("I")
        self._zones = self._rows = 0
        self._has_hashes = False

    def add(
        self, origin: Name, before: Zone | None, after: Zone | None, subtrees: Sequence[Name] = ()
    ) -> None:
        """store_api.h gives the order."""
        buffers, numbers = self._buffers, self._numbers
        buffers += origin, *subtrees
        numbers.append(len(subtrees))
        self._zones += 1
        for zone in before, after:
            numbers.append(zone is not None)
            for table in (zone.names, zone.hashed) if zone else ():
                numbers.append(len(table.runs))
                for run in table.runs:
                    buffers += run
                    numbers.append(len(run.offsets) // 4 - 1)
        if after:
            self._rows += after.names.rows
            self._has_hashes |= after.hashed.rows > 0

    def run(
        self, work: Callable[[_c.Job, int, Pointer, int], int], progress: Progress | None
    ) -> None:
        """`work` gets the job and its zones, as `_c.job_compile` does."""
        buffers = (ctypes.c_char_p * len(self._buffers))(*self._buffers)
        arguments = self.handle, self._zones, buffers, address_of(self._numbers)
        self.watch(lambda: work(*arguments), progress)
        self._buffers, self._numbers = [], array("I")  # the records hold copies

    def watch(self, work: Callable[[], int], progress: Progress | None) -> None:
        """Long work gets a thread, so that this one can report, take signals, and cancel it."""
        is_main = threading.current_thread() is threading.main_thread()
        if (self._rows < _BRIEF_ROWS and not self._has_hashes) or not (progress or is_main):
            check(work())
            return
        codes: list[int] = []
        ended = threading.Lock()
        ended.acquire()

        def run() -> None:
            try:
                codes.append(work())
            finally:
                ended.release()

        worker = threading.Thread(target=run, name="compiler")
        try:
            worker.start()
        except RuntimeError:
            raise MemoryError("no memory to compile the zones") from None
        try:
            while not ended.acquire(timeout=_REPORT_SECONDS):
                if progress:
                    progress(min(self._state.rows, self._rows), self._rows)
        except BaseException:
            self._state.cancelled = True
            worker.join()
            raise
        check(codes[0])
