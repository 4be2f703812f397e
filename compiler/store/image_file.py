"""The stored form of an image.

    magic, u32 format, u32 zones, u64 store bytes, u64 file bytes, SHA-256 of all else
    for each zone: u8 origin length, origin, then for each of its two tables:
        u32 rows, u32 offsets[rows + 1], data
    in format 1, a store, which is skipped

The store is compiled afresh from the zones, which takes little longer than reading it would. So
its layout is free to change, and no file can put bytes of its own before the packet path.
"""

import hashlib
import os
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.table import Run, TableError
from hairpin.compiler.zone.zone import Zone

FORMAT = 2
_MAGIC = b"HAIRPIN\0"
_HEAD = struct.Struct("<8sIIQQ")
_DIGEST_SIZE = 32


class ImageError(ValueError):
    """The file cannot be served; the message says why."""


def _zone_parts(zones: Mapping[Name, Zone]) -> Iterator[bytes]:
    for zone in zones.values():
        yield bytes((len(zone.origin),)) + zone.origin
        for run in (zone.names.flat(), zone.hashed.flat()):
            yield from (run.rows.to_bytes(4, "little"), run.offsets, run.data)


def write(path: Path, zones: Mapping[Name, Zone]) -> None:
    """Replaces `path` atomically."""
    fresh = path.with_name(f".{path.name}.{os.getpid()}.new")
    parts = list(_zone_parts(zones))
    size = _HEAD.size + _DIGEST_SIZE + sum(map(len, parts))
    head = _HEAD.pack(_MAGIC, FORMAT, len(zones), 0, size)
    digest = hashlib.sha256(head)
    for part in parts:
        digest.update(part)
    try:
        with fresh.open("wb") as file:
            file.writelines([head, digest.digest(), *parts])
            file.flush()
            os.fsync(file.fileno())
        fresh.replace(path)
    finally:
        fresh.unlink(missing_ok=True)


class _Reader:
    def __init__(self, file: BinaryIO, head: bytes, remaining: int) -> None:
        self._file = file
        self.digest = hashlib.sha256(head)
        self.remaining = remaining

    def take(self, size: int) -> bytes:
        if size > self.remaining or len(data := self._file.read(size)) != size:
            raise EOFError
        self.remaining -= size
        self.digest.update(data)
        return data

    def run(self) -> Run:
        rows = int.from_bytes(self.take(4), "little")
        offsets = self.take(4 * rows + 4)
        return Run(self.take(int.from_bytes(offsets[-4:], "little")), offsets)


def is_image(path: Path) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def read(path: Path) -> dict[Name, Zone]:
    """Raises ImageError for a file that is damaged or comes from a newer release."""
    try:
        with path.open("rb") as file:
            return _read(path, file)
    except OSError as error:
        raise ImageError(f"{path}: {error.strerror}") from error


def _read(path: Path, file: BinaryIO) -> dict[Name, Zone]:
    head, expected = file.read(_HEAD.size), file.read(_DIGEST_SIZE)
    if not head.startswith(_MAGIC):
        raise ImageError(f"{path}: not a Hairpin image; make one with `hairpin compile`")
    damaged = f"{path}: the image is damaged ({{}}); compile it again"
    if len(expected) != _DIGEST_SIZE:
        raise ImageError(damaged.format("it ends inside its header"))
    _, version, count, used, size = _HEAD.unpack(head)
    if version > FORMAT:
        raise ImageError(
            f"{path}: the image has format {version}, and this release reads up to {FORMAT}; "
            "upgrade Hairpin or compile it again"
        )
    actual = os.fstat(file.fileno()).st_size
    if actual != size:
        raise ImageError(damaged.format(f"it has {actual:,} bytes of {size:,}"))
    reader = _Reader(file, head, size - file.tell())
    runs = {}
    try:
        for _ in range(count):
            origin = reader.take(reader.take(1)[0])
            runs[origin] = reader.run(), reader.run()
        if reader.remaining != used:
            raise EOFError
        while reader.remaining:
            reader.take(min(reader.remaining, 1 << 20))
    except EOFError:
        raise ImageError(damaged.format("its parts do not add up")) from None
    if reader.digest.digest() != expected:
        raise ImageError(damaged.format("its checksum is wrong"))
    try:
        return {name: Zone.checked(name, [a], [b]) for name, (a, b) in runs.items()}
    except TableError as error:
        raise ImageError(damaged.format(error)) from None
