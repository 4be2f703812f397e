"""One zone's journal on disk. A write that fails changes nothing.

A primary's write is durable when it returns. A secondary's copy can be fetched again, so it is
synced only where a power cut could otherwise destroy an older copy.
"""

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress

from hairpin.compiler.zone.name import Name, labels

from .change import Change
from .journal_format import JournalError, NewerJournalError, decode, encode_snapshot, encode_step
from .state import State

# Steps are folded into the snapshot once they are as large as it is, within these bounds.
MIN_STEP_BYTES, MAX_STEP_BYTES = 256 << 10, 4 << 20
PRIMARY, SECONDARY = ".primary", ".secondary"
SCRATCH = _NEW, _COMPACTED = "-new", "-compacted"
_MAX_STEM = 200
_JOINED_BYTES = 64 << 10
_UNSAFE = re.compile(rb"[^\w~-]")


def stem(origin: Name) -> str:
    """A file name that no other zone has."""
    escaped = (_UNSAFE.sub(lambda byte: b"%%%02X" % byte[0][0], label) for label in labels(origin))
    text = b".".join(escaped).decode() or "@"
    if len(text) > _MAX_STEM:
        return f"{text[:100]}+{hashlib.sha256(origin).hexdigest()}"
    return text


def file_name(origin: Name, primary: bool) -> str:
    return stem(origin) + (PRIMARY if primary else SECONDARY)


