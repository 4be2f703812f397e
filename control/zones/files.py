"""Reading a zone file, and knowing later whether it must be read again."""

import os
import stat
import struct
import time
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone

Progress: TypeAlias = Callable[[int, int], None]
Stamp: TypeAlias = bytes

# A file system's clock ticks coarsely, so a file written just now can change again unseen.
_FINE_TICK_NS, _COARSE_TICK_NS = 20_000_000, 2_000_000_000
_STAMP = struct.Struct("QQqdq")


def _packed(info: os.stat_result) -> Stamp:
    return _STAMP.pack(info.st_dev, info.st_ino, info.st_size, info.st_mtime, info.st_ctime_ns)


def stamp(path: str) -> Stamp | None:
    try:
        return _packed(os.stat(path))
    except OSError:
        return None


def settled_stamp(path: str, before: int) -> Stamp | None:
    """None if the file may have changed since the time `before`."""
    try:
        info = own = os.lstat(path)
        if stat.S_ISLNK(own.st_mode):
            info = os.stat(path)
    except OSError:
        return None
    tick = _FINE_TICK_NS if info.st_ctime_ns % 1_000_000_000 else _COARSE_TICK_NS
    # A link that was pointed at an older file meanwhile has the later time.
    return _packed(info) if max(info.st_ctime_ns, own.st_ctime_ns) + tick < before else None


# The files behind one version of a zone, as they were when they were read: the stamp of the zone
# file alone, or with includes the stamp of each.
Sources: TypeAlias = Stamp | dict[str, Stamp | None]


def are_current(sources: Sources | None, file: str) -> bool:
    if isinstance(sources, dict):
        return file in sources and all(are_current(each, path) for path, each in sources.items())
    return sources is not None and sources == stamp(file)


class Reading(NamedTuple):
    zone: Zone | None  # None: see the errors
    sources: Sources | None = None
    errors: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Reader:
    """Imports the reader of text, which a secondary or a start from an image does without."""

    def __init__(self) -> None:
        from hairpin.compiler.text import zonefile

        self._zonefile = zonefile

    def read(self, file: str, origin: Name | None, progress: Progress | None = None) -> Reading:
        started = time.time_ns()
        try:
            result = self._zonefile.read_zone(file, origin, progress=progress)
        except self._zonefile.ZoneError as error:
            return Reading(None, errors=tuple(map(str, error.problems)))
        sources: Sources | None
        if len(result.sources) > 1:
            sources = {path: settled_stamp(path, started) for path in result.sources}
        else:
            sources = settled_stamp(file, started)
        warnings = tuple(map(str, result.warnings)) if result.warnings else ()
        return Reading(result.zone, sources, (), warnings)
