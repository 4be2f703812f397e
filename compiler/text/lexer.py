"""Cut zone text into entries, and entries into words (RFC 1035 section 5.1)."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from . import limits as zonelimits
from .problems import EntryError, LimitError

_QUOTED = rb'"(?:[^"\\\n]++|\\.)*+"'
# A word keeps its quotes and escapes. It may hold both kinds of part, as in SVCB's alpn="h2".
_TOKEN = re.compile(rb'((?:[^ \t\n;()"\\]++|\\.|%b)++)|[ \t]+|;.*|([\n()"\\])' % _QUOTED)
# Within parentheses, if what follows shows that the second quote is a closing one.
_OVER_LINES = re.compile(rb'"(?:[^"\\]++|\\.)*+"(?=[ \t\n;()])')
_INDENTED_LINES = re.compile(rb"(?:(?:[ \t].*)?\n)*+")
_UNUSUAL = re.compile(rb"[^ -~]")
_CURLY_QUOTES = "\u2018\u2019\u201c\u201d\u201e"


class Entry(NamedTuple):
    """A directive or a record: one line, or several within parentheses."""

    words: list[bytes]
    indented: bool
    end: int  # where the next entry starts
    fault: str = ""


class Window:
    """A moving view of a text, which holds at least one whole entry past `at`."""

    def __init__(self, blocks: Iterable[bytes]) -> None:
        self.text = b""
        self.at = 0
        self.taken = 0
        self._blocks = iter(blocks)
        self._ended = False

    @property
    def is_short(self) -> bool:
        """Whether the entry at `at` may go on past the view."""
        return not self._ended and len(self.text) - self.at < zonelimits.ENTRY_BYTES

    def refill(self) -> bool:
        """Returns whether there was both need and more to take."""
        if not self.is_short:
            return False
        parts = [self.text[self.at :]]
        enough = self.taken + 2 * zonelimits.ENTRY_BYTES
        for block in self._blocks:
            parts.append(block)
            self.taken += len(block)
            if self.taken >= enough:
                break
        else:
            parts.append(b"\n")
            self._ended = True
        self.text, self.at = b"".join(parts), 0
        return True


def read_entry(text: bytes, start: int) -> Entry:
    """The entry at `start`, in a text that ends with a line feed."""
    words: list[bytes] = []
    indented = text[start] in b" \t"
    limit = start + zonelimits.ENTRY_BYTES
    depth = first_break = 0

    def faulty(cause: str, at: int) -> Entry:
        end = text.find(b"\n", at, limit) + 1
        if not end:
            raise _too_long(text, start)
        # Resuming at the next owner saves a false error for each remaining line of this entry.
        rest = _INDENTED_LINES.match(text, end, limit) if depth else None
        return Entry(words, indented, rest.end() if rest else end, cause)

    at = start
    while token := _TOKEN.match(text, at, limit):
        (word, mark), at = token.groups(), token.end()
        if word:
            words.append(word)
        elif mark == b"\n":
            if not depth:
                return Entry(words, indented, token.end())
            first_break = first_break or token.start()
        elif mark == b"(":
            if depth and first_break:
                break
            depth += 1
        elif mark == b")":
            if not depth:
                return faulty("`)` has no `(` before it", token.start())
            depth -= 1
        elif mark == b'"' and depth and (string := _OVER_LINES.match(text, token.start(), limit)):
            words.append(string[0])
            at = string.end()
        elif mark == b'"':
            return faulty("a quoted string does not end on its line", token.start())
        elif mark:
            return faulty("a backslash ends the line; continue lines with ( )", token.start())
    if at >= limit:
        raise _too_long(text, start)
    return faulty("`(` is never closed", start)


def _too_long(text: bytes, start: int) -> LimitError:
    limit = f"the limit of {zonelimits.ENTRY_BYTES >> 10} KiB"
    if text.find(b"\n", start, start + zonelimits.ENTRY_BYTES) < 0:
        return LimitError(f"the line is longer than {limit}")
    return LimitError(f"the entry is longer than {limit}, or its `(` lacks a `)`")


def check_characters(word: bytes) -> None:
    """Refuse what an editor may have put in unseen, which would be served as data."""
    if not _UNUSUAL.search(word):
        return
    try:
        word.decode()
    except UnicodeDecodeError as error:
        byte = word[error.start]
        raise EntryError(
            f"byte {byte:#04x} is not UTF-8; save the file as UTF-8, or write the byte as \\{byte}"
        ) from None
    for character in re.sub(rb'\\[ -~\t]|"(?:[^"\\]++|\\.)*+"', b"", word).decode():
        if not character.isprintable() or character in _CURLY_QUOTES:
            name = unicodedata.name(character, "control character").lower()
            raise EntryError(
                f"U+{ord(character):04X} ({name}) stands outside quotes; "
                "use plain spaces and straight quotes"
            )
