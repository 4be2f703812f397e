"""The geometry of the page's plots. Both axes run from 0 to 100, and the page stretches them."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from hairpin.monitor.catchment import NO_ANSWER, UNIDENTIFIED
from hairpin.monitor.timeline import Series, SiteSeries, Timeline
from hairpin.monitor.wording import minute, percent

SITE_COLOURS = 8

_MAX_TICKS = 5
_DAY = 86_400
_TICK_SECONDS = (
    *(1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800),
    *(3600 * hours for hours in (1, 2, 3, 6, 12)),
    *(_DAY * days for days in (1, 2, 4, 7, 14, 28, 56, 91, 182, 365)),
)


@dataclass(frozen=True)
class Tip:
    """What pointing at a stretch of the plot shows."""

    left: float
    width: float
    text: str


@dataclass(frozen=True)
class Shape:
    path: str
    style: str
    label: str = ""


@dataclass(frozen=True)
class Plot:
    shapes: list[Shape]
    scale: list[str]  # the labels at the top, middle and bottom
    tips: list[Tip]
    threshold: float | None = None


def position(timeline: Timeline, time: datetime) -> float:
    seconds = (time - timeline.times[0]).total_seconds()
    return round(min(max(seconds / timeline.step_seconds / len(timeline.times), 0), 1) * 100, 2)


def ticks(timeline: Timeline) -> list[tuple[float, str]]:
    start = int(timeline.times[0].timestamp())
    span = timeline.step_seconds * len(timeline.times)
    fitting = (gap for gap in _TICK_SECONDS if span / gap <= _MAX_TICKS)
    gap = next(fitting, span // _MAX_TICKS // _DAY * _DAY)
    found = []
    for second in range(-(-start // gap) * gap, start + span, gap):
        time = datetime.fromtimestamp(second, UTC)
        date = "%Y-%m" if gap > 56 * _DAY else "%b %d"
        form = date if second % _DAY == 0 else "%H:%M" if gap >= 60 else "%H:%M:%S"
        found.append((position(timeline, time), time.strftime(form)))
    return found


def _runs(values: Series) -> Iterator[list[tuple[float, float]]]:
    """Corners of the steps, for each stretch of periods that have a value."""
    width = 100 / len(values)
    corners: list[tuple[float, float]] = []
    index = 0
    for value, run in itertools.groupby(values):
        start, index = index, index + len(list(run))
        if value is not None:
            corners += [(start * width, value), (index * width, value)]
        if corners and (value is None or index == len(values)):
            yield corners
            corners = []


def _path(corners: Sequence[tuple[float, float]], top: float) -> str:
    return "M" + " ".join(f"{x:.4g},{100 - y / top * 100:.3g}" for x, y in corners)


def _tips(timeline: Timeline, texts: Sequence[str]) -> list[Tip]:
    width, tips, index = 100 / len(texts), [], 0
    for text, run in itertools.groupby(texts):
        start, index = index, index + len(list(run))
        when = f"{'From ' * (index - start > 1)}{minute(timeline.times[start])}"
        tips.append(
            Tip(round(start * width, 2), round((index - start) * width, 2), f"{when}: {text}")
        )
    return tips


def _round_up(value: float) -> float:
    power = 10.0 ** math.floor(math.log10(value))
    return next(
        step * power for step in (1, 1.2, 1.6, 2, 3, 4, 6, 8, 10, 20) if step * power >= value
    )


def lines(
    timeline: Timeline,
    series: Sequence[Series],
    write: Callable[[float], str],
    top: float | None = None,
    threshold: float | None = None,
) -> Plot:
    """The first series is the main one, and any other is drawn faintly behind it."""
    highest = max(filter(None, itertools.chain(*series, [threshold])), default=1)
    top = top or _round_up(highest * 1.05)
    shapes = [
        Shape("".join(_path(run, top) for run in _runs(values)), "line faint" if rank else "line")
        for rank, values in enumerate(series)
    ]
    texts = [
        " and ".join(write(value) for value in values if value is not None) or "nothing measured"
        for values in zip(*series, strict=True)
    ]
    return Plot(
        shapes[::-1],
        [write(top), write(top / 2), "0"],
        _tips(timeline, texts),
        None if threshold is None else round(100 - threshold / top * 100, 2),
    )


def _peak(site: SiteSeries) -> float:
    return max(share or 0 for share in site.shares)


def _sum(series: Sequence[Series]) -> Series:
    return [
        None if shares[0] is None else sum(filter(None, shares))
        for shares in zip(*series, strict=True)
    ]


def stack(timeline: Timeline, server: str, colours: dict[str, int]) -> Plot:
    """The sites' shares, one on another. `colours` keeps a site's colour from server to server."""
    sites = [site for site in timeline.sites[server] if _peak(site)]
    named = [site for site in sites if site.site not in (NO_ANSWER, UNIDENTIFIED)]
    # By their peak, so that the site that stood in for an hour is not lost among the others.
    chosen = sorted(named, key=_peak, reverse=True)[:SITE_COLOURS]
    layers: list[tuple[str, str, Series]] = []
    free = list(range(SITE_COLOURS))
    for site in filter(chosen.__contains__, named):
        wanted = colours.setdefault(site.site, len(colours) % SITE_COLOURS)
        colour = free.pop(free.index(wanted) if wanted in free else -1)
        label = f"{site.site} ({site.country})" if site.country else site.site
        layers.append((label, f"site{colour}", site.shares))
    lost = [site for site in sites if site.site == NO_ANSWER]
    others = [site for site in sites if site not in chosen and site not in lost]
    for label, style, group in (("other", "none", others), (NO_ANSWER, "bad", lost)):
        if group:
            layers.append((label, style, _sum([site.shares for site in group])))

    # Each layer is drawn from the ground up, behind the ones below it, so no seam shows.
    shapes = []
    for count, (label, style, _) in enumerate(layers, 1):
        runs = _runs(_sum([shares for _, _, shares in layers[:count]]))
        path = "".join(_path([(run[0][0], 0), *run, (run[-1][0], 0)], 1) + "z" for run in runs)
        shapes.append(Shape(path, style, label))
    texts = [
        ", ".join(f"{name} {percent(share)}" for name, _, shares in layers if (share := shares[at]))
        for at in range(len(timeline.times))
    ]
    tips = _tips(timeline, [text or "nothing measured" for text in texts])
    return Plot(shapes[::-1], ["100%", "50%", "0"], tips)
