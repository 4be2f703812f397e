"""Build the BPF objects and the native libraries in place: `build_native.py [PACKAGE]...`.

Every `PACKAGE/**/*.bpf.c` becomes a `.bpf.o` beside it, and `PACKAGE/**/native/*.c` become
`PACKAGE/_native.so`. The compiler is the one inside the `ziglang` package.
"""

import ctypes
import enum
import importlib.util
import platform
import re
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("compiler", "bpf", "control", "fpga_model", "monitor", "suggest")
DECLARATIONS = {"layout.h": "compiler/store/layout.py", "abi.h": "bpf/abi.py"}
WARNINGS = ("-Wall", "-Wextra", "-Werror")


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


def write_headers(folder: Path) -> None:
    """Write the C form of the Python declarations."""
    for header, source in DECLARATIONS.items():
        lines = [f"/* Generated from {source}. */", "#pragma once", '#include "types.h"']
        for name, value in runpy.run_path(str(ROOT / source)).items():
            lines += _declare(name, value)
        (folder / header).write_text("\n".join(lines) + "\n")


def include_flags(headers: Path) -> list[str]:
    rooms = ("compiler/zone/native", "compiler/store/native", "bpf")
    return [f"-I{folder}" for folder in (headers, *(ROOT / room for room in rooms))]


def _bpf_flags() -> list[str]:
    spec = importlib.util.find_spec("ziglang")
    if spec is None or spec.origin is None:
        sys.exit("building needs the ziglang package named in pyproject.toml")
    include = Path(spec.origin).parent / "lib/libc/include"
    architecture = {"x86_64": "x86"}.get(platform.machine(), platform.machine())
    return [
        *("-target", "bpfel-freestanding", "-mcpu=v3", "-g", "-c"),
        *("-isystem", str(include / "any-linux-any")),
        *("-isystem", str(include / f"{architecture}-linux-any")),
    ]


def _compile(flags: Sequence[str], sources: Sequence[Path], target: Path, headers: Path) -> Path:
    # Renaming leaves a running process with the library that it mapped.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".build") as scratch:
        fresh = Path(scratch) / target.name
        command = [sys.executable, "-m", "ziglang", "cc", "-O2", "-fno-sanitize=undefined"]
        command += ["-fno-strict-aliasing", f"-ffile-prefix-map={ROOT}/=", *WARNINGS, *flags]
        command += [*include_flags(headers), *map(str, sources), "-o", str(fresh)]
        if subprocess.run(command, check=False).returncode:
            sys.exit(f"could not build {target.relative_to(ROOT)}")
        return fresh.replace(target)


def build(packages: Sequence[str] = PACKAGES) -> list[Path]:
    """Returns the files built."""
    if (sys.platform, sys.byteorder) != ("linux", "little"):
        sys.exit("Hairpin runs only on Linux, on a little-endian processor")
    if unknown := set(packages) - set(PACKAGES):
        sys.exit(f"no package named {min(unknown)}; choose from {', '.join(PACKAGES)}")
    library = ["-target", f"{platform.machine()}-linux-gnu.2.28", "-shared", "-fPIC", "-s"]
    jobs: list[tuple[list[str], list[Path], Path]] = []
    for package in packages:
        for source in sorted((ROOT / package).rglob("*.bpf.c")):
            jobs.append((_bpf_flags(), [source], source.with_suffix(".o")))
        if sources := sorted((ROOT / package).glob("**/native/*.c")):
            jobs.append((library, sources, ROOT / package / "_native.so"))
    with tempfile.TemporaryDirectory() as headers, ThreadPoolExecutor(2) as pool:
        write_headers(Path(headers))
        running = [pool.submit(_compile, *job, Path(headers)) for job in jobs]
        return [each.result() for each in running]


if __name__ == "__main__":
    build(sys.argv[1:] or PACKAGES)
