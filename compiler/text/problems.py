"""What is wrong with a zone, and where."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from . import limits as zonelimits


@dataclass(frozen=True)
class Problem:
    file: str
    line: int  # 0 when no single line is at fault
    cause: str

    @property
    def place(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}"


class ZoneError(ValueError):
    """A zone that cannot be served. `problems` holds every error found."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class EntryError(ValueError):
    """The cause of one bad entry. The reader adds the place, and goes on."""


class LimitError(Exception):
    """The cause of a refusal that ends the reading."""


class Place(NamedTuple):
    source: int  # an index into `Report.files`
    line: int


class Report:
    """The problems of one reading, bounded in number."""

    def __init__(self, file: str) -> None:
        self.files = [file]
        self._errors: list[tuple[Place, str]] = []
        self._warnings: list[tuple[Place, str]] = []
        self._unlisted = 0

    def error(self, place: Place, cause: str) -> None:
        self._errors.append((place, cause))
        if len(self._errors) == zonelimits.ERRORS:
            self.abandon(Place(0, 0), f"stopped after {zonelimits.ERRORS:,} errors")

    def warn(self, place: Place, cause: str) -> None:
        if len(self._warnings) < zonelimits.WARNINGS:
            self._warnings.append((place, cause))
        else:
            self._unlisted += 1

    def count_unlisted(self, warnings: int) -> None:
        self._unlisted += warnings

    def abandon(self, place: Place, cause: str) -> NoReturn:
        raise ZoneError([*self._in_order(self._errors), self.problem(place, cause)]) from None

    def conclude(self) -> tuple[Problem, ...]:
        """Raises the errors, or else returns the warnings."""
        if self._errors:
            raise ZoneError(self._in_order(self._errors))
        warnings = self._in_order(self._warnings)
        if self._unlisted:
            warnings.append(self.problem(Place(0, 0), f"and {self._unlisted:,} more warnings"))
        return tuple(warnings)

    def problem(self, place: Place, cause: str) -> Problem:
        return Problem(self.files[place.source], place.line, cause)

    def mention(self, place: Place, seen_from: Place) -> str:
        """How a message about `seen_from` refers to `place`."""
        elsewhere = f" of {self.files[place.source]}" if place.source != seen_from.source else ""
        return f"line {place.line}{elsewhere}"

    def _in_order(self, found: list[tuple[Place, str]]) -> list[Problem]:
        return [self.problem(place, cause) for place, cause in sorted(found)]


def printable(text: str) -> str:
    """Safe for a terminal or a log."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quote(word: bytes) -> str:
    """Part of the user's text, shortened for a message."""
    text = word.decode(errors="replace")
    return f"`{printable(text[:60])}{'...' * (len(text) > 60)}`"
