"""What the commands that take `ZONE` arguments share."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import typer

from hairpin.compiler.text.problems import Problem, ZoneError
from hairpin.compiler.text.zonefile import read_zone
from hairpin.compiler.zone.name import Name, from_text, to_text
from hairpin.compiler.zone.zone import Zone

ZONE_HELP = (
    "FILE or ORIGIN=FILE. Without an origin, it comes from the SOA's owner, $ORIGIN or the "
    "file's name."
)
_SLOW_SECONDS = 0.5


def zone_argument(argument: str) -> tuple[Name | None, Path]:
    """Split `FILE` or `ORIGIN=FILE`. Raises a usage error for a bad origin."""
    origin, equals, file = argument.partition("=")
    if argument.endswith(".toml") and not equals:
        remedy = f"`hairpin serve --config {argument}` serves it, and with --check only checks it"
        raise typer.BadParameter(f"{argument} is a configuration, not a zone; {remedy}")
    if not equals or os.path.exists(argument):
        return None, Path(argument)
    if not origin or not file:
        raise typer.BadParameter(f"{argument!r} is neither FILE nor ORIGIN=FILE")
    try:
        # No shell expands a tilde that follows `example.org=`.
        return from_text(origin), Path(file).expanduser()
    except (ValueError, RuntimeError) as error:
        raise typer.BadParameter(str(error)) from None


def print_problems(errors: Iterable[Problem] = (), warnings: Iterable[Problem] = ()) -> None:
    for warning in warnings:
        print(f"{warning.place}: warning: {warning.cause}", file=sys.stderr)
    for error in errors:
        print(error, file=sys.stderr)


def read_one_zone(path: Path, origin: Name | None) -> Zone | None:
    """Prints the file's problems. After any error there is no zone."""
    try:
        with progress_bar(f"Reading {path.name}") as progress:
            loaded = read_zone(path, origin, progress=progress)
    except ZoneError as error:
        print_problems(error.problems)
        return None
    print_problems(warnings=loaded.warnings)
    return loaded.zone


def read_zones(arguments: Iterable[str]) -> list[Zone]:
    """Read zones to be served together. Prints every problem, and exits 1 after any error."""
    files = [zone_argument(argument) for argument in arguments]
    zones: dict[Name, tuple[Path, Zone]] = {}
    failed = False
    for origin, path in files:
        zone = read_one_zone(path, origin)
        if zone is None:
            failed = True
        elif zone.origin in zones:
            cause = f"zone {to_text(zone.origin)} is already given by {zones[zone.origin][0]}"
            print_problems([Problem(str(path), 0, cause)])
            failed = True
        else:
            zones[zone.origin] = path, zone
    if failed:
        raise typer.Exit(1)
    return [zone for _, zone in zones.values()]


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a (done, total) callback. The bar shows only on a terminal, once the work is slow."""
    show_at = time.monotonic() + _SLOW_SECONDS
    draw: Callable[[int, int], None] | None = None
    with ExitStack() as stack:

        def advance(done: int, total: int) -> None:
            nonlocal draw
            if draw is None and time.monotonic() >= show_at and sys.stderr.isatty():
                draw = stack.enter_context(_drawn_bar(label))
            if draw is not None:
                draw(done, total)

        yield advance


@contextmanager
def _drawn_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None)
