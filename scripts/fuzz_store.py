"""Build and patch stores from random zones, with the C under the sanitizers.

Each seed is a sequence of edits to nested zones. After each edit the patched store, a fresh one and
the resolver must agree: see tests/support/evolving.py.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from build_native import ROOT, WARNINGS, include_flags

_RUN = """
import sys
from hairpin.compiler import _c
from support.evolving import evolve
assert _c.__file__.startswith(sys.argv[1]), "the sanitized library is not the one in use"
answered, asked = map(sum, zip(*map(evolve, range(*map(int, sys.argv[2:])))))
print(f"{asked:,} questions agree, {answered:,} of them answered from the store")
"""


def sanitized_copy(package: str, folder: Path) -> None:
    (copy := folder / "hairpin" / package).mkdir(parents=True)
    for each in (ROOT / package).iterdir():
        if each.name not in ("_native.so", "__pycache__"):
            (copy / each.name).symlink_to(each)
    flags = ["-O1", "-g", "-shared", "-fPIC", "-fno-strict-aliasing", *WARNINGS, *include_flags()]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-Wno-clobbered"]
    sources = (ROOT / package).glob("**/native/*.c")
    subprocess.run(["gcc", *flags, *sources, "-o", copy / "_native.so"], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--seeds", type=int, default=1000)
    options = parser.parse_args()
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    with tempfile.TemporaryDirectory() as folder:
        sanitized_copy("compiler", Path(folder))
        environment = os.environ | {
            "PYTHONPATH": f"{folder}:{ROOT / 'tests'}",
            "LD_PRELOAD": runtime,
            "PYTHONMALLOC": "malloc",  # so that a read past a table's bytes is seen
            "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",
        }
        seeds = map(str, (options.seed, options.seed + options.seeds))
        sys.exit(subprocess.call([sys.executable, "-c", _RUN, folder, *seeds], env=environment))


if __name__ == "__main__":
    main()
