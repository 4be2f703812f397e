"""`hairpin check`."""

import re
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from hairpin.compiler.checks.verify import verify_zone
from hairpin.compiler.text.problems import Problem, ZoneError
from hairpin.compiler.text.zonefile import locate
from hairpin.compiler.zone.name import Name, to_text

from .arguments import ZONE_HELP, print_problems, progress_bar, read_one_zone, zone_argument


def check(
    zones: Annotated[list[str], typer.Argument(metavar="ZONE...", help=ZONE_HELP)],
    when: Annotated[
        str | None,
        typer.Option(
            "--time",
            metavar="TIME",
            help="Judge signatures at this time, not now: 2026-01-05, 2026-01-05T23:00, "
            "20260105230000 or Unix seconds. UTC unless an offset is given.",
        ),
    ] = None,
) -> None:
    """Report the errors in zone files, as FILE:LINE: cause.

    Also checks glue, signatures, NSEC and NSEC3 chains and ZONEMD. Exits with 1 after any error.
    Warnings, such as those for expired signatures, leave the status at 0.
    """
    now = int(time.time()) if when is None else _parse_time(when)
    arguments = [zone_argument(argument) for argument in zones]
    failed = [path for origin, path in arguments if not _check_file(path, origin, now)]
    if failed:
        raise typer.Exit(1)


def _parse_time(text: str) -> int:
    if re.fullmatch(r"[0-9]{9,10}", text):  # eight digits are a date
        return int(text)
    try:
        moment = datetime.fromisoformat(re.sub(r"^(\d{8})(\d{6})$", r"\1T\2", text))
        if 1970 <= moment.year < 2200:
            return int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    except ValueError:
        pass
    cause = f"{text!r} is not a time such as 2026-01-05T23:00, 20260105230000 or 1767654000"
    raise typer.BadParameter(cause, param_hint="--time")


def _check_file(path: Path, origin: Name | None, now: int) -> bool:
    zone = read_one_zone(path, origin)
    if zone is None:
        return False
    with progress_bar(f"Checking {path.name}") as progress:
        audit = verify_zone(zone, now, progress)
    findings = audit.errors + audit.warnings
    try:
        placed = locate(path, origin, findings) if findings else []
    except ZoneError:  # the file has changed since it was read
        placed = [Problem(str(path), 0, finding.cause) for finding in findings]
    errors, warnings = placed[: len(audit.errors)], placed[len(audit.errors) :]
    for problems in (errors, warnings):
        problems.sort(key=lambda problem: (problem.file, problem.line))
        problems += [Problem(str(path), 0, cause) for cause in audit.unlisted(problems is errors)]
    print_problems(errors, warnings)
    if not errors:
        summary = f"{path}: ok: {to_text(zone.origin)} serial {zone.serial}, {audit.records:,} "
        summary += "record" if audit.records == 1 else "records"
        print(summary + (f"; verified {', '.join(audit.verified)}" if audit.verified else ""))
    return not errors
