"""The words of an entry that C has left: names, TTLs, types, and what is wrong with its data.

dnspython is imported only for data that C cannot read, which a plain zone never has.
"""

import ctypes
import re

from hairpin.compiler import _c
from hairpin.compiler.zone.name import MAX_LENGTH, ROOT
from hairpin.compiler.zone.rrset import DNSKEY, OPT, PTR

from .problems import EntryError, printable, quote

MAX_TTL = _c.MAX_TTL
_RP, _KEY, _CDNSKEY = 17, 25, 60
_SEA_LEVEL = 10_000_000  # RFC 1876 section 2
# RFC 1035's MD, MF, MB, MG, MR and MINFO, which dnspython names but does not parse.
_SAME_FIELDS_AS = {3: PTR, 4: PTR, 7: PTR, 8: PTR, 9: PTR, 14: _RP}
_LABEL_PART = re.compile(rb"(?s)\\(\d{1,3})|\\(.)|([^\\.]+)|(\.)")
_ESCAPE_OR_HIGH_BYTE = re.compile(rb"\\?([\x80-\xff])|\\.")
_HINTS = (
    ("string too long", "a string is over 255 bytes"),
    ("expecting an identifier", "a field is missing, or in quotes"),
    ("generic rdata", "write this type as \\# LENGTH HEX (RFC 3597)"),
    ("expected EOL or EOF", "there are too many fields"),
)


class NeedsOrigin(Exception):
    """A relative name was met before any origin was known."""


def _escaped(text: bytes) -> str:
    """Bytes above 127 as escapes, so that dnspython keeps them instead of applying IDNA."""
    if not text.isascii():
        text = _ESCAPE_OR_HIGH_BYTE.sub(lambda m: b"\\%d" % ord(m[1]) if m[1] else m[0], text)
    return text.decode()


def parse_name(word: bytes, origin: bytes | None) -> bytes:
    """Wire form, in the letter case given."""
    if word.startswith(b'"'):
        if not re.fullmatch(rb'"(?:[^"\\]|\\.)+"', word):
            raise EntryError(f"{quote(word)} is not a name")
        word = word[1:-1]
    if word in (b"@", b"."):
        labels = [] if word == b"@" else [b""]
    else:
        labels = _escaped_labels(word) if b"\\" in word else word.split(b".")
    if labels[-1:] == [b""]:
        labels, origin = labels[:-1], ROOT
    if origin is None:
        raise NeedsOrigin
    if not all(labels):
        raise EntryError(f"the name {quote(word)} has an empty label")
    if any(len(label) > 63 for label in labels):
        raise EntryError(f"the name {quote(word)} has a label over 63 bytes")
    wire = b"".join(bytes((len(label),)) + label for label in labels) + origin
    if len(wire) > MAX_LENGTH:
        raise EntryError(f"the name {quote(word)} comes to more than {MAX_LENGTH} bytes")
    return wire


def _escaped_labels(word: bytes) -> list[bytes]:
    labels = [b""]
    for digits, escaped, plain, dot in _LABEL_PART.findall(word):
        if digits and (len(digits) < 3 or int(digits) > 255):
            raise EntryError(
                f"{quote(word)} is not a name: an escape takes three digits, up to 255"
            )
        labels[-1] += bytes([int(digits)]) if digits else escaped + plain
        labels += [b""] * len(dot)
    return labels


def parse_ttl(word: bytes) -> int:
    """Up to 32 bits, which is more than MAX_TTL."""
    digits = re.sub(rb"(?<![0-9])0+(?=[0-9])", b"", word)
    ttl = _c.ttl_seconds(digits, len(digits))
    if ttl < 0:
        raise EntryError(f"{quote(word)} is not a TTL such as 3600 or 1h30m")
    if ttl >> 32:
        raise EntryError(f"the TTL {quote(word)} is over the limit of {MAX_TTL} (RFC 2181)")
    return ttl


def is_class(word: bytes) -> bool:
    """Raises for any class but IN."""
    if re.fullmatch(rb"(?i)IN|CLASS0*1", word):
        return True
    if re.fullmatch(rb"(?i)CH|CHAOS|HS|HESIOD|CS|CLASS\d+", word):
        raise EntryError(f"class {quote(word)} is not served; only IN is")
    return False


def parse_type(word: bytes) -> int:
    if (rtype := _c.type_number(word, len(word))) < 0:
        import dns.rdatatype

        try:
            rtype = int(dns.rdatatype.from_text(word.decode("ascii")))
        except (dns.rdatatype.UnknownRdatatype, ValueError):
            raise EntryError(f"{quote(word)} is not a record type") from None
    if rtype in (0, OPT) or 128 <= rtype <= 255:  # RFC 6895 section 3.1
        raise EntryError(f"type {quote(word)} belongs in messages, not in zones")
    return rtype


def type_text(rtype: int) -> str:
    name = _c.type_name(rtype)
    return ctypes.string_at(name).decode() if name else f"TYPE{rtype}"


def has_key_flags(rtype: int, words: list[bytes]) -> bool:
    """Whether a key's flags or protocol are spelt as BIND lets them be: ZONE, DNSSEC."""
    return rtype in (_KEY, DNSKEY, _CDNSKEY) and any(word[:1].isalpha() for word in words[:2])


def parse_rdata(rtype: int, words: list[bytes], origin: bytes | None) -> bytes:
    """By dnspython, which reads some spellings that C does not, and can say what is wrong."""
    import dns.name
    import dns.rdata
    from dns.rdtypes.ANY.LOC import LOC

    text = b" ".join(words)
    if not text and rtype != 42:  # only APL may be empty (RFC 3123)
        raise EntryError(f"the {type_text(rtype)} record has no data")
    base = None if origin is None else dns.name.from_wire(origin, 0)[0]
    try:
        fields = _KEY if has_key_flags(rtype, words) else _SAME_FIELDS_AS.get(rtype, rtype)
        parsed = dns.rdata.from_text("IN", f"TYPE{fields}", _escaped(text), base, relativize=False)
        wire = parsed.to_wire() or b""
        if isinstance(parsed, LOC):  # it truncates a float, which may fall just short of the value
            wire = wire[:12] + (int(round(parsed.altitude, 4)) + _SEA_LEVEL).to_bytes(4)
    except dns.name.NeedAbsoluteNameOrOrigin:
        raise NeedsOrigin from None
    # Values that only fail on their way to wire form raise anything, struct.error included.
    except Exception as error:
        cause = _explain(rtype, text, str(error))
        raise EntryError(f"bad {type_text(rtype)} data {quote(text)}: {cause}") from None
    if len(wire) > 0xFFFF:
        raise EntryError(f"the {type_text(rtype)} data is over the limit of 65,535 bytes")
    return wire


def _explain(rtype: int, text: bytes, message: str) -> str:
    if rtype == 1 and re.search(rb"\b0\d", text):
        return "expected one IPv4 address, with no leading zeros"
    if rtype in (1, 28):
        return f"expected one IPv{4 if rtype == 1 else 6} address"
    for sign, hint in _HINTS:
        if sign in message:
            return hint
    return printable(message[:120]).rstrip(".") or "it is malformed"
