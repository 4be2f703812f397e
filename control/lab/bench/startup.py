"""Time from start to first answer, and memory. Each server runs alone, on any core."""

import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from hairpin.compiler.store import image_file
from hairpin.compiler.store.image import Image
from hairpin.control.lab.network import LabError

from . import zones
from .memory import memory_of, verified_instructions
from .options import Options
from .peers import PEERS
from .report import Row
from .servers import HAIRPIN, Server, installed
from .zones import ZoneSource

_GROWTH = (1, 3, 10)
_CHECKED_ZONES = 10_000


def _start_once(
    name: str, sources: Sequence[ZoneSource], image: Path | None, options: Options
) -> Row:
    with Server(name, sources, image=image) as server:
        server.patience = options.patience or server.patience
        row: Row = {"seconds": round(server.wait_for_answers(), 3)}
        if server.variant:
            row["kernel_seconds"] = round(server.wait_for_kernel(), 3)
        # Servers free what loading needed just after they begin to answer.
        time.sleep(min(options.duration * 7, 1.0))
        processes = server.processes()
        memory = memory_of(processes)
        row |= {"bytes": memory.total, "kernel_bytes": memory.kernel}
        if server.variant:
            row["verified_instructions"] = verified_instructions(processes)
        server.patience = 5
        server.wait_for_answers(_CHECKED_ZONES)
        return row


def start(
    name: str, sources: Sequence[ZoneSource], options: Options, runs: int, image: Path | None = None
) -> Row:
    """The run with the median time."""
    label = f"{name}-image" if image else name
    options.say(f"  starting {label}")
    try:
        rows = [_start_once(name, sources, image, options) for _ in range(runs)]
    except LabError as error:
        return {"server": label, "problems": [str(error)]}
    times = [row["seconds"] for row in rows]
    middle = min(rows, key=lambda row: abs(row["seconds"] - median(times)))
    return {"server": label, **middle, "runs": times, "problems": []}


def _compile(zone: ZoneSource, image: Path) -> None:
    command = [*HAIRPIN, "compile", f"{zone.origin}={zone.path}", "-o", str(image)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise LabError(f"hairpin compile failed: {done.stderr.strip()}")


def large_zone(folder: Path, options: Options) -> list[Row]:
    zone = zones.write_hosts(folder / "hosts.zone", options.records)
    runs, rows = min(options.runs, 3), []
    for name in installed(options.among(("hairpin", *PEERS))):
        rows.append(start(name, [zone], options, runs))
        if name == "hairpin":
            _compile(zone, image := folder / "hosts.image")
            rows.append(start(name, [zone], options, runs, image))
            shadow = Image(image_file.read(image)).index_size
            for row in rows[-2:]:
                row["shadow_bytes"] = shadow
    return rows


def growth(folder: Path, options: Options) -> list[Row]:
    """Hairpin alone, unless peers are asked for: each needs minutes and gigabytes."""
    rows = []
    for count in (options.records * factor for factor in _GROWTH):
        zone = zones.write_hosts(folder / "hosts.zone", count)
        for name in installed(options.among(("hairpin", *(PEERS if options.servers else ())))):
            rows.append({**start(name, [zone], options, 1), "records": count})
    return rows


def small_zones(folder: Path, options: Options) -> list[Row]:
    sources = zones.write_small_zones(folder, options.small_zones)
    names = installed(options.among(("hairpin", *PEERS)))
    return [start(name, sources, options, 1) for name in names]
