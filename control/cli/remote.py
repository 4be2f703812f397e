"""`hairpin reload`, `stats` and `stop`."""

import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from hairpin.control.client import Client, ReloadError, ServerError, Stats

StateDir = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        readable=False,  # a failed operation, not wrong usage
        help="The server's state directory. Default: /var/lib/hairpin for root, else "
        "~/.local/state/hairpin.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


@contextmanager
def exit_on_failure() -> Iterator[None]:
    try:
        yield
    except ServerError as error:
        print(error, file=sys.stderr)
        raise typer.Exit(1) from None


def duration(seconds: float) -> str:
    for size, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def table(rows: Sequence[Sequence[str]], align: str) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, align, widths, strict=True)
        yield "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip()


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def reload(
    origin: Annotated[
        str | None,
        typer.Argument(
            metavar="[ORIGIN]", help="Re-read only this zone, or wait for its primaries."
        ),
    ] = None,
    retransfer: Annotated[
        bool, typer.Option("--retransfer", help="Fetch the secondary zone whole, at any serial.")
    ] = False,
    state_dir: StateDir = None,
) -> None:
    """Re-read the configuration and zones. Exits 0 only when the new data is being served."""
    if retransfer and origin is None:
        raise typer.BadParameter("name the zone", param_hint="--retransfer")
    with exit_on_failure():
        try:
            with ExitStack() as stack:
                progress = None
                if sys.stderr.isatty():
                    from .arguments import progress_bar

                    progress = stack.enter_context(progress_bar("Reloading"))
                warnings = Client(state_dir).reload(
                    origin, retransfer=retransfer, progress=progress
                )
        except ReloadError as error:
            warn(error.warnings)
            raise
    warn(warnings)
    print("reloaded")


def _stats_lines(report: Stats) -> Iterator[str]:
    tiers = list(report["answered"])

    def row(label: str, by_tier: Mapping[str, int]) -> tuple[str, ...]:
        return label, *(f"{by_tier[tier]:,}" for tier in tiers)

    rows = [("", *tiers), row("answered", report["answered"])]
    rows.append(row("over the rate limit", report["over_limit"]))
    groups = {"outcome": report["outcomes"], "rcode": report["rcodes"], "type": report["types"]}
    for heading, group in groups.items():
        for name in dict.fromkeys(name for tier in tiers for name in group[tier]):
            counts = {tier: group[tier].get(name, 0) for tier in tiers}
            rows.append(row(f"{heading} {name}", counts))
    yield from table(rows, "<" + ">" * len(tiers))
    yield ""
    totals = {
        **{f"replies over {name}": count for name, count in report["transports"].items()},
        **{f"fallback {name}": count for name, count in report["fallback"].items()},
        **report["sockets"],
    }
    yield from table([(name, f"{count:,}") for name, count in totals.items()], "<>")


def stats(as_json: Json = False, state_dir: StateDir = None) -> None:
    """Show the counters, by tier, since the server started."""
    with exit_on_failure():
        report = Client(state_dir).stats()
    print(json.dumps(report, indent=2) if as_json else "\n".join(_stats_lines(report)))


def stop(
    keep_attached: Annotated[
        bool,
        typer.Option(
            "--keep-attached", help="Leave the kernel answering until a new server takes over."
        ),
    ] = False,
    state_dir: StateDir = None,
) -> None:
    """Stop the server and detach its programs. Also cleans up after a server that was killed."""
    with exit_on_failure():
        removed = Client(state_dir).stop(keep_attached=keep_attached)
    print(*removed, "stopped; any programs stay attached" if keep_attached else "stopped", sep="\n")
