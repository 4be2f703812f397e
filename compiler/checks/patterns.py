"""A NAPTR record's substitution (RFC 3402 section 3.2), with its POSIX extended expression."""

import re

_PIECE = re.compile(
    rb"(?s)\\.|\[\^?+\]?+(?:\[:.*?:\]|\[=.+?=\]|\[\..+?\.\]|(?!\[[:=.])[^\]])*+\]|\{\d[^}]*\}?|."
)
_BOUND = re.compile(rb"\{(\d+)(?:,(\d*))?\}")
_SET_MEMBER = re.compile(rb"(?s)\[:(.*?):\]|\[=.+?=\]|\[\..+?\.\]|(.)-(?!\[[:=.])(.)|.")
_CLASS = re.compile(rb"alnum|alpha|blank|cntrl|x?digit|graph|lower|print|punct|space|upper")
_MOST_REPEATS = 255  # RE_DUP_MAX


def substitution_fault(text: bytes) -> str:
    """What is wrong with it, or an empty string."""
    if not text:
        return ""
    if text[0] in b"0123456789\\i" or 0 in text:
        return "it starts with a digit, `i` or a backslash, or holds a zero byte"
    mark = re.escape(text[:1])
    part = rb"((?:\\.|[^\\%b])*)" % mark
    if not (match := re.fullmatch(rb"(?s)%b%b%b%b%bi*" % (mark, part, mark, part, mark), text)):
        return "it is not of the form !EXPRESSION!REPLACEMENT!"
    pieces = _PIECE.findall(match[1])
    for escaped in re.findall(rb"(?s)\\(.)", match[2]):
        if escaped.isdigit() and not 0 < int(escaped) <= pieces.count(b"("):
            return f"it has no group {escaped.decode()}"
    return _expression_fault(pieces)


def _expression_fault(pieces: list[bytes]) -> str:
    depth = groups = 0
    last = b""
    for piece in pieces:
        if _repeats(piece) and (last in (b"", b"(", b"|", b"^", b"$") or _repeats(last)):
            return f"`{chr(piece[0])}` has nothing to repeat"
        if (piece == b"|" and last in (b"", b"(", b"|")) or (last, piece) == (b"|", b")"):
            return "an alternative is empty"
        if re.fullmatch(rb"\\[1-9]", piece) and int(piece[1:]) > groups:
            return f"it has no group {piece[1:].decode()}"
        if piece.startswith(b"[") and not _is_set(piece):
            return "a set in [ ] is not closed, or has a bad range or class"
        if piece.startswith(b"{") and _repeats(piece) and not _is_bound(piece):
            return f"a count in {{ }} is malformed, falls, or is over {_MOST_REPEATS}"
        groups += piece == b"("
        depth = max(depth + (piece == b"(") - (piece == b")"), 0)
        last = piece
    if depth:
        return "`(` is never closed"
    return "the expression or an alternative is empty" if last in (b"", b"|") else ""


def _repeats(piece: bytes) -> bool:
    return piece in (b"*", b"+", b"?") or (piece.startswith(b"{") and len(piece) > 1)


def _is_bound(piece: bytes) -> bool:
    match = _BOUND.fullmatch(piece)
    return match is not None and int(match[1]) <= int(match[2] or match[1]) <= _MOST_REPEATS


def _is_set(piece: bytes) -> bool:
    for member in _SET_MEMBER.finditer(piece[1:-1].removeprefix(b"^")):
        name, low, high = member.groups()
        if (name is not None and not _CLASS.fullmatch(name)) or (low and low > high):
            return False
    return len(piece) > 1
