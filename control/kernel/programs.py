"""Hairpin's maps and its two programs. Nothing here attaches them, so test runs can use it:

with Maps() as maps, maps.new_store(image.capacity) as store:
    image.move_to(store.mmap())
    write_settings(maps.shared, settings)
    with Programs(maps, store) as programs:
        programs.xdp.run(frame)
"""

import ctypes
import errno
import functools
import os
import platform
import re
import struct
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from hairpin.bpf import abi
from hairpin.compiler.store.layout import CHUNK, REACH
from hairpin.control.kernel import privileges
from hairpin.control.kernel.libbpf import (
    BpfError,
    BpfObject,
    Map,
    MapShape,
    MapType,
    Program,
    Resource,
)

OLDEST_KERNEL = (6, 1)
TIERS = ("xdp", "tc")  # in the order of their keys in hp_work
XDP_NAME = "hairpin_xdp"
_FOLDER = Path(abi.__file__).parent
_STORE = "hp_store"
_DECLARED = ("hp_work", "hp_trace")
_STORES_VISIBLE_SECONDS = 0.0002
_LOOKS = 30
_MMAPABLE = 1 << 10
_LOAD_NUMBER = struct.Struct("<I4xI")  # BPF_LD_IMM64 after its opcode, registers and offset
_MAP_VALUE = 2 << 4  # BPF_PSEUDO_MAP_VALUE, in the source register's place
# The verifier allows no offset this large into one value. Larger stores take the slower programs.
FLAT_LIMIT = 1 << 29


@functools.cache
def open_objects() -> dict[str, tuple[int, int]]:
    """Each file's descriptor, and when it was written.

    They stay open: an upgrade replaces them under a daemon that may yet rebuild its store.
    """
    opened = {path.name: os.open(path, os.O_RDONLY) for path in _FOLDER.glob("*.bpf.o")}
    return {name: (fd, os.fstat(fd).st_mtime_ns) for name, fd in opened.items()}


def _bind(content: bytes, marks: dict[int, Map | int]) -> bytes:
    """Make each load of a mark give a map's address, or a number.

    libbpf does this for global variables only, and insists on making their maps itself.
    """
    code = bytearray(content)
    for mark, value in marks.items():
        kind, number = (_MAP_VALUE, value.fd) if isinstance(value, Map) else (0, value)
        pattern = _LOAD_NUMBER.pack(mark & 0xFFFF_FFFF, mark >> 32)
        for found in re.finditer(re.escape(pattern), content):
            code[found.start() - 3] |= kind
            code[found.start() : found.end()] = _LOAD_NUMBER.pack(number, 0)
    return bytes(code)


def _open(name: str, marks: dict[int, Map | int]) -> BpfObject:
    path = _FOLDER / f"{name}.bpf.o"
    try:
        fd, written = open_objects()[path.name]
        content = os.pread(fd, os.fstat(fd).st_size, 0)
    except (OSError, KeyError):
        raise BpfError(errno.ENOENT, f"cannot read {path}", "reinstall Hairpin") from None
    if os.fstat(fd).st_mtime_ns != written:
        raise BpfError(errno.ESTALE, f"{path} was overwritten", "restart the server")
    return BpfObject(path, _bind(content, marks))


def _mappable(name: str, value_size: int, entries: int = 1) -> Map:
    return Map.create(name, MapShape(MapType.ARRAY, 4, value_size, entries, _MMAPABLE))


def _new_maps() -> Iterator[Map]:
    with _open("xdp", {}) as declared:
        for name in _DECLARED:
            yield Map.create(name, declared.shape(name))
    yield _mappable("hp_shared", ctypes.sizeof(abi.Shared))
    yield (token := Map.create("hp_token", MapShape(MapType.ARRAY, 4, 4, 1)))
    yield Map.create("hp_barrier", MapShape(MapType.ARRAY_OF_MAPS, 4, 4, 1), token)


