"""An image: zones together with the store that answers for them."""

import mmap
import secrets
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from hairpin.compiler import _c
from hairpin.compiler.boundary import address_of
from hairpin.compiler.zone.name import Name, parent, suffixes, to_text
from hairpin.compiler.zone.zone import Zone

from . import layout
from .job import Job, Progress, StoreFull, TooLarge, check

__all__ = ["Changes", "Image", "Patch", "Stale", "StoreFull", "TooLarge", "compile_image"]

Changes: TypeAlias = Mapping[Name, Zone | None]  # None removes the zone

NAMES_PER_PART = _c.PART_SLOTS * 3 // 4  # a part overflows 9 standard deviations above this
# Names copied below one DNAME and below all of them, which bounds the time to compile.
MAX_MIRRORED, MAX_MIRRORED_IN_ALL = 2000, 20_000
# Other zones wait while a patch is staged, for about a microsecond a name.
MAX_PATCHED_NAMES = 50_000
# Room is kept for each zone that has no data yet, so that first transfers are patches.
_AWAITED_NAMES, _AWAITED_BYTES = 24, 3 << 10


class Stale(Exception):
    """A zone that the patch was made from has changed since; make it again."""


@dataclass(frozen=True)
class Patch:
    """Compiled changes that no index points to yet."""

    image: "Image"
    changes: Changes
    revisions: Mapping[Name, int]  # of the zones that it was made from
    job: Job


class Image:
    """`patch` may run in many threads at once, and beside the rest, which take turns."""

    def __init__(
        self, zones: dict[Name, Zone], progress: Progress | None = None, growth: float = 0
    ) -> None:
        """`growth` asks for room to grow by that share."""
        self.zones = zones  # the version that the master index answers for
        self._staged: dict[Name, Zone | None] = {}
        self._revisions: Counter[Name] = Counter()  # odd while a change is staged
        self._memory: mmap.mmap | None = None
        limits = _c.Limits(
            layout.MAX_SIZE, NAMES_PER_PART, MAX_MIRRORED, MAX_MIRRORED_IN_ALL, MAX_PATCHED_NAMES
        )
        rows = int(len(zones) * (1.125 + growth)) + 256
        if (store := _c.store_new(limits, secrets.randbits(64), rows)) is None:
            raise MemoryError("no memory to compile the zones")
        self._store = store
        weakref.finalize(self, _c.store_free, store).atexit = False

        job, awaited, names, size = Job(store), 0, 0, 0
        for origin, zone in zones.items():
            job.add(origin, None, zone)
            awaited += not zone.names.runs
            if growth:
                names, size = names + zone.names.rows, size + zone.size
        spare_names = awaited * _AWAITED_NAMES + int(names * growth)
        spare_bytes = awaited * _AWAITED_BYTES + int(2 * size * growth)
        job.run(
            lambda handle, count, buffers, numbers: _c.job_build(
                handle, count, buffers, numbers, spare_names, spare_bytes
            ),
            progress,
        )
        self._unplaced: Job | None = job
        self._at_first = self._usage()

    def _usage(self) -> _c.Usage:
        _c.store_usage(self._store, usage := _c.Usage())
        return usage

    @property
    def memory(self) -> mmap.mmap:
        if self._memory is None:
            self.move_to(mmap.mmap(-1, self.capacity, flags=mmap.MAP_PRIVATE))
        assert self._memory is not None
        return self._memory

    @property
    def capacity(self) -> int:
        return self._usage().capacity

    @property
    def used(self) -> int:
        return self._usage().used

    @property
    def index_size(self) -> int:
        """Bytes in each of the master and the shadow index."""
        return self._usage().index_size

    @property
    def growth(self) -> float:
        """By what share the number of names has grown since the compile, from 0 to 1."""
        return min(max(self._usage().names / (self._at_first.names + 1) - 1, 0), 1)

    @property
    def is_crowded(self) -> bool:
        """Whether patches have taken most of the bytes or the slots that there were for them."""
        now = self._usage()
        return (
            4 * (now.capacity - now.used) < now.capacity - self._at_first.used
            or now.names > now.parts * NAMES_PER_PART * 17 // 16
        )

    def move_to(self, memory: mmap.mmap, progress: Progress | None = None) -> None:
        """Live in `memory`, which is zeroed and `capacity` bytes long, from now on."""
        if len(memory) < self.capacity:
            raise ValueError(f"the store needs {self.capacity} bytes, not {len(memory)}")
        store, job, address = self._store, self._unplaced, address_of(memory)
        if job:
            job.watch(lambda: _c.store_move(store, job.handle, address), progress)
        else:
            check(_c.store_move(store, None, address))
        self._memory, self._unplaced = memory, None

    def patch(self, changes: Changes, progress: Progress | None = None) -> Patch:
        """Compile what the changes touch, into free space. Raises StoreFull."""
        self.memory  # noqa: B018 - the records must be in place
        revisions: dict[Name, int] = {}

        def held(origin: Name) -> Zone | None:
            revisions.setdefault(origin, self._revisions[origin])
            return self.zones.get(origin)

        # A zone that comes or goes takes names from the one around it, or gives them back.
        subtrees: defaultdict[Name, list[Name]] = defaultdict(list)
        for origin, zone in changes.items():
            if (held(origin) is None) != (zone is None):
                for above in suffixes(parent(origin)):
                    if changes.get(above, held(above)):
                        subtrees[above].append(origin)
                        break
        job, rewritten = Job(self._store), {}
        versions = {origin: held(origin) for origin in (*changes, *subtrees)}
        for origin, before in versions.items():
            after = changes.get(origin, before)
            if after is not before or origin in subtrees:
                rewritten[origin] = after
                job.add(origin, before, after, subtrees.get(origin, ()))
        job.run(_c.job_compile, progress)
        return Patch(self, rewritten, revisions, job)

    def stage(self, patch: Patch) -> None:
        """Point the shadow index at it. No reader may remain from before the last flip.

        Raises Stale or StoreFull; what is live stays whole.
        """
        if patch.image is not self or any(
            seen % 2 or seen != self._revisions[origin] for origin, seen in patch.revisions.items()
        ):
            raise Stale
        check(_c.job_stage(patch.job.handle))
        self._staged.update(patch.changes)
        self._revisions.update(patch.changes.keys())

    def flip(self) -> None:
        """Serve what is staged. Raises StoreFull, and drops it all, if staging failed halfway."""
        staged, self._staged = self._staged, {}
        try:
            check(_c.store_flip(self._store))
            self.zones.update({origin: zone for origin, zone in staged.items() if zone})
            for origin, zone in staged.items():
                if zone is None:
                    self.zones.pop(origin, None)
        finally:
            self._revisions.update(staged.keys())

    def set_deadline(self, origin: Name, when: float | None) -> None:
        """From this Unix time on, the zone gets SERVFAIL. It needs no flip."""
        seconds = 0 if when is None else min(max(-int(-when // 1), 1), 0xFFFF_FFFF)
        _c.store_set_deadline(self._store, origin, seconds)


def by_origin(zones: Iterable[Zone]) -> dict[Name, Zone]:
    found: dict[Name, Zone] = {}
    for zone in zones:
        if found.setdefault(zone.origin, zone) is not zone:
            raise ValueError(f"the zone {to_text(zone.origin)} is given twice")
    return found


def compile_image(zones: Iterable[Zone], progress: Progress | None = None) -> Image:
    """Raises TooLarge."""
    return Image(by_origin(zones), progress)
