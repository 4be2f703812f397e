"""`hairpin compile`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from hairpin.compiler.store.image import Image, TooLarge, compile_image
from hairpin.compiler.store.image_file import is_image, write
from hairpin.control.cli.arguments import ZONE_HELP, progress_bar, read_zones


def compile_arguments(arguments: list[str]) -> Image:
    """Exits 1 after printing any error."""
    zones = read_zones(arguments)
    try:
        with progress_bar("Compiling") as progress:
            return compile_image(zones, progress)
    except TooLarge as error:
        sys.exit(f"hairpin: {error}")
    except (MemoryError, OSError):  # the store is a mapping, which fails with ENOMEM
        sys.exit("hairpin: out of memory while compiling")


def _is_replaceable(path: Path) -> bool:
    return is_image(path) or (path.is_file() and not path.stat().st_size)


def compile_(
    zones: Annotated[list[str], typer.Argument(metavar="ZONE...", help=ZONE_HELP)],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="IMAGE", help="Replaced atomically.")
    ],
) -> None:
    """Compile zones into one image, which `hairpin serve --image` starts from quickly."""
    # `compile -o *.zone`, with the image's name forgotten, must not cost a zone file.
    if os.path.exists(output) and not _is_replaceable(output):
        cause = f"{output} exists and is not an image; remove it or choose another name"
        raise typer.BadParameter(cause, param_hint="--output")
    image = compile_arguments(zones)
    try:
        write(output, image.zones)
    except OSError as error:
        sys.exit(f"{output}: cannot write the image: {error.strerror}")
    count = len(image.zones)
    print(f"{output}: {count:,} zone{'s' * (count != 1)}, {output.stat().st_size:,} bytes")