class Maps(Resource):
    """The maps that outlast a rebuilt store: settings, counters and the trace ring.

    Given another process's `descriptors`, it takes those over, and then needs no capability.
    """

    def __init__(self, descriptors: Sequence[int] = ()) -> None:
        with ExitStack() as stack:
            found = map(Map, descriptors) if descriptors else _new_maps()
            made = {each.name: each for each in map(stack.enter_context, found)}
            self.descriptors = [each.fd for each in made.values()]
            self.by_name = {name: made[name] for name in _DECLARED}
            self.shared_map = made["hp_shared"]
            self._token, self._barrier = made["hp_token"], made["hp_barrier"]
            self.shared = self.shared_map.mmap()
            self._owned = stack.pop_all()

    def new_store(self, capacity: int) -> Map:
        if capacity < FLAT_LIMIT:
            return _mappable(_STORE, capacity)
        return _mappable(_STORE, CHUNK, capacity // CHUNK)

    def counters(self) -> dict[str, abi.Counters]:
        """Summed over the CPUs."""
        size = ctypes.sizeof(abi.Counters)
        totals = {}
        for key, tier in enumerate(TIERS):
            values = self.by_name["hp_work"].read_per_cpu(key)
            rows = [memoryview(value)[:size].cast("Q") for value in values]
            sums = (ctypes.c_uint64 * (size // 8))(*map(sum, zip(*rows, strict=True)))
            totals[tier] = abi.Counters.from_buffer_copy(sums)
        return totals

    def wait_for_readers(self) -> None:
        """Return once every program run that had begun has ended.

        A run marks its CPU's scratch with a plain store, since a fence would cost every packet.
        After the pause, that store has long been visible. A CPU seen idle once has left the old
        version for good.
        """
        time.sleep(_STORES_VISIBLE_SECONDS)
        busy = self._running()
        for _ in range(_LOOKS):
            if not busy:
                return
            busy &= self._running()
        # An update of any map-in-map waits for RCU, which takes several ticks.
        self._barrier.update(0, bytes(ctypes.c_uint32(self._token.fd)))

    def _running(self) -> set[tuple[int, int]]:
        work = self.by_name["hp_work"]
        return {
            (key, cpu)
            for key in range(len(TIERS))
            for cpu, value in enumerate(work.read_per_cpu(key))
            if abi.Counters.from_buffer_copy(value).running
        }

    def close(self) -> None:
        self._owned.close()


class Programs(Resource):
    """Both programs, bound to one store."""

    def __init__(self, maps: Maps, store: Map) -> None:
        named = dict(maps.by_name)
        marks: dict[int, Map | int] = {abi.MARK_SHARED: maps.shared_map}
        marks[abi.MARK_PREEMPTIBLE] = "PREEMPT_RT" in platform.version()
        if is_chunked := store.shape.entries > 1:
            named[_STORE] = store
        else:
            marks |= {abi.MARK_STORE: store, abi.MARK_LAST_REF: store.shape.value_size - REACH}

        def load(tier: str) -> Program:
            with _open(tier + "_chunked" * is_chunked, marks) as source:
                for name, existing in named.items():
                    source.reuse(name, existing)
                source.load()
                return source.program(f"hairpin_{tier}")

        with ThreadPoolExecutor(len(TIERS), "verifier") as pool:
            loads = [pool.submit(load, tier) for tier in TIERS]
        with ExitStack() as stack:
            for done in loads:
                if done.exception() is None:
                    stack.enter_context(done.result())
            self.xdp, self.tc = (done.result() for done in loads)
            self._owned = stack.pop_all()

    def close(self) -> None:
        self._owned.close()


def load_entry() -> tuple[Program, Map]:
    """The program of entry.bpf.c, and the array that says where it leads."""
    with _open("entry", {}) as source:
        source.load()
        return source.program(XDP_NAME), source.map("hp_next")


def kernel_age_warning() -> str | None:
    release = platform.release()
    if tuple(map(int, re.findall(r"\d+", release)[:2])) >= OLDEST_KERNEL:
        return None
    oldest = ".".join(map(str, OLDEST_KERNEL))
    return f"Linux {release} is older than {oldest}, the oldest that has been tried"


def explain(error: OSError) -> str:
    """Why a map or a program was refused, and what to change."""
    cause = str(error.strerror)
    if isinstance(error, BpfError) and error.log and error.errno != errno.EPERM:
        lines = [line for line in error.log.splitlines() if not line.startswith("processed ")]
        cause += f" ({' / '.join(lines[-2:])})"
    if error.errno == errno.EPERM:
        if privileges.in_user_namespace():
            advice = "BPF needs capabilities on the host, which a rootless container does not have"
        else:
            advice = privileges.shortfall() or (
                "a seccomp filter, a security module or the container's profile forbids bpf()"
            )
    elif error.errno == errno.ENOSYS:
        advice = "this kernel or sandbox has no bpf() system call"
    elif error.errno == errno.ENOMEM:
        advice = "maps count against the memory limit of the control group"
    elif old := kernel_age_warning():
        advice = old
    else:
        return cause
    return f"{cause}; {advice}"
