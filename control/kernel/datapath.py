"""The store and settings that every tier reads, the programs on the interfaces, and hot swap."""

import ctypes
import logging
import mmap
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from hairpin.bpf import abi
from hairpin.bpf.settings import PathSettings, set_clock, set_trace, write_settings
from hairpin.compiler.store.image import Image
from hairpin.control.kernel import leftovers, privileges
from hairpin.control.kernel.errors import DatapathError as DatapathError
from hairpin.control.kernel.grace import Grace
from hairpin.control.kernel.libbpf import Map, Resource, RingBuffer
from hairpin.control.kernel.links import interface_index
from hairpin.control.kernel.programs import TIERS, Maps, Programs, explain

if TYPE_CHECKING:
    from hairpin.control.kernel.interfaces import Interfaces

MODES = ("auto", "native", "generic", "tc", "userspace")
_log = logging.getLogger(__name__)


class Reader(Protocol):
    """Something in userspace that answers from the store."""

    def use(self, store: mmap.mmap) -> None:
        """Answer from this store from now on."""

    def wait_idle(self) -> None:
        """Return once every answer that had begun has ended."""


@dataclass(frozen=True)
class Attachment:
    interface: str
    mode: str
    reasons: list[str]  # why it is not faster, and warnings


@dataclass(frozen=True)
class Prepared:
    """A store that is ready to be installed."""

    image: Image
    store: mmap.mmap
    store_map: Map | None
    programs: Programs | None
    owned: ExitStack


def _anonymous(size: int) -> mmap.mmap:
    return mmap.mmap(-1, size, mmap.MAP_PRIVATE)


