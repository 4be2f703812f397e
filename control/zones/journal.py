"""One zone's journal on disk. A write that returns is durable; one that fails changes nothing."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from hairpin.compiler.zone.name import Name, labels

from .change import Change
from .journal_format import JournalError, NewerJournalError, decode, encode_snapshot, encode_step
from .state import State

# Steps are folded into the snapshot once they are as large as it is, within these bounds.
MIN_STEP_BYTES, MAX_STEP_BYTES = 256 << 10, 4 << 20
_MAX_STEM = 200


def _stem(origin: Name) -> str:
    stem = ".".join(quote(label, safe="").replace(".", "%2E") for label in labels(origin)) or "@"
    if len(stem) > _MAX_STEM:
        return f"{stem[:100]}+{hashlib.sha256(origin).hexdigest()}"
    return stem


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _write(path: Path, mode: str, parts: Iterable[bytes]) -> int:
    """Returns the file's size."""
    with open(path, mode, opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.writelines(parts)
        file.flush()
        os.fdatasync(file.fileno())
        return file.tell()


class Journal:
    """Holds no descriptor, so that any number of zones can have one. The caller locks."""

    def __init__(self, folder: Path, origin: Name, primary: bool) -> None:
        self.path = folder / f"{_stem(origin)}.{'primary' if primary else 'secondary'}"
        self.problem: str | None = None  # what is wrong with the file, until a write succeeds
        self.frozen = False  # the file may hold data that exists nowhere else: never replace it
        self._origin, self._primary = origin, primary
        self._snapshot_end = self._end = 0  # zero: the next write starts the file afresh
        self._generation = 0

    @property
    def started(self) -> bool:
        return self._end > 0

    @property
    def overgrown(self) -> bool:
        allowed = min(max(self._snapshot_end, MIN_STEP_BYTES), MAX_STEP_BYTES)
        return self._end - self._snapshot_end > allowed

    def _scratch(self, purpose: str) -> Path:
        return self.path.with_name(f"{self.path.name}-{purpose}")

    def read(self) -> State | None:
        """The last good version, if any. Whatever stood in the way is left in `problem`."""
        with suppress(OSError):
            self._scratch("new").unlink(missing_ok=True)
            self._scratch("compacted").unlink(missing_ok=True)
        try:
            data = self.path.read_bytes()
            contents = decode(data, self._origin, self._primary)
        except FileNotFoundError:
            return None
        except (OSError, JournalError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            self._give_up(f"cannot be read: {cause}", isinstance(error, NewerJournalError))
            return None
        serial = contents.state.zone.serial
        if contents.damaged:
            self._give_up(f"is damaged at byte {contents.end}, so it ends at serial {serial}")
            return contents.state
        self._snapshot_end, self._end = contents.snapshot_end, contents.end
        if torn := len(data) - contents.end:
            self.problem = (
                f"{self.path}: the journal is torn: its last {torn} bytes are not a whole entry, "
                f"so it ends at serial {serial}"
            )
        return contents.state

    def _give_up(self, what: str, newer: bool = False) -> None:
        self.frozen = self._primary or newer
        advice = (
            "the zone cannot change until you restore the file and restart, or move it and reload"
            if self.frozen
            else "the next transfer or refresh replaces it"
        )
        self.problem = f"{self.path}: the journal {what}; {advice}"

    @contextmanager
    def _writing(self) -> Iterator[None]:
        if self.frozen and os.path.lexists(self.path):
            raise JournalError(self.problem)
        self.frozen = False
        try:
            yield
        except OSError as error:
            self.problem = f"{self.path}: cannot write the journal: {error.strerror}"
            raise JournalError(self.problem) from None
        self.problem = None

    def append(self, before: State, when: float, change: Change | None) -> None:
        """Add one step from the version `before`. Raises JournalError."""
        with self._writing():
            if not self.started or not self.path.exists() or self.path.stat().st_size < self._end:
                self._replace(before)
            try:
                os.truncate(self.path, self._end)
                self._end = _write(self.path, "ab", [encode_step(when, change)])
            except OSError:
                with suppress(OSError):
                    os.truncate(self.path, self._end)
                raise

    def rewrite(self, state: State | None) -> None:
        """Hold just `state`, or remove the file. Raises JournalError."""
        with self._writing():
            if state:
                self._replace(state)
            elif self.path.exists():
                self.forget()
                self.path.unlink()
                _sync_folder(self.path.parent)

    def _replace(self, state: State) -> None:
        folder, scratch = self.path.parent, self._scratch("new")
        if not folder.is_dir():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _sync_folder(folder.parent)
        try:
            size = _write(scratch, "wb", encode_snapshot(state))
            self._install(scratch, size, size)
        finally:
            scratch.unlink(missing_ok=True)

    def _install(self, scratch: Path, snapshot_end: int, end: int) -> None:
        scratch.replace(self.path)
        self.forget()  # until the new name is known to be durable
        _sync_folder(self.path.parent)
        self._snapshot_end, self._end = snapshot_end, end

    def forget(self) -> None:
        """Build no further on the file as it is: not by a step, nor by a compaction under way."""
        self._generation += 1
        self._snapshot_end = self._end = 0

    def compaction(self, state: State) -> Callable[[AbstractContextManager[object]], None]:
        """A job that folds the steps up to `state` into the snapshot.

        Run it without the lock, which it takes only at the end, so that updates go on meanwhile.
        """
        generation, folded, scratch = self._generation, self._end, self._scratch("compacted")

        def run(lock: AbstractContextManager[object]) -> None:
            try:
                size = _write(scratch, "wb", encode_snapshot(state))
                with lock:
                    if generation == self._generation:
                        with self.path.open("rb") as file:
                            file.seek(folded)
                            later = file.read(self._end - folded)
                        self._install(scratch, size, _write(scratch, "ab", [later]))
            except OSError as error:
                raise JournalError(f"{self.path}: cannot compact: {error.strerror}") from None
            finally:
                with suppress(OSError):
                    scratch.unlink()

        return run
