"""Options and value parsers that the monitor's commands share."""

import re
import unicodedata
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

_SECONDS = {
    "": 1,
    **{"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "sec": 1},
    **{"m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800},
}
_DURATION = re.compile(rf"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*({'|'.join(_SECONDS)})")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,' \u2019])\d{3}(\1\d{3})*(?![\d,])")
_MAX_SECONDS = 1e9

Sites = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Site list: CSV with server, site and country."),
]
ConfigFile = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="TOML with patterns, thresholds and weights."),
]


def country_code(text: str) -> str:
    if not re.fullmatch("[A-Za-z]{2}", text):
        raise typer.BadParameter(f"{text!r} is not a two-letter country code such as NL")
    return text.upper()


def plain_number(text: str) -> str:
    """Without the marks between thousands, and with `µ` as `u`. A decimal comma is refused."""
    plain = unicodedata.normalize("NFKC", text).strip().replace("\u03bc", "u")
    if grouped := _GROUPED.match(plain):
        plain = re.sub(r"\D", "", grouped[0]) + plain[grouped.end() :]
    if "," in plain:
        raise typer.BadParameter(f"{text!r} has a comma; write decimals with a point, as in 1.5")
    return plain


def seconds(text: str | float) -> float:
    """A positive time: seconds, or a number with a unit."""
    if re.match(r"\s*\d{1,3},\d{3}\s*[a-z]?\s*$", str(text)):
        raise typer.BadParameter(
            f"{text!r} could be thousands or decimals; write it without a comma"
        )
    match = _DURATION.fullmatch(plain_number(str(text)).lower())
    value = float(match[1]) * _SECONDS[match[2]] if match else 0
    if not 0 < value <= _MAX_SECONDS:
        raise typer.BadParameter(f"{text!r} is not a time above zero, such as 0.5, 20ms, 10m or 2h")
    return value


def moment(text: str) -> datetime:
    """ISO 8601 (in UTC unless it says otherwise), Unix time, or an age such as `2h`."""
    try:
        if re.fullmatch(r"\d{9,11}(\.\d*)?", text):
            return datetime.fromtimestamp(float(text), UTC)
        if (match := _DURATION.fullmatch(text.lower())) and match[2]:
            return datetime.now(UTC) - timedelta(seconds=seconds(text))
        parsed = datetime.fromisoformat(text.removesuffix(" UTC"))
        return parsed.astimezone(UTC) if parsed.tzinfo else parsed.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise typer.BadParameter(
            f"{text!r} is not a time such as 2025-01-31T12:00, nor an age such as 2h"
        ) from None
