"""An image: zones together with the store that answers for them."""

import mmap
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from hairpin.compiler.zone.name import Name, to_text
from hairpin.compiler.zone.zone import Zone

from . import image_file
from .builder import Builder, Progress
from .image_file import ImageError
from .perfect_hash import index_size
from .space import Store, StoreFull, TooLarge

__all__ = ["Image", "ImageError", "StoreFull", "TooLarge", "compile_image", "load_image"]


def _by_origin(zones: Iterable[Zone]) -> dict[Name, Zone]:
    found: dict[Name, Zone] = {}
    for zone in zones:
        if found.setdefault(zone.origin, zone) is not zone:
            raise ValueError(f"the zone {to_text(zone.origin)} is given twice")
    return found


class Image:
    def __init__(self, zones: Mapping[Name, Zone], store: Store, builder: Builder | None) -> None:
        self.zones = zones  # the version that the master index answers for
        self._staged = zones
        self._store = store
        self._builder = builder

    @property
    def memory(self) -> mmap.mmap:
        return self._store.memory

    @property
    def capacity(self) -> int:
        return len(self._store.memory)

    @property
    def used(self) -> int:
        return self._store.used

    @property
    def index_size(self) -> int:
        """Bytes in each of the master and the shadow index."""
        return index_size(self._store)

    def move_to(self, memory: mmap.mmap) -> None:
        """Live in `memory`, which is zeroed and `capacity` bytes long, from now on."""
        self._store.move_to(memory)

    def stage(self, zones: Iterable[Zone]) -> None:
        """Prepare to serve exactly `zones`. No reader may remain from before the last flip.

        Raises StoreFull when they need `compile_image` instead; what is live stays whole.
        """
        wanted = _by_origin(zones)
        if wanted == self._staged:
            return
        # A file does not record what depends on what, and a failed attempt leaves that in doubt.
        builder, self._builder = self._builder, None
        if builder is None:
            raise StoreFull("this image cannot be patched")
        builder.stage(wanted)
        self._builder, self._staged = builder, wanted

    def flip(self) -> None:
        if self._builder:
            self._builder.flip()
            self.zones = self._staged

    def save(self, path: str | os.PathLike[str]) -> None:
        image_file.write(Path(path), self.zones, self._store)


def compile_image(zones: Iterable[Zone], progress: Progress | None = None) -> Image:
    catalog = _by_origin(zones)
    builder = Builder(catalog, progress)
    return Image(catalog, builder.store, builder)


def load_image(path: str | os.PathLike[str]) -> Image:
    """Raises ImageError for a file that is damaged or comes from a newer release."""
    return Image(*image_file.read(Path(path)), None)
