"""Figures and lists as every form of the report writes them."""

from collections.abc import Sequence
from datetime import datetime

_NAMED = 3


def percent(share: float) -> str:
    """Never rounds up to 100% or down to 0%, which would hide a fault."""
    if share in (0, 1):
        return f"{share:.0%}"
    return f"{min(max(share, 0.001), 0.999):.1%}".replace(".0%", "%")


def milliseconds(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.1f} ms" if value < 10 else f"{value:,.0f} ms"


def minute(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def join(names: Sequence[str], nouns: str) -> str:
    """`A and B`, or `A, B, C and 5 more regions`."""
    if len(names) > _NAMED + 1:
        names = [*names[:_NAMED], f"{len(names) - _NAMED:,} more {nouns}"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
