"""Run the chosen measurements and gather one result, ready for JSON."""

import os
import platform
import re
import tempfile
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from hairpin.control.client import ServerError
from hairpin.control.lab.network import LabError

from . import disturbing, dnsperf, following, loading, passing, scenes, startup, throughput, update
from .options import Options
from .peers import PEERS
from .report import FORMAT, Result, Row
from .workloads import HEADLINE, VARIANTS, WORKLOADS
from .zones import Unavailable

# Titles are filled in from the options.
_Measurements = dict[str, tuple[str, Callable[[Path, Options], list[Row]]]]
_LOADING: _Measurements = {
    "load": ("Starting from text", loading.real_shapes),
    "costly": ("Starting with costly zones", loading.costly_shapes),
    "tenfold": ("Starting at ten times the size", loading.tenfold),
    "huge": ("Starting with a large registry", loading.huge),
}
_CHANGING: _Measurements = {
    "ixfr": ("Adding one delegation", following.one_change),
    "resign": ("Replacing every signature", partial(following.timed, scenes.resigning)),
    "secondaries": ("Many secondary zones", following.secondaries),
    "axfr": ("Transfers out after a change", partial(following.timed, scenes.transferring_out)),
    "disturb": ("Updates to another zone, and SIGTERM, during long work", disturbing.measure),
}
MEASUREMENTS: _Measurements = {
    **_LOADING,
    **_CHANGING,
    "passing": ("Cost to traffic that is not DNS", passing.measure),
    "latency": ("Latency at 1,000 queries a second", dnsperf.latency),
    "sockets": ("Hits from dnsperf, over UDP and TCP", dnsperf.sockets),
    "startup": ("Starting with {0.records:,} records", startup.large_zone),
    "growth": ("Starting with larger zones", startup.growth),
    "zones": ("Starting with {0.small_zones:,} small zones", startup.small_zones),
    "update": ("Adding one record to {0.records:,}", update.measure),
}
SUITES: dict[str, tuple[str, ...]] = {
    "headline": tuple(HEADLINE),
    "variants": tuple(VARIANTS),
    "loading": tuple(_LOADING),
    "changing": tuple(_CHANGING),
    **{name: (name,) for name in MEASUREMENTS},
    "all": (*WORKLOADS, *MEASUREMENTS),
}


def _machine() -> dict[str, object]:
    model = re.search(r"(?m)^model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": os.cpu_count(),
        "kernel": platform.release(),
    }


def _versions() -> dict[str, str]:
    try:
        own = version("hairpin-dns")
    except PackageNotFoundError:
        own = "from source"
    peers = {name: found for name, peer in PEERS.items() if (found := peer.version())}
    return {"hairpin": own, **peers}


def _run_one(name: str, folder: Path, options: Options) -> Row:
    if name in WORKLOADS:
        workload = WORKLOADS[name](folder, options)
        return {"title": workload.title, "results": throughput.measure(workload, options)}
    title, measure = MEASUREMENTS[name]
    return {"title": title.format(options), "results": measure(folder, options)}


def run(names: Sequence[str], options: Options) -> Result:
    """`names` are workloads and measurements. One that cannot run is noted, and the rest go on."""
    result: Result = {
        "format": FORMAT,
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "machine": _machine(),
        "versions": _versions(),
        "options": {
            "runs": options.runs,
            "duration": options.duration,
            "cpu": options.cpu,
            "scale": options.factor,
        },
        "workloads": [],
        "measurements": [],
        "skipped": [],
    }
    for name in names:
        options.say(name)
        start = time.monotonic()
        try:
            with tempfile.TemporaryDirectory(prefix="hairpin-") as folder:
                entry = {"name": name, **_run_one(name, Path(folder), options)}
        except (LabError, ServerError, OSError) as error:
            failed = not isinstance(error, Unavailable)
            result["skipped"].append({"name": name, "reason": str(error), "failed": failed})
            continue
        entry["seconds"] = round(time.monotonic() - start, 1)
        result["workloads" if name in WORKLOADS else "measurements"].append(entry)
    return result


def succeeded(result: Result) -> bool:
    """A peer's trouble is reported, but it is not Hairpin's failure."""
    entries = (*result["workloads"], *result["measurements"])
    rows = [row for entry in entries for row in entry["results"]]
    return (
        bool(rows)
        and not any(row["problems"] for row in rows if row["server"] not in PEERS)
        and not any(entry["failed"] for entry in result["skipped"])
    )
