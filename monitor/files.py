"""The one place where input is unpacked and decoded, and where reports are saved."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import os
import re
import sys
import zlib
from pathlib import Path
from typing import Any

from hairpin.monitor.errors import MonitorError

MAX_BYTES = 1 << 30
_CHUNK = 1 << 24

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_PACKING = {
    rb"\x28\xb5\x2f\xfd": "packed with zstd",
    rb"\x04\x22\x4d\x18": "packed with lz4",
    rb"\x5d\0\0": "packed with lzma",
    rb"\x1f\x9d": "packed with compress",
    rb"\x1f\x8b|BZh\d1AY&SY|\xfd7zXZ\0": "packed twice",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"(?s).{257}ustar(\0| {2}\0)": "a tar archive",
}
_SPACE = re.compile(r"\s*")


def _too_large(path: Path, limit: int) -> MonitorError:
    return MonitorError(f"{path}: larger than the limit of {limit >> 20} MiB for one file")


def _drain(stream: io.BufferedIOBase, path: Path, limit: int) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        if size > limit:
            raise _too_large(path, limit)
        chunks.append(chunk)
    return b"".join(chunks)


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        with open(sys.stdin.fileno() if str(path) == "-" else path, "rb") as stream:
            if os.fstat(stream.fileno()).st_size > limit:
                raise _too_large(path, limit)
            data = _drain(stream, path, limit)
        if data.startswith(b"\x1f\x8b"):
            return _drain(gzip.GzipFile(fileobj=io.BytesIO(data)), path, limit)
        if re.match(rb"BZh\d1AY&SY", data):
            return _drain(bz2.BZ2File(io.BytesIO(data)), path, limit)
        if data.startswith(b"\xfd7zXZ\0"):
            return _drain(lzma.LZMAFile(io.BytesIO(data)), path, limit)
    except OSError as error:
        raise MonitorError(f"{path}: {error.strerror or error}") from None
    except (EOFError, zlib.error, lzma.LZMAError) as error:
        raise MonitorError(f"{path}: the archive is damaged: {error}") from None
    return data


def _encoding_of(data: bytes, stated: str | None) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Every format read here starts with an ASCII character, which gives unmarked UTF-16 away.
    if len(data) >= 2 and 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return stated or "utf-8"


def read_text(path: Path, encoding: str | None = None, limit: int = MAX_BYTES) -> str:
    """The file's text with plain newlines. `encoding` is for files that do not mark their own."""
    data = _read_bytes(path, limit)
    if data.startswith(_WORKBOOKS):
        raise MonitorError(f"{path}: this is a workbook or a zip archive; save it as CSV")
    for mark, packing in _OTHER_PACKING.items():
        if re.match(mark, data):
            raise MonitorError(f"{path}: this is {packing}; unpack it, or use gzip, bzip2 or xz")
    name = _encoding_of(data, encoding)
    try:
        text = data.decode(name)
    except LookupError:
        raise MonitorError(f"there is no text encoding named {name!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise MonitorError(
            f"{path}:{line}: byte 0x{data[error.start]:02x} is not {name.upper()}; save the file "
            "as UTF-8, or for CSV name its encoding, as in --encoding cp1252"
        ) from None
    # Joined files keep their marks. A power cut can leave NULs at the end, and DOS a Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise MonitorError(f"{path}: holds NUL bytes, so it is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def is_json(text: str) -> bool:
    return re.match(r"\s*(\{\s*[\"}]|\[\s*[\[{\]])", text) is not None


def parse_json(text: str, path: Path) -> list[Any]:
    """The items of a JSON array, or of a series of documents such as JSON Lines."""
    decoder = json.JSONDecoder()
    items: list[Any] = []
    position = 0
    while (space := _SPACE.match(text, position)) and space.end() < len(text):
        try:
            document, position = decoder.raw_decode(text, space.end())
        except json.JSONDecodeError as error:
            raise MonitorError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
        except (RecursionError, ValueError):
            raise MonitorError(f"{path}: the JSON nests too deeply or has a huge number") from None
        items.extend(document if isinstance(document, list) else [document])
    return items


def write_text(path: Path, text: str) -> None:
    """Replace the file in one step, so that a web server or a collector never reads half."""
    if str(path) == "-":
        sys.stdout.write(text)
        return
    try:
        if path.exists() and not path.is_file():
            path.write_text(text, encoding="utf-8")
            return
        target = path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}")
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise MonitorError(f"cannot write {path}: {error.strerror}") from None
