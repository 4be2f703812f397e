"""`hairpin status`."""

import json
import sys
import time
from collections.abc import Iterator
from typing import Annotated

import typer

from hairpin.control.client import Client, PrimaryStatus, ServerError, Status, ZoneStatus

from .remote import Json, StateDir, duration, exit_on_failure, table

_SCREENFUL = 40


def _ago(when: float | None, now: float) -> str:
    return "-" if when is None else duration(now - when)


def _ahead(when: float | None, now: float) -> str:
    return "-" if when is None else duration(when - now)


def trouble(zone: ZoneStatus) -> int:
    """Sorts what is wrong first."""
    faults = zone["serial"] is None, zone["error"], zone.get("frozen"), zone.get("warning"), True
    return next(rank for rank, fault in enumerate(faults) if fault)


def _server_lines(report: Status, now: float) -> Iterator[str]:
    yield from (f"problem    {problem}" for problem in report["problems"])
    yield f"mode       {report['mode']}"
    for interface in report["interfaces"]:
        yield f"interface  {interface['name']}: {interface['mode']}"
        yield from (f"             {reason}" for reason in interface["reasons"])
    if not report["interfaces"]:
        yield "interface  none was named with -i, so nothing is answered in the kernel"
    yield f"listening  {', '.join(report['listen']) or 'nowhere yet'}"
    yield f"process    {report['pid']}, up {duration(now - report['started_at'])}"
    if report["trace_every"]:
        yield f"tracing    one query in {report['trace_every']:,}"
    yield from (f"busy       {activity}" for activity in report.get("activity", ()))


def _summary(zones: list[ZoneStatus]) -> str:
    ranks = list(map(trouble, zones))
    kinds = "not served", "with an error", "frozen", "with a warning"
    counts = [f"{ranks.count(rank):,} {kind}" for rank, kind in enumerate(kinds) if rank in ranks]
    return f"zones      {len(zones):,}" + (f": {', '.join(counts)}" if counts else "")


def _primary_lines(primaries: list[PrimaryStatus], now: float) -> Iterator[str]:
    def state(primary: PrimaryStatus) -> str:
        if primary["error"]:
            return f"silent: {primary['error']}"
        return "not heard yet" if primary["replied_at"] is None else "answering"

    rows = [
        (each["address"], f"{each['zones']:,}", _ago(each["replied_at"], now), state(each))
        for each in primaries
    ]
    yield from table([("PRIMARY", "ZONES", "REPLIED", "STATE"), *rows], "<>><")


def _zone_lines(zones: list[ZoneStatus], timers: bool, now: float) -> Iterator[str]:
    def row(zone: ZoneStatus) -> tuple[str, ...]:
        cells = [zone["origin"], "-" if zone["serial"] is None else str(zone["serial"])]
        cells.append(_ago(zone["loaded_at"], now))
        if timers:
            cells.append(_ago(zone["refreshed_at"], now))
            cells += _ahead(zone["next_attempt_at"], now), _ahead(zone["expires_at"], now)
        return *cells, zone["source"]

    names = "ZONE", "SERIAL", "AGE", *(("REFRESHED", "NEXT", "EXPIRES") if timers else ()), "SOURCE"
    heading, *lines = table([names, *map(row, zones)], "<" + ">" * (len(names) - 2) + "<")
    yield heading
    for line, zone in zip(lines, zones, strict=True):
        yield line
        if zone["error"]:
            yield f"  error: {zone['error']}"
        if zone.get("warning"):
            yield f"  warning: {zone['warning']}"
        if zone.get("frozen"):
            yield f"  frozen: until `hairpin zone thaw {zone['origin']}`"


def _lines(report: Status, most: int | None) -> Iterator[str]:
    """A server from before an upgrade may lack the newer keys."""
    now, zones = time.time(), sorted(report["zones"], key=trouble)
    primaries = sorted(report.get("primaries", []), key=lambda primary: not primary["error"])
    yield from _server_lines(report, now)
    if len(zones) > 1:
        yield _summary(zones)
    if primaries:
        yield ""
        yield from _primary_lines(primaries[:most], now)
        if most and len(primaries) > most:
            yield f"and {len(primaries) - most:,} more; --all lists them"
    yield ""
    yield from _zone_lines(zones[:most], bool(primaries), now) if zones else ["no zones"]
    if most and len(zones) > most:
        yield f"and {len(zones) - most:,} more; --all lists them"


def _only(report: Status, origin: str) -> Status:
    from hairpin.compiler.zone.name import from_text, to_text

    try:
        name = to_text(from_text(origin))
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    if not (zones := [zone for zone in report["zones"] if zone["origin"] == name]):
        raise ServerError(f"no zone {name} is served")
    sources = zones[0]["source"].split(", ")
    own = [each for each in report.get("primaries", []) if each["address"].split()[0] in sources]
    return {**report, "zones": zones, "primaries": own}


def status(
    origin: Annotated[
        str | None, typer.Argument(metavar="[ORIGIN]", help="Show only this zone.")
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help=f"On a terminal, list more than {_SCREENFUL} zones.")
    ] = False,
    as_json: Json = False,
    state_dir: StateDir = None,
) -> None:
    """Show the mode in use, the primaries and the zones, with what is wrong first.

    Exits 0 once the server answers in its final mode.
    """
    with exit_on_failure():
        report = Client(state_dir).status()
        report = report if origin is None else _only(report, origin)
    most = _SCREENFUL if sys.stdout.isatty() and not everything else None
    print(json.dumps(report, indent=2) if as_json else "\n".join(_lines(report, most)))
