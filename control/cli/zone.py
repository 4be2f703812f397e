"""`hairpin zone`: one zone of a running server."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from hairpin.control.client import Client, ServerError, read_result, request

from .remote import StateDir, exit_on_failure, warn

app = typer.Typer(
    help="Act on one zone of a running server.",
    add_completion=False,
    rich_markup_mode=None,
    no_args_is_help=True,
)
_Origin = Annotated[str, typer.Argument(metavar="ORIGIN", help="The zone's name.")]


def _ask(verb: str, origin: str, state_dir: Path | None, force: bool = False) -> None:
    folder = Client(state_dir).state_dir
    with exit_on_failure():
        with ExitStack() as stack:
            progress = None
            if sys.stderr.isatty():
                from .arguments import progress_bar

                progress = stack.enter_context(progress_bar("Reloading"))
            stream = stack.enter_context(request(folder, verb, None, origin=origin, force=force))
            result = read_result(stream, progress)
        warn(result["warnings"])
        if result["errors"]:
            raise ServerError("\n".join(result["errors"]))
    print(result["said"])


@app.command()
def dump(origin: _Origin, state_dir: StateDir = None) -> None:
    """Print the zone as it is served, with its updates, as a zone file."""
    folder = Client(state_dir).state_dir
    with exit_on_failure(), request(folder, "dump", None, origin=origin) as stream:
        while size := read_result(stream):
            _print(stream.read(size))


def _print(text: bytes) -> None:
    rest = memoryview(text)
    try:
        while rest:
            rest = rest[os.write(sys.stdout.fileno(), rest) :]
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ServerError(f"cannot write the zone: {error.strerror}") from None


@app.command()
def flush(origin: _Origin, state_dir: StateDir = None) -> None:
    """Write the zone's dynamic updates into its file, which loses its comments and layout."""
    _ask("flush", origin, state_dir)


@app.command()
def freeze(origin: _Origin, state_dir: StateDir = None) -> None:
    """Flush the zone, and refuse updates and transfers in, so that its file can be edited."""
    _ask("freeze", origin, state_dir)


@app.command()
def thaw(origin: _Origin, state_dir: StateDir = None) -> None:
    """Read a frozen zone's file, and let the zone change again."""
    _ask("thaw", origin, state_dir)


@app.command()
def purge(
    origin: _Origin,
    force: Annotated[
        bool, typer.Option("--force", "-f", help="Discard a served zone's dynamic updates too.")
    ] = False,
    state_dir: StateDir = None,
) -> None:
    """Delete the zone's journal or stored copy. Its file stays, and is served alone."""
    _ask("purge", origin, state_dir, force)
