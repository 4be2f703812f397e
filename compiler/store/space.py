"""Space in the store. Objects are only ever appended, so readers never see a byte change."""

import ctypes
import hashlib
import mmap

from .layout import ALIGN, CHUNK, REACH

MAX_SIZE = (1 << 32) - CHUNK  # refs are 32 bits


class StoreFull(Exception):
    """The change needs a fresh compile into a new store. The live data is unharmed."""


class TooLarge(ValueError):
    """The zones do not fit in any store."""

    def __init__(self) -> None:
        super().__init__(
            f"the compiled zones exceed the limit of {MAX_SIZE >> 20:,} MiB; "
            "spread them over several servers"
        )


def address_of(buffer: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def _whole_chunks(size: int) -> int:
    return -(-size // CHUNK) * CHUNK


class Store:
    """Grows until `seal`; from then on its size is fixed, as a BPF map's is."""

    def __init__(self, used: int = REACH) -> None:
        self.memory = mmap.mmap(-1, _whole_chunks(used), flags=mmap.MAP_PRIVATE)
        self.used = used
        self._sealed = False
        self._known: dict[bytes, int] = {}

    def ensure(self, size: int) -> None:
        if size <= len(self.memory):
            return
        if self._sealed:
            raise StoreFull("the store has no free space left")
        if size > MAX_SIZE:
            raise TooLarge
        self.memory.resize(min(_whole_chunks(size * 2), MAX_SIZE))

    def reserve_table(self, size: int) -> int:
        """Zeroed space for an array of aligned items, which may run across chunks."""
        ref = self.used + -self.used % 64
        self.ensure(ref + size)
        self.used = ref + size
        return ref

    def add(self, data: bytes) -> int:
        ref = self.used + -self.used % ALIGN
        if ref % CHUNK + len(data) > CHUNK - REACH:
            ref += -ref % CHUNK
        end = ref + len(data)
        self.ensure(end)
        self.memory[ref:end] = data
        self.used = end
        return ref

    def put(self, ref: int, data: bytes) -> None:
        """Overwrite part of an index that no reader is in."""
        self.memory[ref : ref + len(data)] = data

    def share(self, data: bytes) -> int:
        """Like `add`, but equal bytes are stored once."""
        key = data if len(data) < 32 else hashlib.sha256(data).digest()
        ref = self._known.get(key)
        if ref is None:
            ref = self._known[key] = self.add(data)
        return ref

    def seal(self) -> None:
        """Fix the size, with room for updates."""
        self.memory.resize(min(_whole_chunks(self.used + self.used // 8) + CHUNK, MAX_SIZE))
        self._sealed = True

    def move_to(self, memory: mmap.mmap) -> None:
        if len(memory) < len(self.memory):
            raise ValueError(f"the store needs {len(self.memory)} bytes, not {len(memory)}")
        ctypes.memmove(address_of(memory), address_of(self.memory), self.used)
        self.memory = memory
