"""What each zone's serial stood for when it was last served, kept across restarts and removals.

Without it, a file that was edited under its old serial while no server ran would look unchanged,
and the next IXFR would leave the edit out. docs/transfers.md has the layout.
"""

import hashlib
import os
import re
import threading
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone

from .change import serial
from .journal import sync, write
from .journal_format import JournalError
from .serial import is_newer, later
from .state import State

_HEADING = b"hairpin serials 1\n"
_LINE = re.compile(rb"^([0-9a-f]+) (\d{1,10} (?:(?:\d{1,10}|-) ){2}[0-9a-f]{24})$", re.MULTILINE)
_SPARE_LINES = 1000
_JOURNALED = b"0" * 24  # in place of a digest: the records are those of the journal


def _digest(zone: Zone) -> bytes:
    digest = hashlib.sha256(zone.names.flat().data)
    digest.update(zone.hashed.flat().data)
    return digest.hexdigest()[:24].encode()


def plain_text(zone: Zone) -> bytes:
    """The entry of a zone that is served just as its file has it, and in no doubt."""
    return b"%d - - %s" % (serial(zone), _digest(zone))


class Entry(NamedTuple):
    serial: int
    doubt: int | None
    read_at: int | None
    digest: bytes

    @classmethod
    def of(cls, state: State) -> Self:
        read_at = state.read_at if state.has_updates else None
        return cls(serial(state.zone), state.doubt, read_at, _digest(state.zone))

    @classmethod
    def after_updates(cls, state: State) -> Self:
        """At a cost that does not grow with the zone."""
        return cls(serial(state.zone), state.doubt, state.read_at, _JOURNALED)

    @classmethod
    def from_text(cls, text: bytes) -> Self:
        number, *others, digest = text.split()
        doubt, read_at = (None if each == b"-" else int(each) for each in others)
        return cls(int(number), doubt, read_at, digest)

    def to_text(self) -> bytes:
        numbers = (b"-" if each is None else b"%d" % each for each in self[:3])
        return b" ".join((*numbers, self.digest))

    def contradicts(self, zone: Zone) -> bool:
        """Whether a secondary that holds this version would take `zone` for no news."""
        number = serial(zone)
        if number == self.serial:
            return _digest(zone) != self.digest
        return not is_newer(number, self.serial)

    def recalled_in(self, state: State) -> State:
        """`state` comes from a journal or a file, which know nothing of what was served before."""
        is_journaled = self.digest == _JOURNALED and self.serial == serial(state.zone)
        is_sure = (is_journaled and state.has_updates) or not self.contradicts(state.zone)
        doubt = self.doubt if is_sure else later(self.doubt, self.serial)
        read_at = self.read_at if state.has_updates else None
        if (doubt, read_at) == (state.doubt, state.read_at):
            return state
        return replace(state, doubt=doubt, read_at=read_at)


class Ledger:
    """One file for all zones, to which lines are added. A zone's last line counts."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._unsaved: dict[Name, bytes] = {}
        self._lines = self._zones = 0
        self.problem: str | None = None  # the file cannot be read, so it is left alone

    def read(self) -> dict[Name, bytes]:
        """Texts for `Entry.from_text`."""
        with self._lock:
            return self._read() | self._unsaved

    def _read(self) -> dict[Name, bytes]:
        data, cause = b"", None
        try:
            with suppress(FileNotFoundError), open(self._path, "rb") as file:
                data = file.read()
        except OSError as error:
            cause = error.strerror
        if data and not data.startswith(_HEADING):
            data, cause = b"", "it is damaged or from a newer Hairpin"
        self.problem = cause and (
            f"{self._path} cannot be read: {cause}; until it is mended or removed, "
            "the first change to each zone after a start goes out by AXFR"
        )
        found = {}
        for line in _LINE.finditer(data):
            with suppress(ValueError):
                found[bytes.fromhex(line[1].decode())] = line[2]
        self._lines, self._zones = data.count(b"\n"), len(found)
        return found

    def note(self, origin: Name, entry: Entry) -> None:
        with self._lock:
            self._unsaved[origin] = entry.to_text()

    def save(self, origin: Name | None = None) -> None:
        """Make the notes durable; with `origin`, only if it has one. Raises JournalError."""
        if not self._unsaved or (origin and origin not in self._unsaved):
            return
        with self._lock:
            try:
                if not self.problem:
                    self._write()
            except OSError as error:
                raise JournalError(f"cannot write {self._path}: {error.strerror}") from None
            self._unsaved = {}

    def _write(self) -> None:
        is_lean = self._lines <= 2 * self._zones + _SPARE_LINES
        if self._lines and is_lean and os.path.exists(self._path):
            # The line feed ends whatever a crash left of an earlier line.
            write(self._path, "ab", [b"\n", *_lines(self._unsaved)])
            self._lines += len(self._unsaved) + 1
            return
        entries, scratch = self._read() | self._unsaved, f"{self._path}-new"
        if not self.problem:
            os.makedirs(os.path.dirname(self._path), 0o700, exist_ok=True)
            write(scratch, "wb", [_HEADING, *_lines(entries)])
            os.replace(scratch, self._path)
            sync(os.path.dirname(self._path))
            self._lines, self._zones = len(entries) + 1, len(entries)


def _lines(entries: dict[Name, bytes]) -> list[bytes]:
    return [b"%s %s\n" % (origin.hex().encode(), text) for origin, text in entries.items()]
