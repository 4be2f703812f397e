"""Time and memory from zone text to a Zone, each in a fresh process: `zone_bench.py [ZONE]...`."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HEAD = "$TTL 300\n@ SOA ns admin 1 7200 900 1209600 300\n@ NS ns\nns A 192.0.2.1\n"


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def measure(path: Path) -> None:
    from hairpin.compiler.text.zonefile import read_zone

    files = sorted(map(str, path.glob("*.zone"))) if path.is_dir() else [str(path)]
    before, start = _megabytes("VmRSS"), time.process_time()
    zones = [read_zone(file).zone for file in files]
    seconds = time.process_time() - start
    peak, kept = _megabytes("VmHWM") - before, _megabytes("VmRSS") - before
    names = sum(zone.names.rows for zone in zones)
    print(f"{path.name}: {names:,} names, {seconds:.2f} s, peak {peak:.0f} MB, kept {kept:.0f} MB")


def write_hosts(path: Path, count: int) -> Path:
    with path.open("w") as file:
        file.write(HEAD)
        for step in range(count):
            host = step * 7_368_787 % count  # a prime, to scatter the order
            file.write(f"host{host} A 10.{host >> 16}.{host >> 8 & 255}.{host & 255}\n")
    return path


def main() -> None:
    from hairpin.control.lab.bench import shapes

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        paths = [write_hosts(folder / f"{n}m.example.zone", n * 10**6) for n in (1, 10)]
        for shape in (shapes.REGISTRY, shapes.HOSTING, shapes.ORGANISATION):
            shape.zones(folder, shape.size)
        paths += sorted(path for path in folder.iterdir() if path.is_dir())
        for path in (*paths, *sys.argv[1:]):
            subprocess.run([sys.executable, __file__, "--measure", str(path)], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(Path(sys.argv[2]))
    else:
        main()
