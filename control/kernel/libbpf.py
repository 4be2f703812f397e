"""BPF objects, maps, programs and ring buffers. Every failure is a `BpfError`.

A `Map` or `Program` owns its descriptor, so it outlives the `BpfObject` that it came from.
"""

import ctypes
import errno
import mmap
import os
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Self

from hairpin.control.kernel import library
from hairpin.control.kernel.library import BpfError as BpfError
from hairpin.control.kernel.library import call, checked

MMAPABLE = 1 << 10
_LOG_BYTES = 64 << 20  # only the pages that the verifier writes take memory
_IF_NONE_ATTACHED = 1 << 0
_REPLACE = 1 << 4
_TCX_INGRESS = 46


class MapType(IntEnum):
    ARRAY = 2
    PROG_ARRAY = 3
    PERCPU_ARRAY = 6
    ARRAY_OF_MAPS = 12


class XdpMode(IntEnum):
    GENERIC = 1 << 1
    NATIVE = 1 << 2


class XdpVerdict(IntEnum):
    ABORTED = 0
    DROP = 1
    PASS = 2
    TX = 3
    REDIRECT = 4


class TcVerdict(IntEnum):
    UNSPEC = -1
    OK = 0
    SHOT = 2
    REDIRECT = 7


@dataclass(frozen=True)
class MapShape:
    type: int
    key_size: int
    value_size: int
    entries: int
    flags: int = 0


@dataclass(frozen=True)
class Run:
    verdict: int
    frame: bytes
    nanoseconds: int  # the mean over the repeats


def version() -> str:
    text: bytes = call("libbpf_version_string")
    return text.decode().lstrip("v")


