"""The options that the `fpga` commands share, and turning them into a loaded design."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated

import typer

from hairpin.compiler.store.image import TooLarge, compile_image
from hairpin.compiler.store.reading import count_names
from hairpin.compiler.zone.zone import Zone

from . import driver, sizing
from .errors import FpgaError
from .geometry import Geometry
from .records import Contents, read_contents
from .tables import Tables
from .workload import Address
from .zone_files import locate, read_zones

_SIZED = "Default: enough for the zones."


def _size(name: str, least: int, what: str) -> object:
    return typer.Option(min=least, max=sizing.LARGEST[name], help=f"{what} {_SIZED}")


Addresses = Annotated[
    list[str] | None,
    typer.Option("--address", metavar="ADDR[:PORT]", help="An address to answer on. Repeatable."),
]
Updates = Annotated[
    list[str] | None,
    typer.Option("--update", metavar="ZONE", help="A zone's next version. Repeatable."),
]
Width = Annotated[int, typer.Option(help="Bits in a word: 64, 128, 256 or 512.")]
UdpSize = Annotated[int, typer.Option(min=512, max=1472, help="The EDNS size to offer.")]
Mtu = Annotated[int, typer.Option(min=576, max=65535, help="No reply exceeds it.")]
Drop = Annotated[
    bool, typer.Option("--drop", help="When full, drop frames instead of holding up the MAC.")
]
Json = Annotated[bool, typer.Option("--json", help="Report in JSON.")]
Slots = Annotated[int | None, _size("slots", 16, "Slots in each index, a power of two.")]
NameBytes = Annotated[int | None, _size("name_bytes", 256, "Memory for names.")]
Entries = Annotated[int | None, _size("entries", 16, "Memory for the names' lists of types.")]
TemplateBytes = Annotated[int | None, _size("template_bytes", 256, "Memory for templates.")]


@dataclass(frozen=True)
class Design:
    zones: list[Zone]
    tables: Tables
    update: list[driver.Put | driver.AwaitZero]


@contextmanager
def reported() -> Iterator[None]:
    """End with the cause and status 1 when an input or a tool fails."""
    try:
        yield
    except (FpgaError, TooLarge) as error:
        typer.echo(error, err=True)
        raise typer.Exit(1) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        typer.echo(f"{error.filename}: {error.strerror}" if error.filename else error, err=True)
        raise typer.Exit(1) from None


def finite(value: float) -> float:
    if not math.isfinite(value):
        raise typer.BadParameter("it must be a number")
    return value


def zone_path(argument: str) -> Path:
    return locate(argument)[1]


def check_apart(inputs: Iterable[Path | None], outputs: Iterable[Path | None]) -> None:
    seen = {os.path.realpath(path) for path in inputs if path}
    for path in filter(None, outputs):
        if (real := os.path.realpath(path)) in seen and real != os.devnull:
            raise typer.BadParameter(f"{path} is named twice, and would be overwritten")
        seen.add(real)


def listeners(texts: Sequence[str]) -> tuple[tuple[Address, int], ...]:
    return tuple(dict.fromkeys(map(_listener, texts)))


def _listener(text: str) -> tuple[Address, int]:
    host, port = text, "53"
    if text.count(":") == 1 or "]:" in text:
        host, _, port = text.rpartition(":")
    try:
        address = ip_address(host.removeprefix("[").removesuffix("]"))
    except ValueError:
        raise typer.BadParameter(f"{host!r} is not an IP address", param_hint="--address") from None
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) < 65536):
        raise typer.BadParameter(f"{port!r} is not a port number", param_hint="--address")
    if address.is_unspecified or address.is_multicast:
        raise typer.BadParameter(f"no reply can come from {address}", param_hint="--address")
    return address, int(port)


def design(
    arguments: Sequence[str],
    updates: Sequence[str],
    width: int,
    addresses: int,
    **sizes: int | None,
) -> Design:
    """`sizes` are Geometry's fields; those that are None grow to hold the zones."""
    fixed = {name: size for name, size in sizes.items() if size is not None}
    try:
        geometry = Geometry(width=width, listeners=max(addresses, Geometry.listeners), **fixed)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    by_origin = read_zones(arguments)
    zones = list(by_origin.values())
    versions = [zones]
    if updates:
        versions.append(list((by_origin | read_zones(updates)).values()))
    contents = [_contents(version, fixed) for version in versions]
    tables = Tables.build(contents[0], sizing.grown(geometry, contents, fixed))
    if not updates:
        return Design(zones, tables, [])
    after, writes = tables.updated(contents[1])
    return Design(zones, tables, list(driver.update(tables.geometry, writes, after.bank)))


def _contents(zones: list[Zone], fixed: dict[str, int]) -> Contents:
    if not zones:
        return Contents({}, [])
    image = compile_image(zones)
    # Counting is quick, so a zone of millions is refused without being unpacked.
    slots = sizing.slots_for(count_names(image))
    if slots > sizing.LARGEST["slots"]:
        sizing.check_needs({"slots": slots}, sizing.LARGEST | fixed)
    return read_contents(image)
