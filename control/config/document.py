"""A TOML document whose thousands of [[zone]] tables differ in little but their names.

tomllib takes longer over a table than reading a small zone does. So tables that are the same but
for `origin` and `file` are parsed once. Only tomllib ever judges a document: where anything is
out of the ordinary, it gets the whole text.
"""

import re
import tomllib
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

_CONTROL = r"\x00-\x08\x0a-\x1f\x7f"
_REST_OF_LINE = rf"[ \t]*(?:#[^{_CONTROL}]*)?\n"
_HEADING = re.compile(rf"\n[ \t]*\[\[zone\]\](?={_REST_OF_LINE})")
_COMMENT = re.compile(rf"^[ \t]*#[^{_CONTROL}]*\n|\A{_REST_OF_LINE}", re.MULTILINE)
_OWN = re.compile(
    rf"""^[ \t]*(origin|file)[ \t]*=[ \t]*("[^"\\{_CONTROL}]*"|'[^'{_CONTROL}]*'){_REST_OF_LINE}""",
    re.MULTILINE,
)
_OTHER_HEADING = re.compile(r"^[ \t]*\[", re.MULTILINE)


Likeness: TypeAlias = tuple[int, str | None, str | None]  # a table's index; other origin and file


class Document(NamedTuple):
    top: dict[str, Any]  # its `zone` has just the distinct tables
    zones: list[Likeness] | None  # None: it has them all


def parse(text: str) -> Document:
    """Raises what tomllib does."""
    if '"""' not in text and "'''" not in text:  # within these, a line means nothing
        skeleton, zones, count = _folded(text)
        with suppress(ValueError, RecursionError):
            top = tomllib.loads(skeleton)
            if isinstance(top.get("zone"), list) and len(top["zone"]) == count:
                return Document(top, zones)
    return Document(tomllib.loads(text), None)


def _folded(text: str) -> tuple[str, list[Likeness], int]:
    head, *bodies = _HEADING.split(f"\n{text}\n")
    kept: list[str] = []
    known: dict[tuple[str, ...], int] = {}
    zones: list[Likeness] = []
    for body in bodies:
        if "[" in body and _OTHER_HEADING.search(body):
            zones.append((len(kept), None, None))
            kept.append(body)
            continue
        body = _COMMENT.sub("", body + "\n") if "#" in body else body + "\n"
        parts = _OWN.split(body)  # other lines, a key, its value, other lines, and so on
        own = dict(zip(parts[1::3], parts[2::3], strict=True))
        del parts[2::3]
        index = known.setdefault(tuple(parts), len(kept))
        if index == len(kept):
            kept.append("\n" + body)
        origin, file = own.get("origin"), own.get("file")
        zones.append((index, origin and origin[1:-1], file and file[1:-1]))
    return "\n[[zone]]".join([head, *kept]), zones, len(kept)
