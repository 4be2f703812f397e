"""The store and settings that every tier reads, the programs on the interfaces, and hot swap."""

import ctypes
import logging
import mmap
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from hairpin.bpf import abi
from hairpin.bpf.settings import PathSettings, set_clock, set_trace, write_settings
from hairpin.compiler.store.image import Image
from hairpin.compiler.store.job import Progress
from hairpin.control.kernel import leftovers, topology
from hairpin.control.kernel.errors import DatapathError as DatapathError
from hairpin.control.kernel.grace import Grace
from hairpin.control.kernel.libbpf import Map, Resource, RingBuffer
from hairpin.control.kernel.links import interface_index
from hairpin.control.kernel.loader import Charter, Reply
from hairpin.control.kernel.programs import TIERS, Maps, explain
from hairpin.control.kernel.routing import route_check_note
from hairpin.control.kernel.separation import loader_for
from hairpin.control.kernel.standing import Attachment, Witness

MODES = ("auto", "native", "generic", "tc", "userspace")
_log = logging.getLogger(__name__)


class Reader(Protocol):
    """Something in userspace that answers from the store."""

    def use(self, store: mmap.mmap) -> None:
        """Answer from this store from now on."""

    def wait_idle(self) -> None:
        """Return once every answer that had begun has ended."""


