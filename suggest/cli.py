"""`hairpin suggest serve` and `hairpin suggest rank`."""

import contextlib
import json
import logging
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from hairpin.compiler.text.encoding import TextError
from hairpin.compiler.text.problems import ZoneError
from hairpin.suggest.config import load_config
from hairpin.suggest.errors import SuggestError
from hairpin.suggest.hostname import normalise
from hairpin.suggest.ranking import DEFAULT_ALPHA, DEFAULT_COUNT, MAX_COUNT, Ranker
from hairpin.suggest.seeds import read_seeds

app = typer.Typer(
    help="Suggest names for mistyped ones, to clients that have opted in.",
    add_completion=False,
    rich_markup_mode=None,
    no_args_is_help=True,
)

_NAMES_HELP = "Names, one a line: most popular first, or each with a count."
_ALPHA_HELP = "Weight of popularity in the score."
_COUNT_HELP = "Most suggestions for a name."
_Several = list[str] | None
_URL = re.compile(r"(?i)\s*https?://([^/:?#]+)")


@contextlib.contextmanager
def _failures_as_messages() -> Iterator[None]:
    try:
        yield
    except (SuggestError, TextError, ZoneError) as error:
        print(error, file=sys.stderr)
        raise typer.Exit(1) from error


@app.command()
def serve(
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Settings in TOML; flags override them.")
    ] = None,
    upstream: Annotated[
        str | None, typer.Option(metavar="ADDR[:PORT]", help="The resolver to forward to.")
    ] = None,
    listen: Annotated[
        _Several, typer.Option(metavar="ADDR[:PORT]", help="Where to serve DNS [127.0.0.1:53].")
    ] = None,
    clients: Annotated[
        _Several, typer.Option(metavar="PREFIX", help="Who is served [loopback].")
    ] = None,
    opt_in: Annotated[
        _Several, typer.Option(metavar="PREFIX", help="Who has opted in [nobody].")
    ] = None,
    redirect: Annotated[
        _Several, typer.Option(metavar="ADDR", help="The page's address, given for missing names.")
    ] = None,
    page_listen: Annotated[
        _Several,
        typer.Option(metavar="ADDR[:PORT]", help="Where to serve the page [--redirect, port 80]."),
    ] = None,
    exclude: Annotated[
        _Several, typer.Option(metavar="SUFFIX", help="Never redirect or suggest names under it.")
    ] = None,
    names: Annotated[_Several, typer.Option(metavar="FILE", help=_NAMES_HELP)] = None,
    zones: Annotated[
        _Several, typer.Option(metavar="[ORIGIN=]FILE", help="A zone whose hosts may be suggested.")
    ] = None,
    state_dir: Annotated[
        str | None, typer.Option(metavar="DIR", help="Where popularity and opt-outs are kept.")
    ] = None,
    alpha: Annotated[float | None, typer.Option(help=_ALPHA_HELP)] = None,
    count: Annotated[int | None, typer.Option(help=_COUNT_HELP)] = None,
) -> None:
    """Forward DNS to a resolver, and send opted-in clients' typos to a page of suggestions.

    Flags that take a list can be repeated.
    """
    flags = {key: value for key, value in locals().items() if key != "config" and value is not None}
    # The web server is slow to import, and `rank` does not need it.
    import asyncio

    from hairpin.suggest.server import serve_until_stopped

    logging.basicConfig(format="%(message)s", level=logging.INFO)
    with _failures_as_messages():
        asyncio.run(serve_until_stopped(load_config(config, flags)))


@app.command()
def rank(
    typed: Annotated[list[str], typer.Argument(metavar="NAME...", help="Mistyped names.")],
    names: Annotated[list[Path], typer.Option(metavar="FILE", help=_NAMES_HELP)],
    as_json: Annotated[
        bool, typer.Option("--json", help="Map each NAME to its list of names, best first.")
    ] = False,
    alpha: Annotated[float, typer.Option(min=0, max=1000, help=_ALPHA_HELP)] = DEFAULT_ALPHA,
    count: Annotated[int, typer.Option(min=1, max=MAX_COUNT, help=_COUNT_HELP)] = DEFAULT_COUNT,
) -> None:
    """Rank suggestions offline."""
    if math.isnan(alpha):
        raise typer.BadParameter("it must be a number", param_hint="--alpha")
    with _failures_as_messages():
        wanted = {text: _as_keyed_in(text) for text in typed}
        ranker = Ranker(read_seeds(names, ()))
    ranked = {text: ranker.rank(name, count, alpha) for text, name in wanted.items()}
    if as_json:
        print(json.dumps({text: [s.name for s in found] for text, found in ranked.items()}))
        return
    width = max((len(s.name) for found in ranked.values() for s in found), default=0)
    for text, found in ranked.items():
        print(text if found else f"{text}\n  no similar name")
        for name, score, likelihood, popularity, _ in found:
            print(
                f"  {name:<{width}}  {score:.4f} = {likelihood:.4f} + {alpha:g} x {popularity:.6f}"
            )


def _as_keyed_in(text: str) -> str:
    """A slip such as `gmail,com` or `gmail..com` is no valid name, but can still be ranked."""
    if url := _URL.match(text):
        text = url[1]
    try:
        return normalise(text)
    except ValueError as error:
        name = text.strip().lower()
        if 0 < len(name) <= 253 and name.isprintable():
            return name
        raise SuggestError(f"{text[:80]!r} is not a host name: {error}") from error
