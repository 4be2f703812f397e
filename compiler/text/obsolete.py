"""The text of three obsolete types that BIND still reads, and neither C nor dnspython does."""

import re
from collections.abc import Callable
from ipaddress import IPv6Address

from .fields import parse_name, parse_type
from .problems import EntryError, quote


def _a6(words: list[bytes], origin: bytes | None) -> bytes:
    """RFC 2874 section 3.1."""
    prefix = int(words[0]) if words and re.fullmatch(rb"\d{1,3}", words[0]) else 129
    try:
        if prefix > 128 or len(words) != 1 + (prefix < 128) + (prefix > 0):
            raise ValueError
        suffix = int(IPv6Address(words[1].decode())) % 2 ** (128 - prefix) if prefix < 128 else 0
    except ValueError:
        raise _bad("A6", words, "a prefix length, an IPv6 address and a name") from None
    name = parse_name(words[-1], origin) if prefix else b""
    return bytes([prefix]) + suffix.to_bytes(16 - prefix // 8) + name


def _nxt(words: list[bytes], origin: bytes | None) -> bytes:
    """RFC 2535 section 5.2."""
    types = {parse_type(word) for word in words[1:]}
    if not words or max(types, default=0) > 127:
        raise _bad("NXT", words, "a name, and types below 128")
    bitmap = sum(1 << 127 - rtype for rtype in types).to_bytes(16)
    return parse_name(words[0], origin) + bitmap.rstrip(b"\0")


def _atma(words: list[bytes], _: bytes | None) -> bytes:
    address = b" ".join(words).replace(b".", b"")
    if re.fullmatch(rb"\+\d{1,255}", address):
        return b"\1" + address[1:]
    if re.fullmatch(rb"(?:[0-9A-Fa-f]{2}){1,255}", address):
        return b"\0" + bytes.fromhex(address.decode())
    raise _bad("ATMA", words, "hex digits, or + and an E.164 number")


def _bad(rtype: str, words: list[bytes], expected: str) -> EntryError:
    return EntryError(f"bad {rtype} data {quote(b' '.join(words))}: expected {expected}")


PARSERS: dict[int, Callable[[list[bytes], bytes | None], bytes]] = {30: _nxt, 34: _atma, 38: _a6}