@dataclass(frozen=True)
class Prepared:
    """A store that is ready to be installed."""

    image: Image
    store: mmap.mmap
    number: int | None  # by which the loader knows it; None for anonymous memory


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
        self._obey = loader_for(Charter(tuple(self._names), mode, state_dir))
        self._first_store: int | None = None
        self._in_kernel = False  # whether stores are BPF maps
        self._standing = dict.fromkeys(
            self._names, ("userspace", ["the programs are not attached yet"])
        )
        self._witness = Witness()
        self._noted: list[int] | None = None  # None until the programs are attached
        self._ring: RingBuffer | None = None
        self._grace = Grace(self._wait_for_readers)
        self._closed = False
        # In this order. A long compile holds only the first, so links are followed meanwhile.
        self._writing, self._attaching, self._tracing = (threading.Lock() for _ in range(3))

    def start(self, image: Image, settings: PathSettings) -> None:
        """Make the store and the settings ready for the userspace tier."""
        for name in self._names:
            interface_index(name)
        store = None
        if self._names and self._mode != "userspace":
            try:
                self._maps = Maps(self._ask("maps").descriptors)
                self._first_store, store = self._new_store(image.capacity)
                self._in_kernel = True
            except DatapathError as error:
                self._give_up_kernel(error)
        self.shared = self._maps.shared if self._maps else _anonymous(ctypes.sizeof(abi.Shared))
        self.store = _anonymous(image.capacity) if store is None else store
        image.move_to(self.store)
        set_clock(self.shared)
        write_settings(self.shared, settings)
        self.image, self.settings = image, settings

    def attach(self, meanwhile: Callable[[], object] = lambda: None) -> None:
        """Load the programs and attach them, in place of a dead daemon's.

        Patches go on, and `meanwhile` may set some off. Only a new store has to wait.
        """
        with self._attaching:
            meanwhile()
            left = leftovers.read_note(self._state_dir)
            if self._in_kernel:
                try:
                    self._ask("load", self._first_store)
                except DatapathError as error:
                    self._ask("discard", self._first_store)
                    self._give_up_kernel(error)
            if self._in_kernel:
                self._note(sorted(left.xdp_ids) if left else [])
            first = self._first_store if self._in_kernel else None
            self._take_standing(self._ask("install", first))
            try:
                self._ask("sweep")
            except (DatapathError, OSError) as error:
                _log.warning("%s", error)
            else:
                if left and not self._in_kernel:
                    leftovers.remove_note(self._state_dir)

    def refresh(self) -> None:
        """Choose each interface's mode again, after a change in the links."""
        with self._attaching:
            if self._noted is not None:
                self._take_standing(self._ask("refresh", False))

    def try_again(self) -> None:
        """What a driver has refused, since not every remedy is announced."""
        best = "native" if self._mode == "auto" else self._mode
        with self._attaching:
            if self._noted is not None and any(each != best for each, _ in self._standing.values()):
                try:
                    self._take_standing(self._ask("refresh", True))
                except DatapathError as error:
                    _log.warning("%s", error)

    @contextmanager
    def flipping(self) -> Iterator[None]:
        """Inside, no reader remains from before the last flip, so the shadow may be written."""
        with self._writing:
            self._end_grace()
            yield
            self._grace.begin()

    @contextmanager
    def prepare(self, image: Image, progress: Progress | None = None) -> Iterator[Prepared]:
        """The slow half of changing stores. What `install` has not taken is closed afterwards."""
        with self._attaching:  # the first store goes in first
            in_kernel = self._in_kernel
        with ExitStack() as stack:
            try:
                if in_kernel:
                    number, store = self._new_store(image.capacity)
                    stack.callback(self._discard, number)
                    with ExitStack() as unless_loaded:
                        unless_loaded.enter_context(store)
                        self._ask("load", number)
                        unless_loaded.pop_all()
                else:
                    number, store = None, _anonymous(image.capacity)
                image.move_to(store, progress)
            except (DatapathError, OSError) as error:
                cause = explain(error) if isinstance(error, OSError) else error
                raise DatapathError(f"cannot make a new store: {cause}") from None
            yield Prepared(image, store, number)

    def install(self, prepared: Prepared) -> None:
        """Serve a new store from every tier. After a failure the old one still is."""
        with self._writing:
            self._end_grace()
            if prepared.number is not None:
                with self._attaching:
                    self._take_standing(self._ask("install", prepared.number))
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
        links = topology.read_links() if self.settings.check_route else {}
        found = []
        for name, (mode, reasons) in self._standing.items():
            notes = [self._why_no_kernel, *reasons]
            if mode != "userspace" and (link := topology.named(links, name)):
                ways = (each for each in self.settings.entrances if each.interface == link.index)
                notes.append(route_check_note(links, (each.device for each in ways)))
            found.append(Attachment(name, mode, list(filter(None, notes))))
        return self._witness.corrected(found, self.counters())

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
            self._grace.close()
            for each in filter(None, (self._maps, self._ring)):
                stack.enter_context(each)
            was_attached = self._noted is not None
            self._maps = self._ring = self._noted = None
            self._ask("close", detach)
            if detach and was_attached:
                leftovers.remove_note(self._state_dir)

    def _ask(self, *request: object) -> Reply:
        return self._obey(list(request), ())

    def _new_store(self, capacity: int) -> tuple[int, mmap.mmap]:
        number, (fd,) = self._ask("store", capacity)
        with Map(fd) as made:
            return number, made.mmap()

    def _discard(self, number: int) -> None:
        with suppress(DatapathError):
            self._ask("discard", number)

    def _give_up_kernel(self, cause: DatapathError) -> None:
        if self._mode != "auto":
            raise DatapathError(f"{self._mode} mode cannot be used: {cause}")
        self._why_no_kernel, self._in_kernel = f"XDP and tc cannot be used: {cause}", False

    def _take_standing(self, reply: Reply) -> None:
        self._standing, xdp_ids = reply.value
        self._witness.watch([mode for mode, _ in self._standing.values()], self.counters())
        if xdp_ids:
            self._note(xdp_ids)

    def _note(self, xdp_ids: list[int]) -> None:
        if xdp_ids != self._noted:
            leftovers.write_note(self._state_dir, xdp_ids)
            self._noted = xdp_ids

    def _end_grace(self) -> None:
        if self._closed:
            raise DatapathError("the server is stopping")
        self._grace.end()

    def _wait_for_readers(self) -> None:
        if self._maps:
            self._maps.wait_for_readers()
        for reader in self._readers:
            reader.wait_idle()