class Datapath(Resource):
    """`start`, then `attach`. Every method may be called from any thread."""

    image: Image
    settings: PathSettings
    store: mmap.mmap
    shared: mmap.mmap

    def __init__(self, interfaces: Sequence[str], mode: str, state_dir: Path) -> None:
        if mode not in MODES:
            raise DatapathError(f"there is no mode named {mode}; choose from {', '.join(MODES)}")
        if not interfaces and mode not in ("auto", "userspace"):
            raise DatapathError(f"{mode} mode needs an interface: give one with -i")
        self._names = list(dict.fromkeys(interfaces))
        self._mode, self._state_dir = mode, state_dir
        self._why_no_kernel = "userspace mode was asked for" if mode == "userspace" else None
        self._readers: list[Reader] = []
        self._maps: Maps | None = None
        self._store_map: Map | None = None  # None when the store is anonymous memory
        self._programs: Programs | None = None
        self._interfaces: Interfaces | None = None
        self._ring: RingBuffer | None = None
        self._grace = Grace(self._wait_for_readers)
        self._closed = False
        # In this order. A long compile holds only the first, so links are followed meanwhile.
        self._writing, self._attaching, self._tracing = (threading.Lock() for _ in range(3))

    def start(self, image: Image, settings: PathSettings) -> None:
        """Make the store and the settings ready for the userspace tier."""
        for name in self._names:
            interface_index(name)
        if self._names and self._mode != "userspace":
            self._make_maps(image.capacity)
        self.shared = self._maps.shared if self._maps else _anonymous(ctypes.sizeof(abi.Shared))
        self.store = self._store_map.mmap() if self._store_map else _anonymous(image.capacity)
        image.move_to(self.store)
        set_clock(self.shared)
        write_settings(self.shared, settings)
        self.image, self.settings = image, settings

    def attach(self) -> None:
        """Load the programs and attach them, in place of a dead daemon's."""
        with self._writing, self._attaching:
            left = leftovers.read_note(self._state_dir)
            if self._names:
                self._attach(left.xdp_ids if left else frozenset())
            if left:
                # The dead daemon may have served other interfaces too.
                try:
                    leftovers.sweep(self._state_dir, left)
                except DatapathError as error:
                    _log.warning("%s", error)
                else:
                    if self._programs is None:
                        leftovers.remove_note(self._state_dir)

    def refresh(self) -> None:
        """Choose each interface's mode again, after a change in the links."""
        with self._attaching:
            if self._interfaces and self._programs:
                self._interfaces.settle(self._programs)

    @contextmanager
    def flipping(self) -> Iterator[None]:
        """Inside, no reader remains from before the last flip, so the shadow may be written."""
        with self._writing:
            self._end_grace()
            yield
            self._grace.begin()

    @contextmanager
    def prepare(self, image: Image) -> Iterator[Prepared]:
        """The slow half of changing stores. What `install` has not taken is closed afterwards."""
        store_map = programs = None
        with ExitStack() as owned:
            try:
                if self._maps and self._store_map:
                    store_map = owned.enter_context(self._maps.new_store(image.capacity))
                store = store_map.mmap() if store_map else _anonymous(image.capacity)
                image.move_to(store)
                if self._programs and (programs := self._load(store_map)):
                    owned.enter_context(programs)
            except OSError as error:
                raise DatapathError(f"cannot make a new store: {explain(error)}") from None
            yield Prepared(image, store, store_map, programs, owned)

    def install(self, prepared: Prepared) -> None:
        """Serve a new store from every tier. After a failure the old one still is."""
        with self._writing:
            self._end_grace()
            with self._attaching:
                self._swap_programs(prepared.programs)
                prepared.owned.pop_all()
                # The kernel keeps a program and its maps for as long as a packet is in them.
                for old in filter(None, (self._programs, self._store_map)):
                    prepared.owned.enter_context(old)
                self._programs, self._store_map = prepared.programs, prepared.store_map
            retired = (self.image, self.store)
            self.image, self.store = prepared.image, prepared.store
            for reader in self._readers:
                reader.use(self.store)
            self._grace.begin(retired)

    def configure(self, settings: PathSettings) -> None:
        with self._writing:
            if settings != self.settings:
                self._end_grace()
                write_settings(self.shared, settings)
                self.settings = settings
                self._grace.begin()

    def add_reader(self, reader: Reader) -> None:
        """The reader must be using `store` already."""
        self._readers.append(reader)

    def attachments(self) -> list[Attachment]:
        found = []
        for name in self._names:
            mode, reasons = "userspace", ["the programs are not attached yet"]
            if interfaces := self._interfaces:
                mode, reasons = interfaces.standing(name, self.settings.check_route)
            found.append(Attachment(name, mode, [*filter(None, [self._why_no_kernel]), *reasons]))
        return found

    def counters(self) -> dict[str, abi.Counters]:
        maps = self._maps
        return maps.counters() if maps else {tier: abi.Counters() for tier in TIERS}

    def set_trace(self, every: int) -> None:
        set_trace(self.shared, every)

    def read_trace(self, timeout: float) -> list[abi.TraceEvent]:
        """The kernel tiers' samples, waiting up to `timeout` seconds for the first."""
        with self._tracing:
            if self._maps is None:
                time.sleep(timeout)
                return []
            self._ring = self._ring or RingBuffer(self._maps.by_name["hp_trace"])
            return [abi.TraceEvent.from_buffer_copy(sample) for sample in self._ring.read(timeout)]

    def close(self, detach: bool = True) -> None:
        """Without `detach` the kernel goes on answering, until another daemon takes over."""
        with self._writing, self._attaching, self._tracing, ExitStack() as stack:
            self._closed = True
            interfaces, programs = self._interfaces, self._programs
            self._grace.close()
            for each in filter(None, (self._maps, self._store_map, programs, self._ring)):
                stack.enter_context(each)
            self._maps = self._store_map = self._programs = self._ring = self._interfaces = None
            if interfaces and programs:
                stack.callback(interfaces.release)
                if detach:
                    interfaces.detach()
                    leftovers.remove_note(self._state_dir)

    def _make_maps(self, capacity: int) -> None:
        if missing := privileges.shortfall():
            self._give_up_kernel(missing)
            return
        try:
            self._maps = Maps()
            self._store_map = self._maps.new_store(capacity)
        except OSError as error:
            self._give_up_kernel(explain(error))

    def _give_up_kernel(self, cause: str) -> None:
        if self._mode != "auto":
            raise DatapathError(f"{self._mode} mode cannot be used: {cause}")
        self._why_no_kernel = f"XDP and tc cannot be used: {cause}"
        if self._store_map:
            self._store_map.close()
            self._store_map = None

    def _attach(self, inherited: frozenset[int]) -> None:
        with ThreadPoolExecutor(1) as pool:
            loading = pool.submit(self._load, self._store_map)
            # This brings in pyroute2, which can as well happen while the verifier works.
            from hairpin.control.kernel.interfaces import Interfaces
        try:
            self._programs = loading.result()
        except OSError as error:
            self._give_up_kernel(explain(error))
        if self._programs:
            leftovers.write_note(self._state_dir, {*inherited, self._programs.xdp.id})
        self._interfaces = Interfaces(self._names, self._mode, self._state_dir, inherited)
        self._interfaces.settle(self._programs, strict=True)

    def _load(self, store_map: Map | None) -> Programs | None:
        return Programs(self._maps, store_map) if self._maps and store_map else None

    def _swap_programs(self, programs: Programs | None) -> None:
        if self._interfaces and self._programs and programs:
            leftovers.write_note(self._state_dir, {self._programs.xdp.id, programs.xdp.id})
            try:
                self._interfaces.settle(programs)
            except DatapathError:
                self._interfaces.settle(self._programs)
                raise

    def _end_grace(self) -> None:
        if self._closed:
            raise DatapathError("the server is stopping")
        self._grace.end()

    def _wait_for_readers(self) -> None:
        if self._maps:
            self._maps.wait_for_readers()
        for reader in self._readers:
            reader.wait_idle()
