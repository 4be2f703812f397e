"""How much of each memory a set of zones needs, and whether a design has it."""

import math
from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any

from .errors import DoesNotFit
from .formats import ENDINGS
from .geometry import Geometry
from .placement import MAX_LOAD
from .records import Contents

# Together about 200 Mbit, which only the largest FPGAs have on the chip.
LARGEST = {
    "slots": 1 << 18,
    "name_bytes": 1 << 23,
    "entries": 1 << 18,
    "template_bytes": 1 << 23,
    "zones": 1 << 12,
    "gaps": 1 << 16,
    "cuts": 1 << 18,
}
_HEADROOM = 1.125  # for updates


def needs(contents: Contents, geometry: Geometry) -> dict[str, int]:
    """By the name of a Geometry's field."""
    lists = {record.entries for record in contents.records.values()}
    templates = contents.templates()
    bodies = {template.body for template in templates}
    return {
        "slots": slots_for(len(contents.records)),
        "name_bytes": sum(geometry.words(len(name)) for name in contents.records) * geometry.lanes,
        "entries": sum(map(len, lists)),
        "template_bytes": sum(geometry.words(len(body.data)) for body in bodies) * geometry.lanes,
        "zones": len(contents.zones),
        "gaps": sum(len(template.gaps) for template in templates),
        "cuts": len(ENDINGS) + sum(len(t.cuts) + 1 for t in templates if t.cuts),
    }


def slots_for(names: int) -> int:
    return math.ceil(names / MAX_LOAD)


def grown(geometry: Geometry, versions: Sequence[Contents], fixed: Container[str]) -> Geometry:
    """Enlarge each memory that is too small and not `fixed`, to a power of two."""
    wanted = [needs(contents, geometry) for contents in versions]
    sizes: dict[str, Any] = {}
    for name, largest in LARGEST.items():
        # Each version has a bank of the index to itself, and shares the other memories.
        need = (max if name in ("slots", "zones") else sum)([0, *(each[name] for each in wanted)])
        if name not in fixed and need > getattr(geometry, name):
            sizes[name] = min(1 << math.ceil(math.log2(need * _HEADROOM)), largest)
    return replace(geometry, **sizes)


def fitting(contents: Contents, geometry: Geometry) -> Contents:
    """All of `contents` if that fits, and otherwise its lean form."""
    over = (need > getattr(geometry, name) for name, need in needs(contents, geometry).items())
    return contents.lean() if any(over) else contents


def check_fit(contents: Contents, geometry: Geometry) -> None:
    check_needs(needs(contents, geometry), {name: getattr(geometry, name) for name in LARGEST})


def check_needs(wanted: dict[str, int], sizes: dict[str, int]) -> None:
    short = [
        f"{need:,} {name.replace('_', ' ')} where the design has {sizes[name]:,} "
        f"({need - sizes[name]:,} too many)"
        for name, need in wanted.items()
        if need > sizes[name]
    ]
    if short:
        raise DoesNotFit(f"the zones do not fit: they need {', and '.join(short)}")
