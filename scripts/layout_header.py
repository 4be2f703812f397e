"""The C form of compiler/store/layout.py."""

import ctypes
import enum
import re
import runpy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any


def _snake(name: str) -> str:
    return re.sub(r"(?<!^)(?=[A-Z])", "_", name).lower()


def _member(name: str, kind: Any) -> str:
    if issubclass(kind, ctypes.Array):
        return _member(f"{name}[{kind._length_}]", kind._type_)
    if issubclass(kind, ctypes.Structure):
        return f"struct hp_{_snake(kind.__name__)} {name}"
    return f"u{ctypes.sizeof(kind) * 8} {name}"


def _declare(name: str, value: Any) -> Iterator[str]:
    if type(value) is int and name.isupper():
        yield f"#define HP_{name} {value}"
    elif isinstance(value, enum.EnumMeta):
        members: Mapping[str, enum.IntEnum] = value.__members__
        for member, number in members.items():
            yield f"#define HP_{_snake(name).upper()}_{member} {int(number)}"
    elif hasattr(value, "_fields_"):
        struct = f"struct hp_{_snake(name)}"
        yield f"{struct} {{"
        yield from (f"\t{_member(*field)};" for field in value._fields_)
        yield "};"
        yield f'_Static_assert(sizeof({struct}) == {ctypes.sizeof(value)}, "size");'
        for field, _ in value._fields_:
            offset = getattr(value, field).offset
            yield f'_Static_assert(__builtin_offsetof({struct}, {field}) == {offset}, "offset");'


def write_layout(source: Path, folder: Path) -> None:
    if source.exists():
        lines = ["#pragma once", '#include "types.h"']
        for name, value in runpy.run_path(str(source)).items():
            lines += _declare(name, value)
        (folder / "layout.h").write_text("\n".join(lines) + "\n")
