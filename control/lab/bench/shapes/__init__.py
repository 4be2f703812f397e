"""Zones and queries like those that operators have. The same size gives the same bytes."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from hairpin.control.lab.bench.zones import ZoneSource, kept

from . import hosting, organisation, registry
from .mix import Ask


@dataclass(frozen=True)
class Shape:
    name: str
    unit: str  # what `size` counts
    size: int  # at a scale of 1
    write: Callable[[Path, int], None]
    sources: Callable[[Path, int], list[ZoneSource]]
    asks: Callable[[int, int], list[Ask]]  # from the size, and the number of queries
    signed: bool = False

    def count(self, scale: float) -> int:
        return max(round(self.size * scale), 8)

    def title(self, count: int) -> str:
        return f"{self.name.capitalize()}, {count:,} {self.unit}"

    def zones(self, store: Path, count: int) -> list[ZoneSource]:
        """Written under `store`, unless an earlier run left them there."""
        folder = kept(store, f"{self.name}-{count}", lambda fresh: self.write(fresh, count))
        return self.sources(folder, count)


REGISTRY = Shape(
    "registry", "delegations", 100_000, registry.write, registry.sources, registry.asks, signed=True
)
HOSTING = Shape("hosting", "zones", 20_000, hosting.write, hosting.sources, hosting.asks)
ORGANISATION = Shape(
    "organisation", "names", 200_000, organisation.write, organisation.sources, organisation.asks
)
SHAPES = {shape.name: shape for shape in (REGISTRY, HOSTING, ORGANISATION)}
