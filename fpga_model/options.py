"""The options that the `fpga` commands share, and turning them into a loaded design."""

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Annotated

import typer

from hairpin.compiler.store.image import TooLarge, compile_image
from hairpin.compiler.store.reading import count_names
from hairpin.compiler.zone.zone import Zone

from . import driver, sizing
from .accesses import Step
from .errors import FpgaError
from .geometry import MAX_ENTRANCES, Geometry
from .records import Contents, read_contents
from .settings import Address, Entrance, Settings
from .tables import Tables
from .zone_files import locate, read_zones

_SIZED = "Default: enough for the zones."


def finite(value: float) -> float:
    if not math.isfinite(value):
        raise typer.BadParameter("it must be a number")
    return value


def _size(name: str, least: int, what: str) -> object:
    return typer.Option(min=least, max=sizing.LARGEST[name], help=f"{what} {_SIZED}")


Addresses = Annotated[
    list[str] | None,
    typer.Option("--address", metavar="ADDR[:PORT]", help="An address to answer on. Repeatable."),
]
Macs = Annotated[
    list[str] | None,
    typer.Option("--mac", metavar="MAC[@VLAN]", help="Answer only frames sent here. Repeatable."),
]
Own = Annotated[
    list[str] | None,
    typer.Option("--own", metavar="PREFIX", help="A source to leave to the host. Repeatable."),
]
CookieSecret = Annotated[
    Path | None, typer.Option(metavar="FILE", help="It ends with the server's 32 hex digits.")
]
NoCookies = Annotated[bool, typer.Option("--no-cookies", help="The server ignores cookies.")]
Nsid = Annotated[str | None, typer.Option(help="The server's. Default: the host gets requests.")]
Clock = Annotated[float, typer.Option(min=10, max=1000, callback=finite, help="In MHz.")]
AxiLite = Annotated[bool, typer.Option("--axi-lite", help="Offer the registers as AXI4-Lite.")]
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
Gaps = Annotated[int | None, _size("gaps", 16, "Memory for the search for NSEC proofs.")]
Cuts = Annotated[int | None, _size("cuts", 16, "Memory for the shorter forms of replies.")]


@dataclass(frozen=True)
class Design:
    zones: list[Zone]
    tables: Tables
    update: list[Step]
    final: Tables  # after the update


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


def number(text: str | int) -> int:
    return int(str(text), 0)


def zone_path(argument: str) -> Path:
    return locate(argument)[1]


def check_apart(inputs: Iterable[Path | None], outputs: Iterable[Path | None]) -> None:
    seen = {os.path.realpath(path) for path in inputs if path}
    for path in filter(None, outputs):
        if (real := os.path.realpath(path)) in seen and real != os.devnull:
            raise typer.BadParameter(f"{path} is named twice, and would be overwritten")
        seen.add(real)


def listeners(texts: Sequence[str]) -> tuple[tuple[Address, int], ...]:
    return tuple(dict.fromkeys(endpoint(text, "--address") for text in texts))


def endpoint(text: str, flag: str) -> tuple[Address, int]:
    host, port = text, "53"
    if text.count(":") == 1 or "]:" in text:
        host, _, port = text.rpartition(":")
    try:
        address = ip_address(host.removeprefix("[").removesuffix("]"))
    except ValueError:
        raise typer.BadParameter(f"{host!r} is not an IP address", param_hint=flag) from None
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) < 65536):
        raise typer.BadParameter(f"{port!r} is not a port number", param_hint=flag)
    if address.is_unspecified or address.is_multicast:
        raise typer.BadParameter(f"no reply can come from {address}", param_hint=flag)
    return address, int(port)


def _entrance(text: str) -> Entrance:
    found = re.fullmatch(r"((?:[0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2})(?:@([1-9][0-9]{0,3}))?", text)
    if not found or int(found[2] or 0) > 4094:
        cause = f"{text!r} is not a MAC such as 02:00:00:00:00:01, perhaps with @1 to @4094"
        raise typer.BadParameter(cause, param_hint="--mac")
    return Entrance(bytes.fromhex(found[1].replace(":", "")), int(found[2]) if found[2] else None)


def settings(
    served: tuple[tuple[Address, int], ...],
    macs: Sequence[str] | None,
    own: Sequence[str] | None,
    *,
    mtu: int,
    drop: bool,
    udp_size: int = Settings.udp_size,
    nsid: str | None = None,
    no_cookies: bool = False,
) -> Settings:
    entrances = tuple(dict.fromkeys(map(_entrance, macs or ())))
    if len(entrances) > MAX_ENTRANCES:
        raise typer.BadParameter(f"the design holds {MAX_ENTRANCES} at most", param_hint="--mac")
    if len(entrances) > 1 and any(a.version == 6 and a.is_link_local for a, _ in served):
        raise typer.BadParameter("a link-local address belongs to one link: give one --mac")
    try:
        barred = tuple(ip_network(text) for text in own or ())
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--own") from None
    return Settings(
        *(served, udp_size, mtu, not drop, entrances or None, barred),
        ignore_cookies=no_cookies,
        nsid=None if nsid is None else os.fsencode(nsid),
    )


def design(
    arguments: Sequence[str],
    updates: Sequence[str],
    width: int,
    addresses: int,
    axi_lite: bool = False,
    acceptable: Callable[[Geometry], bool] = lambda geometry: True,
    **sizes: int | None,
) -> Design:
    """`sizes` are Geometry's fields. Those that are None grow to hold the zones, or their lean form
    if the whole would take a design that is not `acceptable`.
    """
    fixed = {name: size for name, size in sizes.items() if size is not None}
    try:
        most = max(addresses, Geometry.listeners)
        geometry = Geometry(width=width, listeners=most, axi_lite=axi_lite, **fixed)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    by_origin = read_zones(arguments)
    zones = list(by_origin.values())
    versions = [zones]
    if updates:
        versions.append(list((by_origin | read_zones(updates)).values()))
    contents = [contents_of(version, fixed) for version in versions]
    grown = sizing.grown(geometry, contents, fixed)
    if not acceptable(grown):
        grown = sizing.grown(geometry, [each.lean() for each in contents], fixed)
    tables = Tables.build(fitted(contents[0], grown), grown)
    if not updates:
        return Design(zones, tables, [], tables)
    after, writes = tables.updated(fitted(contents[1], grown))
    return Design(zones, tables, list(driver.update(tables, writes)), after)


def fitted(contents: Contents, geometry: Geometry) -> Contents:
    fitting = sizing.fitting(contents, geometry)
    if fitting is not contents:
        sizing.check_fit(fitting, geometry)
        typer.echo("warning: for lack of room, the host finds proofs and drops glue", err=True)
    return fitting


def contents_of(zones: list[Zone], fixed: dict[str, int]) -> Contents:
    if not zones:
        return Contents({}, [])
    image = compile_image(zones)
    # Counting is quick, so a zone of millions is refused without being unpacked.
    slots = sizing.slots_for(count_names(image))
    if slots > sizing.LARGEST["slots"]:
        sizing.check_needs({"slots": slots}, sizing.LARGEST | fixed)
    return read_contents(image)
