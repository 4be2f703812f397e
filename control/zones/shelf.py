"""The folder of journals: which there are, and which belong to zones that have left."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from hairpin.compiler.zone.name import Name

from .journal import PRIMARY, SCRATCH, SECONDARY, file_name, sync, write
from .journal_format import JournalError

LEFT = "-left"  # beside a journal whose zone left the configuration; it names the zone's source
_FORMER = "-former-"


class Shelf:
    """Journals go by their file names. All but `listing` raise JournalError."""

    def __init__(self, folder: str) -> None:
        self.folder = folder

    def listing(self) -> set[str]:
        """One call in place of a probe for each zone. Raises OSError."""
        try:
            return set(os.listdir(self.folder))
        except FileNotFoundError:
            return set()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        try:
            yield
            sync(self.folder)
        except OSError as error:
            raise JournalError(f"cannot change {self.folder}: {error.strerror}") from None

    def sweep(self, listing: set[str]) -> None:
        """Remove what a crash left half written. No journal may be in use."""
        for name in listing:
            if name.endswith(SCRATCH):
                with suppress(OSError):
                    os.unlink(f"{self.folder}/{name}")

    def mark_left(self, sources: Mapping[str, str]) -> None:
        """An empty source is one that is not known."""
        with self._changing():
            for name, source in sources.items():
                write(f"{self.folder}/{name}{LEFT}", "wb", [os.fsencode(source)], durable=False)

    def former_source(self, name: str) -> str:
        with suppress(OSError), open(f"{self.folder}/{name}{LEFT}", "rb") as file:
            return os.fsdecode(file.read())
        return ""

    def resume(self, name: str) -> None:
        with self._changing():
            os.unlink(f"{self.folder}/{name}{LEFT}")

    def set_aside(self, name: str, keep: bool) -> str:
        """Make way for another zone of the same name. Returns where the journal is if kept."""
        path = f"{self.folder}/{name}"
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        former = f"{path}{_FORMER}{stamp}"
        while os.path.lexists(former):
            former += "+"
        with self._changing(), suppress(FileNotFoundError):
            if keep:
                os.rename(path, former)
            else:
                os.unlink(path)
        self.resume(name)
        return former

    def purge(self, origin: Name) -> int:
        """Remove every file of the zone. Returns how many there were."""
        own = file_name(origin, primary=True), file_name(origin, primary=False)
        try:
            listing = self.listing()
        except OSError as error:
            raise JournalError(f"cannot list {self.folder}: {error.strerror}") from None
        # A mark goes last, so that no crash leaves its journal looking current.
        names = sorted(name for name in listing if _journal_of(name) in own)
        if names:
            with self._changing():
                for name in names:
                    os.unlink(f"{self.folder}/{name}")
        return len(names)


def _journal_of(name: str) -> str:
    stem, dot, ending = name.rpartition(".")
    return stem + dot + ending.partition("-")[0]


def is_journal(name: str) -> bool:
    return name.endswith((PRIMARY, SECONDARY))
