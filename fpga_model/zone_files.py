"""Reading the zones that a command names."""

from collections.abc import Iterable
from pathlib import Path

import typer

from hairpin.compiler.text.problems import ZoneError
from hairpin.compiler.text.zonefile import read_zone
from hairpin.compiler.zone.name import Name, from_text, to_text
from hairpin.compiler.zone.zone import Zone

from .errors import FpgaError

ZONE_HELP = "FILE or ORIGIN=FILE, as for `hairpin serve`."


def locate(argument: str) -> tuple[Name | None, Path]:
    if "=" not in argument or Path(argument).exists():
        return None, Path(argument)
    origin, file = argument.split("=", 1)
    try:
        if origin and file:
            return from_text(origin), Path(file).expanduser()
    except (ValueError, RuntimeError) as error:
        raise typer.BadParameter(str(error)) from None
    raise typer.BadParameter(f"{argument!r} is neither FILE nor ORIGIN=FILE")


def read_zones(arguments: Iterable[str]) -> dict[Name, Zone]:
    """Prints warnings. Raises FpgaError with the errors of every file."""
    zones: dict[Name, Zone] = {}
    errors: list[str] = []
    for origin, path in map(locate, arguments):
        try:
            loaded = read_zone(path, origin)
        except ZoneError as error:
            errors += map(str, error.problems)
            continue
        for warning in loaded.warnings:
            typer.echo(f"{warning.place}: warning: {warning.cause}", err=True)
        if zones.setdefault(loaded.zone.origin, loaded.zone) is not loaded.zone:
            errors.append(f"{path}: zone {to_text(loaded.zone.origin)} is given twice")
    if errors:
        raise FpgaError("\n".join(errors))
    return zones
