"""Reads a list of names: one a line, most popular first, or each with its count."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from hairpin.compiler.text.encoding import read_text
from hairpin.suggest.errors import SuggestError
from hairpin.suggest.hostname import normalise

MAX_LINES = 5_000_000
_MAX_LINE = 2000
_MAX_PROBLEMS = 20
_FULL_LIST = 10_000

_FIELD = re.compile(r"""[^\s,;|"']+""")
# 12, 12.0 or a spreadsheet's 1.2E+01. Not 1.000, which is a thousand in half the world.
_COUNT = re.compile(r"[0-9]{1,18}(?:\.0{1,2})?|[0-9](?:\.[0-9]{1,18})?[eE]\+?[01]?[0-9]")
_NUMERIC = re.compile(r"[-+]?[0-9][0-9.]*(?:[eE][-+]?[0-9]+)?")
_NAME_HEADINGS = re.compile(r"(?i)\b(?:q?names?|domains?|host(?:name)?s?|sites?|fqdn)\b")
_TOTAL_ROW = re.compile(r"""(?i)[\s"]*(?:grand |sub)?(?:totals?|sum)[\s,;|:"]+[0-9][^a-df-z]*""")
_LAYOUTS = {0: "a name alone", 1: "a name and a count", -1: "a number and a name"}


def read_name_list(path: Path) -> dict[str, float]:
    """Each name's weight, in queries. An order alone is read as Zipf's law."""
    names: list[str] = []
    numbers: list[int] = []
    problems: list[str] = []
    layout, first_line = 0, 0
    for line, text, fields in _rows(path):
        try:
            name, number, side = _entry(text, fields)
            if not names:
                layout, first_line = side, line
            elif side != layout:
                raise ValueError(f"{_LAYOUTS[side]}, but line {first_line} has {_LAYOUTS[layout]}")
        except ValueError as error:
            problems.append(f"{path}:{line}: {error}")
            if len(problems) == _MAX_PROBLEMS:
                problems.append(f"{path}: stopped after {_MAX_PROBLEMS} errors")
                break
            continue
        names.append(name)
        numbers.append(number)
    if problems or not names:
        raise SuggestError("\n".join(problems) or f"{path}: no names in this file")

    # Published top lists put a rank first, and `uniq -c` puts a count there.
    if layout == 0 or (layout == -1 and numbers == list(range(1, len(numbers) + 1))):
        return _by_rank(list(dict.fromkeys(names)))
    if layout == -1 and numbers[0] < numbers[-1] and numbers == sorted(numbers):
        raise SuggestError(
            f"{path}: the rising numbers before the names could be ranks or counts;"
            " remove ranks, or put each count after its name"
        )
    weights: dict[str, float] = {}
    for name, number in zip(names, numbers, strict=True):
        weights[name] = weights.get(name, 0) + number
    return weights


def _by_rank(names: list[str]) -> dict[str, float]:
    """A short list is read as the head of a full one, whose tail it shares out evenly.

    Otherwise the first of five names would have 44% of all queries, and so outscore the others
    however much better they fitted the typo.
    """
    tail = max(math.log(_FULL_LIST / len(names)), 0)
    return {name: len(names) / rank + tail for rank, name in enumerate(names, 1)}


def _rows(path: Path) -> Iterator[tuple[int, str, list[str]]]:
    text = read_text(path)
    if text.count("\n") > MAX_LINES:
        raise SuggestError(f"{path}: more than {MAX_LINES:,} lines; keep the most popular names")
    started = False
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _MAX_LINE:
            raise SuggestError(f"{path}:{number}: over {_MAX_LINE:,} characters; one name a line")
        line = line.partition("#")[0]
        if not (fields := _FIELD.findall(line)) or _TOTAL_ROW.fullmatch(line):
            continue
        if not started and _is_heading(line, fields):
            continue
        started = True
        yield number, line.strip(), fields


def _is_heading(line: str, fields: list[str]) -> bool:
    """A spreadsheet's row of column names, or its `sep=;` line."""
    return line.lower().startswith("sep=") or (
        "." not in line
        and not any(map(_NUMERIC.fullmatch, fields))
        and _NAME_HEADINGS.search(line.replace("_", " ")) is not None
    )


def _entry(line: str, fields: list[str]) -> tuple[str, int, int]:
    """The name, its number, and on which side of the name the number stands, if on either."""
    text, number, side = fields[0], "0", 0
    if len(fields) == 2:
        side = -1 if _COUNT.fullmatch(fields[0]) else 1
        text, number = fields[::side]
    if len(fields) > 2 or not _COUNT.fullmatch(number):
        raise ValueError(
            f"expected a name, or a name and a count in plain digits, not {line[:80]!r}"
        )
    try:
        if _NUMERIC.fullmatch(text):
            raise ValueError("it is a number or an address")
        return normalise(text), round(float(number)), side
    except ValueError as error:
        raise ValueError(f"{text[:80]!r} is not a host name: {error}") from error
