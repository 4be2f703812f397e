"""Domain names, held as lower-case, uncompressed wire bytes."""

import re
from collections.abc import Iterator
from typing import TypeAlias

Name: TypeAlias = bytes

ROOT: Name = b"\0"
MAX_LENGTH = 255
WILDCARD_LABEL = b"\1*"

# Names that need no escape are converted without dnspython, which takes ten times as long.
_PLAIN_TEXT = re.compile(r"(?:[\w*/-]{1,63}(?:\.|\Z))+", re.ASCII)
_PLAIN_LABELS = re.compile(rb"[\w*/-]*")


def fold(wire: bytes) -> Name:
    """Fold A-Z only (RFC 4343). Label lengths stop at 63, below `A`, so they are safe."""
    return wire.lower()


def from_text(text: str) -> Name:
    """Read an absolute name; the final dot is optional. Raises ValueError with the cause."""
    if len(text) < MAX_LENGTH - 1 and _PLAIN_TEXT.fullmatch(text):
        name = ""
        for label in text.lower().removesuffix(".").split("."):
            name += chr(len(label)) + label
        return name.encode() + ROOT
    import dns.exception
    import dns.name

    try:
        return dns.name.from_text(text).to_digestable()
    except dns.exception.DNSException as error:
        raise ValueError(f"{text!r} is not a domain name: {error}") from error


def to_text(name: Name) -> str:
    parts = labels(name)
    if _PLAIN_LABELS.fullmatch(b"".join(parts)):
        return b".".join(parts).decode() + "."
    import dns.name

    return dns.name.from_wire(name, 0)[0].to_text()


def end_of(wire: bytes, start: int = 0) -> int:
    """The offset just past the uncompressed name at `start`."""
    while length := wire[start]:
        start += length + 1
    return start + 1


def is_name(wire: bytes) -> bool:
    """Whether bytes from outside are one folded, uncompressed name."""
    at = 0
    while at < len(wire) and 0 < wire[at] < 64:
        at += wire[at] + 1
    return wire[at:] == ROOT and len(wire) <= MAX_LENGTH and wire == fold(wire)


def labels(name: Name) -> list[bytes]:
    found = []
    start = 0
    while length := name[start]:
        found.append(name[start + 1 : start + 1 + length])
        start += length + 1
    return found


def parent(name: Name) -> Name:
    return name[name[0] + 1 :]


def suffixes(name: Name) -> Iterator[Name]:
    """The name itself, then each ancestor up to the root."""
    while name:
        yield name
        name = name[name[0] + 1 :]


def is_within(name: Name, ancestor: Name) -> bool:
    """Whether `name` is `ancestor` or lies below it."""
    if not name.endswith(ancestor):
        return False
    start, boundary = 0, len(name) - len(ancestor)
    while start < boundary:
        start += name[start] + 1
    return start == boundary


def sort_key(name: Name) -> bytes:
    """Bytes that sort in canonical order (RFC 4034 section 6.1).

    Labels go right to left, each ended by 00, with 00 and 01 escaped as 01 01 and 01 02. So a
    name's key is a prefix of exactly the keys of the names below it.
    """
    key = b""
    start = 0
    while length := name[start]:
        label = name[start + 1 : (start := start + 1 + length)]
        key = label.replace(b"\1", b"\1\2").replace(b"\0", b"\1\1") + b"\0" + key
    return key


def from_sort_key(key: bytes) -> Name:
    name = ROOT
    for label in key.split(b"\0")[:-1]:
        if 1 in label:
            label = label.replace(b"\1\1", b"\0").replace(b"\1\2", b"\1")
        name = bytes((len(label),)) + label + name
    return name