class Resource:
    """Closed at the end of a `with` block."""

    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Descriptor(Resource):
    def __init__(self, fd: int, info: ctypes.Structure) -> None:
        self.fd = fd
        size = ctypes.c_uint32(ctypes.sizeof(info))
        arguments = (fd, ctypes.byref(info), ctypes.byref(size))
        checked("cannot inspect a BPF object", "bpf_obj_get_info_by_fd", *arguments)
        self.id: int = info.id
        self.name: str = info.name.decode()

    def close(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1


class Map(_Descriptor):
    """Keys are bytes, or an integer for an array's index."""

    def __init__(self, fd: int) -> None:
        info = library.MapInfo()
        super().__init__(fd, info)
        self.shape = MapShape(info.type, info.key_size, info.value_size, info.entries, info.flags)
        self._stride = -(-self.shape.value_size // 8) * 8
        per_cpu = info.type == MapType.PERCPU_ARRAY
        self._copies: int = call("libbpf_num_possible_cpus") if per_cpu else 1

    @classmethod
    def create(cls, name: str, shape: MapShape, inner: "Map | None" = None) -> Self:
        options = library.MapOptions(map_flags=shape.flags, inner_map_fd=inner.fd if inner else 0)
        sizes = (shape.key_size, shape.value_size, shape.entries)
        arguments = (shape.type, name.encode(), *sizes, ctypes.byref(options))
        return cls(checked(f"cannot create the map {name}", "bpf_map_create", *arguments))

    @classmethod
    def pinned_at(cls, path: Path) -> Self:
        return cls(checked(f"cannot open {path}", "bpf_obj_get", bytes(path)))

    def pin(self, path: Path) -> None:
        checked(f"cannot pin {self.name}", "bpf_obj_pin", self.fd, bytes(path))

    def mmap(self) -> mmap.mmap:
        """All of an MMAPABLE array. The mapping keeps the map alive."""
        return mmap.mmap(self.fd, self._stride * self.shape.entries)

    def read(self, key: int | bytes) -> bytes:
        return self.read_per_cpu(key)[0]

    def read_per_cpu(self, key: int | bytes) -> list[bytes]:
        values = ctypes.create_string_buffer(self._stride * self._copies)
        checked(f"cannot read {self.name}", "bpf_map_lookup_elem", self.fd, self._key(key), values)
        raw = values.raw
        return [raw[at : at + self.shape.value_size] for at in range(0, len(raw), self._stride)]

    def update(self, key: int | bytes, value: bytes) -> None:
        """A short value is padded with zeros. In a per-CPU array every CPU gets it."""
        if len(value) > self.shape.value_size:
            raise ValueError(f"{self.name} holds values of {self.shape.value_size} bytes")
        arguments = (self.fd, self._key(key), value.ljust(self._stride, b"\0") * self._copies, 0)
        checked(f"cannot update {self.name}", "bpf_map_update_elem", *arguments)

    def _key(self, key: int | bytes) -> bytes:
        if isinstance(key, int):
            key = bytes(ctypes.c_uint32(key))
        if len(key) != self.shape.key_size:
            raise ValueError(f"{self.name} has keys of {self.shape.key_size} bytes")
        return key


class Program(_Descriptor):
    def __init__(self, fd: int) -> None:
        info = library.ProgramInfo()
        super().__init__(fd, info)
        self.verified_instructions: int = info.verified_instructions

    @classmethod
    def by_id(cls, number: int) -> Self:
        """Needs CAP_SYS_ADMIN."""
        return cls(checked(f"cannot open program {number}", "bpf_prog_get_fd_by_id", number))

    def run(self, frame: bytes, *, repeat: int = 1, context: bytes | None = None) -> Run:
        """BPF_PROG_TEST_RUN. `context` is a struct xdp_md or __sk_buff, or the start of one."""
        output = ctypes.create_string_buffer(len(frame) + 4096)
        options = library.RunOptions(
            data_in=frame,
            data_size_in=len(frame),
            data_out=ctypes.addressof(output),
            data_size_out=len(output),
            ctx_in=context,
            ctx_size_in=len(context or b""),
            repeat=repeat,
        )
        checked(f"cannot run {self.name}", "bpf_prog_test_run_opts", self.fd, ctypes.byref(options))
        verdict = ctypes.c_int32(options.retval).value
        return Run(verdict, output.raw[: options.data_size_out], options.duration)


class BpfObject(Resource):
    """An ELF object: adjust its maps, `load` it, then take its programs and maps."""

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        self._path = path
        # libbpf reads these bytes until the object is loaded.
        self._content = path.read_bytes() if content is None else content
        self._handle: int | None = checked(
            f"cannot open {path}", "bpf_object__open_mem", self._content, len(self._content), None
        )

    def shape(self, name: str) -> MapShape:
        handle = self._find("map", name)
        fields = ("type", "key_size", "value_size", "max_entries", "map_flags")
        return MapShape(*(call(f"bpf_map__{field}", handle) for field in fields))

    def resize(self, name: str, entries: int) -> None:
        handle = self._find("map", name)
        checked(f"cannot resize {name}", "bpf_map__set_max_entries", handle, entries)

    def reuse(self, name: str, existing: Map) -> None:
        checked(f"cannot share {name}", "bpf_map__reuse_fd", self._find("map", name), existing.fd)

    def load(self) -> None:
        """Other threads run meanwhile, so several objects can load at once."""
        with mmap.mmap(-1, _LOG_BYTES, mmap.MAP_PRIVATE) as log:
            address = ctypes.addressof(ctypes.c_char.from_buffer(log))
            for program in self._programs():
                call("bpf_program__set_log_buf", program, address, len(log))
            action = f"cannot load {self._path.name}"
            try:
                checked(action, "bpf_object__load", self._handle)
            except BpfError as error:
                if not (text := ctypes.string_at(address).decode(errors="replace")):
                    raise
                raise BpfError(error.errno or 0, action, "the verifier refused it", text) from None

    def map(self, name: str) -> Map:
        return Map(os.dup(checked(f"{name} is not loaded", "bpf_map__fd", self._find("map", name))))

    def program(self, name: str) -> Program:
        handle = self._find("program", name)
        return Program(os.dup(checked(f"{name} is not loaded", "bpf_program__fd", handle)))

    def close(self) -> None:
        call("bpf_object__close", self._handle)
        self._handle = None

    def _programs(self) -> Iterator[int]:
        program = None
        while program := call("bpf_object__next_program", self._handle, program):
            yield program

    def _find(self, kind: str, name: str) -> int:
        handle: int | None = call(f"bpf_object__find_{kind}_by_name", self._handle, name.encode())
        if handle is None:
            raise BpfError(errno.ENOENT, self._path.name, f"it has no {kind} named {name}")
        return handle


class RingBuffer(Resource):
    """The consumer's end of a RINGBUF map, for one thread at a time."""

    def __init__(self, ring: Map) -> None:
        samples: list[bytes] = []

        def keep(_: int, data: int, size: int) -> int:
            samples.append(ctypes.string_at(data, size))
            # libbpf drains until the ring is empty, which a fast producer never lets it be.
            return -errno.EINTR if len(samples) >= 4096 else 0

        self._samples, self._keep = samples, library.SampleFunction(keep)
        self._handle: int | None = checked(
            f"cannot map {ring.name}", "ring_buffer__new", ring.fd, self._keep, None, None
        )

    def read(self, timeout: float) -> list[bytes]:
        """The waiting samples, or the first to come within `timeout` seconds."""
        call("ring_buffer__consume", self._handle)
        if not self._samples and timeout > 0:
            call("ring_buffer__poll", self._handle, round(timeout * 1000))
        samples = self._samples.copy()
        self._samples.clear()
        return samples

    def close(self) -> None:
        call("ring_buffer__free", self._handle)
        self._handle = None


def tcx_programs(ifindex: int) -> list[int]:
    """The ids of those on ingress. None show before Linux 6.6, or without CAP_NET_ADMIN."""
    ids, count = (ctypes.c_uint32 * 64)(), ctypes.c_uint32(64)
    failed = call("bpf_prog_query", ifindex, _TCX_INGRESS, 0, None, ids, ctypes.byref(count))
    return [] if failed else list(ids[: count.value])


def set_xdp(
    ifindex: int,
    program: Program | None,
    mode: XdpMode,
    *,
    replacing: Program | None = None,
    force: bool = False,
) -> None:
    """Attach through netlink, which outlives the process; with no program, detach.

    The kernel refuses unless the hook holds `replacing`, or else nothing. `force` skips that test.
    """
    flags = mode | (_REPLACE if replacing else 0 if force else _IF_NONE_ATTACHED)
    options = library.XdpOptions(old_prog_fd=replacing.fd if replacing else 0)
    arguments = (ifindex, program.fd if program else -1, flags, ctypes.byref(options))
    checked(f"{mode.name.lower()} XDP refused", "bpf_xdp_attach", *arguments)
