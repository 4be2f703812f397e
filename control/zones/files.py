"""Reading a zone file, and knowing later whether it must be read again."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone

Progress: TypeAlias = Callable[[int, int], None]

# A file system's clock ticks coarsely, so a file written just now can change again unseen.
_FINE_TICK_NS, _COARSE_TICK_NS = 20_000_000, 2_000_000_000


class _Stamp(NamedTuple):
    device: int
    inode: int
    size: int
    modified: int
    changed: int


def _stamp(path: Path) -> _Stamp | None:
    try:
        stat = path.stat()
    except OSError:
        return None
    return _Stamp(stat.st_dev, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


def _settled_stamp(path: Path, before: int) -> _Stamp | None:
    """None if the file may have changed since the time `before`."""
    stamp = _stamp(path)
    if stamp is None:
        return None
    tick = _FINE_TICK_NS if stamp.changed % 1_000_000_000 else _COARSE_TICK_NS
    try:
        # A link that was pointed at an older file meanwhile has the later time.
        changed = max(stamp.changed, path.lstat().st_ctime_ns)
    except OSError:
        return None
    return stamp if changed + tick < before else None


@dataclass(frozen=True)
class Sources:
    """The files behind one version of a zone, as they were when they were read."""

    file: Path
    stamps: dict[Path, _Stamp | None]

    def are_current(self, file: Path) -> bool:
        unchanged = (stamp and stamp == _stamp(path) for path, stamp in self.stamps.items())
        return file == self.file and all(unchanged)


class Reading(NamedTuple):
    zone: Zone | None  # None: see the errors
    sources: Sources | None = None
    errors: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read(file: Path, origin: Name | None, progress: Progress | None) -> Reading:
    from hairpin.compiler.text.zonefile import ZoneError, read_zone

    started = time.time_ns()
    try:
        result = read_zone(file, origin, progress=progress)
    except ZoneError as error:
        return Reading(None, errors=tuple(map(str, error.problems)))
    stamps = {path: _settled_stamp(path, started) for path in (file, *result.sources)}
    return Reading(result.zone, Sources(file, stamps), (), tuple(map(str, result.warnings)))
