"""The small XDP program that stays attached, and the pin that keeps it leading somewhere."""

import errno
import os
from collections.abc import Container, Iterator
from contextlib import suppress
from pathlib import Path

from hairpin.control.kernel.libbpf import BpfError, Map, Program, Resource
from hairpin.control.kernel.programs import load_entry

_BPF_FOLDER = Path("/sys/fs/bpf")
_SERVICE_FOLDER = Path("/run/hairpin/bpf")  # where the unit shows the service its part of that


class Pins(Resource):
    """Program arrays in a BPF file system, each named `OWNER-ID` after its entry program.

    Without one everything works, but tc answers for a dead daemon, and a restart replaces the
    entry program.
    """

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._fd: int | None = None

    def open(self, uid: int) -> None:
        """Before privileges are dropped: only root can get at the folder."""
        own = _BPF_FOLDER / f"hairpin-{uid}"
        with suppress(OSError):
            own.mkdir(0o700)
            os.chown(own, uid, -1)
        for folder in (own, _SERVICE_FOLDER):
            with suppress(OSError):
                fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
                if os.fstat(fd).st_uid == uid:
                    self._fd = fd
                    break
                os.close(fd)
        # A pin would keep a whole store in memory after its interface has gone.
        _unlink(each for each in self._matching("*-*") if _is_gone(_number(each)))

    def keep(self, number: int, array: Map) -> bool:
        """Whether it is pinned now."""
        with suppress(OSError):
            if folder := self._folder():
                self.remove(number)
                array.pin(folder / f"{self._owner}-{number}")
                return True
        return False

    def find(self, number: int) -> Map | None:
        with suppress(OSError):
            return next((Map.pinned_at(path) for path in self._matching(f"*-{number}")), None)
        return None

    def remove(self, number: int) -> None:
        _unlink(self._matching(f"*-{number}"))

    def remove_own(self, but: Container[int]) -> None:
        _unlink(each for each in self._matching(f"{self._owner}-*") if _number(each) not in but)

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None

    def _folder(self) -> Path | None:
        return None if self._fd is None else Path(f"/proc/self/fd/{self._fd}")

    def _matching(self, pattern: str) -> Iterator[Path]:
        with suppress(OSError):
            if folder := self._folder():
                yield from folder.glob(pattern)


def remove_pins(owner: str) -> None:
    """Those of a dead daemon, whichever user it ran as."""
    with suppress(OSError):
        _unlink(_BPF_FOLDER.glob(f"hairpin*/{owner}-*"))
        _unlink(_SERVICE_FOLDER.glob(f"{owner}-*"))


def _unlink(paths: Iterator[Path]) -> None:
    for path in list(paths):
        with suppress(OSError):
            path.unlink()


def _number(path: Path) -> int:
    digits = path.name.rpartition("-")[2]
    return int(digits) if digits.isdecimal() else 0


def _is_gone(number: int) -> bool:
    try:
        Program.by_id(number).close()
    except BpfError as error:
        return error.errno == errno.ENOENT
    return False


class Entry(Resource):
    """One interface's entry program. One that a dead daemon attached has an id but no `program`."""

    def __init__(self, number: int, array: Map, program: Program | None) -> None:
        self.id, self.array, self.program = number, array, program
        self._leads_to: int | None = None

    @classmethod
    def load(cls) -> "Entry":
        program, array = load_entry()
        return cls(program.id, array, program)

    @classmethod
    def adopt(cls, pins: Pins, number: int, program: Program) -> "Entry | None":
        """It leads to `program` on return."""
        if array := pins.find(number):
            entry = cls(number, array, None)
            with suppress(BpfError):
                entry.lead_to(program)
                return entry
            entry.close()
        return None

    def lead_to(self, program: Program) -> None:
        if self._leads_to != program.id:
            self.array.update(0, program.fd.to_bytes(4, "little"))
            self._leads_to = program.id

    def close(self) -> None:
        self.array.close()
        if self.program:
            self.program.close()
