"""`hairpin serve`."""

import logging
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hairpin.control.config.model import MODES, ConfigError, Endpoint
from hairpin.control.zones.spec import ZoneSpec

from .arguments import ZONE_HELP, progress_bar, zone_argument
from .remote import StateDir

if TYPE_CHECKING:
    from hairpin.control.daemon.sources import Options


class _Lines(logging.StreamHandler):  # type: ignore[type-arg]
    """Plain lines on whatever stderr is now, which a progress bar redirects."""

    is_timed = False

    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr
        super().emit(record)

    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        when = time.localtime(record.created)
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S%z ", when) if self.is_timed else ""
        return stamp + level + super().format(record)


def _logs_to_journald() -> bool:
    """Children inherit the variable, so it counts only if it names this very stream."""
    with suppress(OSError):
        stream = os.fstat(2)
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


def _endpoint(text: str) -> Endpoint:
    try:
        return Endpoint.from_text(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--listen") from None


def _zone(argument: str) -> ZoneSpec:
    origin, file = zone_argument(argument)
    return ZoneSpec(origin, str(file))


def _check(options: "Options") -> None:
    """Writes nothing and opens no socket, so it is safe beside a running server."""
    from hairpin.control.daemon.sources import ImageFile, check_interfaces_are_named
    from hairpin.control.statedir import default_state_dir
    from hairpin.control.transfer.service import foresee

    config, image = options.read(), ImageFile(options.image)
    check_interfaces_are_named(config)
    image.read()
    specs = image.joined_with(config.zones)
    with progress_bar("Reading zones") as progress:
        report = foresee(config.state_dir or default_state_dir(), specs, lambda _: progress)
    for warning in (*config.warnings, *report.warnings):
        print(f"warning: {warning}", file=sys.stderr)
    if report.errors:
        print(*report.errors, sep="\n", file=sys.stderr)
        raise typer.Exit(1)
    print(f"ok: {len(specs):,} zone{'' if len(specs) == 1 else 's'}")


def serve(
    zones: Annotated[list[str] | None, typer.Argument(metavar="[ZONE]...", help=ZONE_HELP)] = None,
    image: Annotated[
        Path | None,
        typer.Option(metavar="FILE", readable=False, help="Serve an image from `hairpin compile`."),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            "--config", "-c", metavar="FILE", readable=False, help="The TOML configuration."
        ),
    ] = None,
    interface: Annotated[
        list[str] | None,
        typer.Option(
            "--interface",
            "-i",
            metavar="IFACE",
            help="Answer in the kernel here. Without --listen: on its addresses, port 53.",
        ),
    ] = None,
    listen: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDR[:PORT]",
            help="An address to serve. Without it or -i: 127.0.0.1, port 53 for root, else 5300.",
        ),
    ] = None,
    mode: Annotated[
        str | None,
        typer.Option(metavar="|".join(MODES), help="The default, auto, tries native, then tc."),
    ] = None,
    state_dir: StateDir = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only read the configuration and zones, and report.")
    ] = False,
) -> None:
    """Serve zones, in the foreground. SIGHUP reloads; SIGTERM or Ctrl-C stops.

    -i and --listen may be repeated. Options win over the configuration file.
    """
    if not (zones or image or config):
        raise typer.BadParameter("nothing to serve; give a ZONE, --image or --config")
    if mode is not None and mode not in MODES:
        raise typer.BadParameter(f"{mode!r} is not one of {', '.join(MODES)}", param_hint="--mode")
    if mode not in (None, "auto", "userspace") and not (interface or config):
        raise typer.BadParameter(
            f"{mode} needs an interface; name one with -i", param_hint="--mode"
        )

    if not check:
        from hairpin.control.kernel.separation import fork_loader

        fork_loader()

    from hairpin.compiler.store.image_file import ImageError
    from hairpin.control.daemon.host import StartError
    from hairpin.control.daemon.lifecycle import run
    from hairpin.control.daemon.sources import Options
    from hairpin.control.kernel.datapath import DatapathError
    from hairpin.control.statedir import Busy
    from hairpin.control.userspace.sockets import ListenError

    options = Options(
        zones=tuple(map(_zone, zones or ())),
        image=image,
        config=config,
        interfaces=tuple(interface or ()),
        listen=tuple(map(_endpoint, listen or ())),
        mode=mode,
        state_dir=state_dir,
    )
    log = logging.getLogger("hairpin")
    log.addHandler(lines := _Lines())
    log.setLevel(logging.INFO)
    try:
        if check:
            _check(options)
        else:
            lines.is_timed = not _logs_to_journald()
            run(options, progress_bar)
    except (
        Busy,
        ConfigError,
        DatapathError,
        ImageError,
        ListenError,
        StartError,
        OSError,
    ) as error:
        lines.is_timed = False  # this is the command's own result
        for line in str(error).splitlines():
            log.error("%s", line)
        raise typer.Exit(1) from None
