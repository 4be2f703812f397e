"""Reading Ethernet frames from pcap and pcapng files, and writing pcap."""

import bz2
import gzip
import lzma
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from io import BufferedIOBase, BytesIO
from pathlib import Path

from .errors import FpgaError

_ETHERNET = 1
_MICROSECONDS, _NANOSECONDS = 0xA1B2C3D4, 0xA1B23C4D
_SECTION, _BYTE_ORDER = b"\n\r\r\n", 0x1A2B3C4D
_INTERFACE, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 3, 6
_SNAP_LENGTH = 262_144
_LARGEST = 1 << 30  # bytes, once unpacked
_PACKED: dict[bytes, Callable[[BytesIO], BufferedIOBase]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_OTHER_PACKERS = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}


class _Unusable(Exception):
    pass


def read_frames(path: Path, warn: Callable[[str], None] = lambda text: None) -> list[bytes]:
    """A frame that the capture cut short is returned as far as it was captured.

    Those of other links than Ethernet are left out, with a warning, unless there are no others.
    """
    frames: list[bytes] = []
    others: list[int] = []
    try:
        data = _unpacked(path.read_bytes())
        for link, frame in _blocks(data) if data.startswith(_SECTION) else _records(data):
            if link == _ETHERNET:
                frames.append(frame)
            else:
                others.append(link)
        if others and not frames:
            raise _Unusable(
                f"link type {others[0]} is not Ethernet; capture on one interface, not `any`"
            )
    except _Unusable as error:
        raise FpgaError(f"{path}: {error}") from None
    except struct.error:
        raise FpgaError(f"{path}: cut short or damaged after {len(frames)} frames") from None
    if others:
        warn(f"{path}: warning: left out {len(others):,} frames that are not Ethernet")
    return frames


def _unpacked(data: bytes) -> bytes:
    if packer := _OTHER_PACKERS.get(data[:4]):
        raise _Unusable(f"it is compressed with {packer}; unpack it first")
    for mark, opener in _PACKED.items():
        if data.startswith(mark):
            try:
                data = opener(BytesIO(data)).read(_LARGEST + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise _Unusable("its compressed data is cut short or damaged") from None
            if len(data) > _LARGEST:
                raise _Unusable(f"it unpacks to more than {_LARGEST >> 30} GiB")
            break
    return data


def _order(mark: bytes, *numbers: int) -> str:
    for order in "<>":
        if mark in (struct.pack(f"{order}I", number) for number in numbers):
            return order
    raise _Unusable("not a pcap or pcapng file")


def _take(data: bytes, start: int, length: int) -> bytes:
    taken: bytes = struct.unpack_from(f"{length}s", data, start)[0]
    return taken


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    order = _order(data[:4], _MICROSECONDS, _NANOSECONDS)
    link = struct.unpack_from(f"{order}I", data, 20)[0] & 0xFFFF
    at = 24
    while at < len(data):
        (length,) = struct.unpack_from(f"{order}8xI4x", data, at)
        yield link, _take(data, at + 16, length)
        at += 16 + length


def _blocks(data: bytes) -> Iterator[tuple[int, bytes]]:
    at, order = 0, "<"
    links: list[int] = []
    while at < len(data):
        if data.startswith(_SECTION, at):
            order, links = _order(data[at + 8 : at + 12], _BYTE_ORDER), []
        kind, size = struct.unpack_from(f"{order}II", data, at)
        body = _take(data, at + 8, size - 12)
        at += size
        if kind == _INTERFACE:
            links.append(struct.unpack_from(f"{order}H", body)[0])
        elif kind in (_SIMPLE_PACKET, _ENHANCED_PACKET):
            if kind == _SIMPLE_PACKET:
                interface, frame = 0, body[4:][: struct.unpack_from(f"{order}I", body)[0]]
            else:
                interface, length = struct.unpack_from(f"{order}I8xI", body)
                frame = _take(body, 20, length)
            if interface >= len(links):
                raise _Unusable(f"a frame names interface {interface}, which is not described")
            yield links[interface], frame


def write_frames(path: Path, frames: Iterable[tuple[int, bytes]]) -> None:
    """Each frame comes with its time in nanoseconds."""
    with open(path, "wb") as file:
        file.write(struct.pack("<IHH8xII", _NANOSECONDS, 2, 4, _SNAP_LENGTH, _ETHERNET))
        for time, frame in frames:
            file.write(struct.pack("<4I", *divmod(time, 10**9), len(frame), len(frame)) + frame)
