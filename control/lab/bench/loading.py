"""Starting from text with real shapes, costly ones and large ones."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .options import Options
from .report import Row
from .servers import RIVALS, installed
from .shapes import REGISTRY, SHAPES, costly
from .startup import start
from .zones import ZoneSource

_COSTLY_COUNTS = (1_000, 100_000)
_HUGE = 50  # times the registry's size


def _each(
    case: str, sources: Sequence[ZoneSource], options: Options, names: Sequence[str], runs: int = 1
) -> list[Row]:
    options.say(f"  {case}")
    chosen = installed(options.among(names))
    return [{"case": case, **start(name, sources, options, runs)} for name in chosen]


def real_shapes(folder: Path, options: Options) -> list[Row]:
    rows = []
    for shape in SHAPES.values():
        sources = shape.zones(options.keep or folder, count := shape.count(options.factor))
        rows += _each(shape.title(count), sources, options, RIVALS, min(options.runs, 3))
    return rows


def tenfold(folder: Path, options: Options) -> list[Row]:
    """Each row has the figures for a tenth of its size too."""
    rows = []
    for shape in SHAPES.values():
        usual, large = (
            _each(shape.title(count), shape.zones(options.keep or folder, count), options, RIVALS)
            for count in (shape.count(options.factor), 10 * shape.count(options.factor))
        )
        for tenth, row in zip(usual, large, strict=True):
            row |= {f"tenth_{key}": tenth[key] for key in ("seconds", "bytes") if key in tenth}
            rows.append(row | {"problems": row["problems"] or tenth["problems"]})
    return rows


def huge(folder: Path, options: Options) -> list[Row]:
    """Without NSD, unless it is asked for: it needs about 10 GB."""
    count = REGISTRY.count(options.factor * _HUGE)
    names = RIVALS if options.servers else ("hairpin", "knot")
    sources = REGISTRY.zones(options.keep or folder, count)
    return _each(REGISTRY.title(count), sources, options, names)


def costly_shapes(folder: Path, options: Options) -> list[Row]:
    """A peer may refuse a zone or run out of time, and so may Hairpin if every peer does."""
    hasty = replace(options, patience=options.patience or 10.0, duration=options.duration / 3)
    rows = []
    for name in costly.COSTLY:
        for count in (max(round(count * options.factor), 1) for count in _COSTLY_COUNTS):
            zone = costly.zone(options.keep or folder, name, count)
            found = _each(f"{name}, {count:,}", [zone], hasty, RIVALS)
            peers = [row for row in found if row["server"] != "hairpin"]
            excused = found if peers and all(row["problems"] for row in peers) else peers
            for row in excused:
                if row["problems"]:
                    row |= {"not_loaded": row["problems"][0], "problems": []}
            rows += found
    return rows