def sync(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write(path: str, mode: str, parts: Sequence[bytes], durable: bool = True) -> int:
    """`mode` is "wb" or "ab". Returns the file's size.

    Each system call lets other threads take the interpreter, so this makes as few as it can.
    """
    flags = os.O_WRONLY | os.O_CREAT | (os.O_APPEND if mode == "ab" else os.O_TRUNC)
    size, descriptor = sum(map(len, parts)), os.open(path, flags, 0o600)
    try:
        if size <= _JOINED_BYTES:
            rest = b"".join(parts)
            while rest:
                rest = rest[os.write(descriptor, rest) :]
        else:
            with open(descriptor, mode, closefd=False) as file:
                file.writelines(parts)
        if durable:
            os.fdatasync(descriptor)
        return os.lseek(descriptor, 0, os.SEEK_END) if mode == "ab" else size
    finally:
        os.close(descriptor)


def _size(path: str) -> int:
    try:
        return os.stat(path).st_size
    except FileNotFoundError:
        return 0


class Journal:
    """Holds no descriptor, so that any number of zones can have one. The caller locks."""

    __slots__ = (
        "_end",
        "_folder",
        "_generation",
        "_origin",
        "_outdated",
        "_primary",
        "_snapshot_end",
        "is_precious",
        "path",
        "problem",
    )

    def __init__(self, folder: str, origin: Name, primary: bool) -> None:
        self.path = f"{folder}/{file_name(origin, primary)}"
        self.problem: str | None = None  # what is wrong with the file, until a write succeeds
        self.is_precious = False  # it may hold data that exists nowhere else: never replace it
        self._folder, self._origin, self._primary = folder, origin, primary
        self._snapshot_end = self._end = 0  # zero: the next write starts the file afresh
        self._generation = 0
        self._outdated = False

    @property
    def started(self) -> bool:
        return self._end > 0

    @property
    def overgrown(self) -> bool:
        allowed = min(max(self._snapshot_end, MIN_STEP_BYTES), MAX_STEP_BYTES)
        return self._end - self._snapshot_end > allowed

    def read(self) -> State | None:
        """The last good version, if any. Whatever stood in the way is left in `problem`."""
        try:
            with open(self.path, "rb", buffering=0) as file:
                data = file.read()
            contents = decode(data, self._origin, self._primary)
        except FileNotFoundError:
            return None
        except (OSError, JournalError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            self._give_up(f"cannot be read: {cause}", isinstance(error, NewerJournalError))
            return None
        zone = contents.state.zone
        if contents.damaged:
            self._give_up(f"is damaged at byte {contents.end}, so it ends at serial {zone.serial}")
            return contents.state
        self._snapshot_end, self._end = contents.snapshot_end, contents.end
        self._outdated = contents.outdated
        if torn := len(data) - contents.end:
            self.problem = (
                f"{self.path}: the journal is torn: its last {torn} bytes are not a whole entry, "
                f"so it ends at serial {zone.serial}"
            )
        return contents.state

    def _give_up(self, what: str, newer: bool = False) -> None:
        self.is_precious = self._primary or newer
        advice = (
            "the zone cannot change until you restore the file and restart, or move it and reload"
            if self.is_precious
            else "the next transfer or refresh replaces it"
        )
        self.problem = f"{self.path}: the journal {what}; {advice}"

    @contextmanager
    def _writing(self) -> Iterator[None]:
        if self.is_precious and os.path.lexists(self.path):
            raise JournalError(self.problem)
        self.is_precious = False
        try:
            yield
        except OSError as error:
            self.problem = f"{self.path}: cannot write the journal: {error.strerror}"
            raise JournalError(self.problem) from None
        self.problem = None

    def append(self, before: State, when: float, change: Change | None) -> None:
        """Add one step from the version `before`. Raises JournalError."""
        with self._writing():
            if not self.started or self._outdated or (size := _size(self.path)) < self._end:
                self._replace(before)
            elif size > self._end:
                os.truncate(self.path, self._end)
            try:
                self._end = write(self.path, "ab", [encode_step(when, change)], self._primary)
            except OSError:
                with suppress(OSError):
                    os.truncate(self.path, self._end)
                raise

    def rewrite(self, state: State | None, durable: bool = False) -> None:
        """Hold just `state`, or remove the file. Raises JournalError."""
        with self._writing():
            if state:
                self._replace(state, durable)
            elif os.path.lexists(self.path):
                self.forget()
                os.unlink(self.path)
                sync(self._folder)

    def _replace(self, state: State, durable: bool = False) -> None:
        durable |= self._primary
        scratch = self.path + _NEW
        parts, is_first = encode_snapshot(state), not self.started and not self._generation
        try:
            try:
                size = write(scratch, "wb", parts, durable or not is_first)
            except FileNotFoundError:
                os.makedirs(self._folder, 0o700, exist_ok=True)
                sync(os.path.dirname(self._folder))
                size = write(scratch, "wb", parts, durable)
            self._install(scratch, size, size, durable)
        except BaseException:
            with suppress(OSError):
                os.unlink(scratch)
            raise

    def _install(self, scratch: str, snapshot_end: int, end: int, durable: bool) -> None:
        os.replace(scratch, self.path)
        self.forget()  # until the new name is known to be durable
        if durable:
            sync(self._folder)
        self._snapshot_end, self._end = snapshot_end, end

    def forget(self) -> None:
        """Build no further on the file as it is: not by a step, nor by a compaction under way."""
        self._generation += 1
        self._outdated = False
        self._snapshot_end = self._end = 0

    def compaction(self, state: State) -> Callable[[AbstractContextManager[object]], None]:
        """A job that folds the steps up to `state` into the snapshot.

        Run it without the lock, which it takes only at the end, so that updates go on meanwhile.
        """
        generation, folded, scratch = self._generation, self._end, self.path + _COMPACTED

        def run(lock: AbstractContextManager[object]) -> None:
            try:
                size = write(scratch, "wb", encode_snapshot(state))
                with lock:
                    if generation == self._generation:
                        with open(self.path, "rb") as file:
                            file.seek(folded)
                            later = file.read(self._end - folded)
                        self._install(scratch, size, write(scratch, "ab", [later]), self._primary)
            except OSError as error:
                raise JournalError(f"{self.path}: cannot compact: {error.strerror}") from None
            finally:
                with suppress(OSError):
                    os.unlink(scratch)

        return run
