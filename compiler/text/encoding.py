"""Text files as people save them, turned into UTF-8 with plain line feeds."""

import codecs
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

MAX_TEXT_BYTES = 256 << 20  # for `read_text`, which holds the whole file
_BLOCK = 1 << 20

# UTF-32 first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = (
    (b"\x1f\x8b", "is compressed with gzip; unpack it first"),
    (b"\xfd7zXZ\0", "is compressed with xz; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "is compressed with zstd; unpack it first"),
    (b"PK\3\4", "is a zip archive or an office document; save it as plain text"),
    (b"HAIRPIN\0", "is a compiled image, not text; `hairpin serve` takes it after --image"),
    (b"{\\rtf", "is a rich-text document; save it as plain text"),
    (b"\0\0\0\2\0\0\0", "is in BIND's raw format; convert it: named-compilezone -f raw -F text"),
)


class TextError(ValueError):
    """A file that cannot be read as text. Prints as `FILE: cause` or `FILE:LINE: cause`."""

    def __init__(self, path: Path, cause: str, line: int = 0) -> None:
        super().__init__(f"{path}:{line}: {cause}" if line else f"{path}: {cause}")
        self.cause = cause
        self.line = line


def read_text(path: Path) -> str:
    """The whole file. UTF-16 and UTF-32 are detected; a legacy code page is never guessed."""
    data = bytearray()
    for block in read_blocks(path):
        data += block
        if len(data) > MAX_TEXT_BYTES:
            raise TextError(path, f"is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB")
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        cause = f"byte {data[error.start]:#04x} is not UTF-8; save the file as UTF-8"
        raise TextError(path, cause, data.count(b"\n", 0, error.start) + 1) from None


def read_blocks(path: Path) -> Generator[bytes, None, None]:
    """The file in pieces. Bytes that are not UTF-8 pass through, for the caller to judge."""
    try:
        with open(path, "rb") as file:
            first = file.read(_BLOCK)
            for magic, cause in _NOT_TEXT:
                if first.startswith(magic):
                    raise TextError(path, cause)
            mark, encoding = _encoding_of(first)
            blocks: Iterable[bytes] = chain(
                [first[len(mark) :]], iter(partial(file.read, _BLOCK), b"")
            )
            if encoding != "utf-8":
                blocks = (text.encode() for text in codecs.iterdecode(blocks, encoding))
            for block in with_line_feeds(blocks):
                if 0 in block:
                    raise TextError(path, "holds a zero byte, so it is binary or damaged")
                yield block
    except UnicodeDecodeError as error:
        raise TextError(path, f"is damaged {error.encoding.upper()}: {error.reason}") from None
    except OSError as error:
        raise TextError(path, f"cannot be read: {error.strerror}") from None


def with_line_feeds(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Turn CRLF, even split between two blocks, and a lone CR into LF."""
    after_return = False
    for block in blocks:
        if after_return:
            block = block.removeprefix(b"\n")
        after_return = block.endswith(b"\r")
        yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _encoding_of(start: bytes) -> tuple[bytes, str]:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return mark, encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    even, odd = start[:256:2].count(0), start[1:256:2].count(0)
    if 4 * max(even, odd) > len(start[:256]) and 8 * min(even, odd) < max(even, odd):
        return b"", "utf-16-be" if even > odd else "utf-16-le"
    return b"", "utf-8"
