"""Build the BPF objects, the native libraries and their bindings: `build_native.py [PACKAGE]...`.

Every `PACKAGE/**/*.bpf.c` becomes a `.bpf.o` beside it, and `PACKAGE/**/native/*.c` become
`PACKAGE/_native.so`. `PACKAGE/**/native/*_api.h` and `PACKAGE/abi.h` become `PACKAGE/_c.py`.
The compiler is the one inside the `ziglang` package. What has not changed is not built again.
"""

import hashlib
import importlib.util
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent))  # setup.py runs this file by its path

from bindings import Bindings
from c_declarations import QUICK, Declarations, Unsupported, probe
from pycparser.c_parser import ParseError

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "build/native"
PACKAGES = ("compiler", "bpf", "control", "fpga_model", "monitor", "suggest")
BENEATH = {"bpf": ("compiler",), "control": ("compiler", "bpf")}
WARNINGS = ("-Wall", "-Wextra", "-Werror")
HOST = ("-target", f"{platform.machine()}-linux-gnu.2.28", "-fPIC")


def _include_folders() -> list[Path]:
    return [*sorted(ROOT.glob("compiler/**/native")), ROOT / "bpf", ROOT / "bpf/native"]


def include_flags() -> list[str]:
    return [f"-I{folder}" for folder in _include_folders()]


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


def _with_includes(sources: Sequence[Path]) -> list[Path]:
    found, folders = list(sources), _include_folders()
    for file in found:
        if file.suffix != ".o":
            for name in re.findall(r'#\s*include "(.*)"', file.read_text()):
                places = ((folder / name).resolve() for folder in (file.parent, *folders))
                found += [place for place in places if place.exists() and place not in found]
    return found


def _work_file(file: Path, suffix: str) -> Path:
    return WORK / (
        "-".join(file.relative_to(WORK if WORK in file.parents else ROOT).parts) + suffix
    )


def _compile(flags: Sequence[str], sources: Sequence[Path], target: Path) -> Path:
    arguments = ["-O2", "-fno-sanitize=undefined", "-fno-strict-aliasing"]
    arguments += [f"-ffile-prefix-map={ROOT}/=", *WARNINGS, *flags, *include_flags()]
    arguments += map(str, sources)
    inputs = [repr(arguments).encode(), *map(Path.read_bytes, _with_includes(sources))]

    def digest() -> str:
        return hashlib.sha256(b"\0".join([*inputs, target.read_bytes()])).hexdigest()

    stamp = _work_file(target, ".stamp")
    if target.exists() and stamp.exists() and stamp.read_text() == digest():
        return target
    # Renaming leaves a running process with the library that it mapped.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".build") as scratch:
        fresh = Path(scratch) / target.name
        command = [sys.executable, "-m", "ziglang", "cc", *arguments, "-o", str(fresh)]
        if subprocess.run(command, check=False).returncode:
            sys.exit(f"could not build {target.relative_to(ROOT)}")
        fresh.replace(target)
    stamp.write_text(digest())
    return target


def _object(source: Path) -> Path:
    declared = any(source.parent.glob("*_api.h"))
    flags = [*HOST, "-g0", "-c", *["-Wmissing-prototypes"] * declared]
    return _compile(flags, [source], _work_file(source, ".o"))


def _bind(package: str) -> tuple[str, Path]:
    """The text of the package's `_c.py`, and a C file that checks it."""
    bindings = Bindings(ROOT)
    for each in (*BENEATH.get(package, ("compiler",) * (package != "compiler")), package):
        headers = sorted([*ROOT.glob(f"{each}/**/native/*_api.h"), *ROOT.glob(f"{each}/abi.h")])
        source = WORK / f"{each}-probe.c"
        source.write_text(probe(headers))
        output = _compile([*HOST, "-E", f"-DQUICK={QUICK}"], [source], source.with_suffix(".i"))
        try:
            python, checks = bindings.generate(each, Declarations(output.read_text(), headers))
        except (ParseError, Unsupported) as error:
            sys.exit(f"could not make bindings for {each}: {error}")
    source = WORK / f"{package}-checks.c"
    source.write_text("".join(f'#include "{header}"\n' for header in headers) + checks)
    return python, source


def build(packages: Sequence[str] = PACKAGES) -> list[Path]:
    """Returns the files built."""
    if (sys.platform, sys.byteorder) != ("linux", "little"):
        sys.exit("Hairpin runs only on Linux, on a little-endian processor")
    if unknown := set(packages) - set(PACKAGES):
        sys.exit(f"no package named {min(unknown)}; choose from {', '.join(PACKAGES)}")
    WORK.mkdir(parents=True, exist_ok=True)
    built: list[Path] = []
    with ThreadPoolExecutor(2) as pool:
        for package in packages:
            folder = ROOT / package
            programs = [
                pool.submit(_compile, _bpf_flags(), [source], source.with_suffix(".o"))
                for source in sorted(folder.rglob("*.bpf.c"))
            ]
            if sources := sorted(folder.glob("**/native/*.c")):
                python, checks = _bind(package)
                objects = list(pool.map(_object, [*sources, checks]))
                linking = [*HOST, "-shared", "-s", "-Wl,-z,defs"]
                built += [_compile(linking, objects, folder / "_native.so"), folder / "_c.py"]
                built[-1].write_text(python)
            built += [program.result() for program in programs]
    return built


if __name__ == "__main__":
    build(sys.argv[1:] or PACKAGES)
