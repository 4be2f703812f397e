"""Measure one core of this machine for `hairpin capacity --measured`, and check the model on it.

One worker of the userspace tier serves on loopback from one core, and capacity_load.c sends from
another. Needs two cores, a C compiler and about a minute.
"""

import argparse
import json
import math
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hairpin.monitor.measured import Check, Measurement, Round, quantile
from hairpin.monitor.queueing import Model

ZONE = "@ 60 SOA ns hostmaster 1 60 60 60 60\n@ 60 NS ns\nns 60 A 192.0.2.1\nwww 60 A 192.0.2.2\n"
FITTED_LOAD, FITTED_SECONDS = 0.4, 0.7
CHECKED_LOADS, CHECKED_SECONDS = (0.1, 0.2, 0.3, 0.5, 0.6, 0.7, 0.9), 0.3
FLOOD_RATE, FLOOD_SECONDS = 5e6, 0.2
SAMPLE = 16  # as in capacity_load.c
BINS_PER_DOUBLING = 8

Offer = Callable[[float, float], list[float]]  # rate and seconds, to latencies; infinite if lost


@contextmanager
def server(folder: Path, pinned: list[str]) -> Iterator[tuple[int, int]]:
    """Its port and process ID."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (folder / "zone").write_text(ZONE)
    (folder / "config.toml").write_text("[server]\nworkers = 1\n")
    state = ["--state-dir", str(folder / "state")]
    command = [*pinned, "hairpin", "serve", f"example.org={folder / 'zone'}"]
    command += ["--listen", f"127.0.0.1:{port}", "--config", str(folder / "config.toml"), *state]
    with subprocess.Popen(command) as process:
        try:
            while subprocess.run(["hairpin", "status", *state], capture_output=True).returncode:
                if process.poll() is not None:
                    sys.exit("the server did not start")
                time.sleep(0.2)
            yield port, process.pid
        finally:
            process.terminate()


def cpu_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def flood(offer: Offer, pid: int) -> float:
    """Answers for each second of the server's CPU time."""
    before = cpu_seconds(pid)
    answered = sum(map(math.isfinite, offer(FLOOD_RATE, FLOOD_SECONDS))) * SAMPLE
    return round(answered / (cpu_seconds(pid) - before))


def fitted_round(offer: Offer, service_rate: float) -> Round:
    rate = round(service_rate * FITTED_LOAD)
    latencies = offer(rate, FITTED_SECONDS)
    answered = [seconds * 1e6 for seconds in latencies if seconds < math.inf]
    bins = Counter(round(math.log2(max(time, 1)) * BINS_PER_DOUBLING) for time in answered)
    times = [(round(2 ** (index / BINS_PER_DOUBLING), 1), bins[index]) for index in sorted(bins)]
    return Round(service_rate, rate, times, len(latencies) - len(answered))


def check(rate: float, latencies: list[float]) -> Check:
    times = (quantile(((each, 1) for each in latencies), share) for share in (0.5, 0.99))
    return Check(rate, *(seconds if seconds < math.inf else None for seconds in times))


def measure(offer: Offer, pid: int, count: int) -> Measurement:
    """Every round visits every load, so that all of them meet the machine in the same moods."""
    usual = statistics.median(flood(offer, pid) for _ in range(9))
    checked: dict[float, list[float]] = {round(load * usual, -3): [] for load in CHECKED_LOADS}
    rounds = []
    for _ in range(count):
        rounds.append(fitted_round(offer, flood(offer, pid)))
        for rate, latencies in checked.items():
            latencies += offer(rate, CHECKED_SECONDS)
    return Measurement(rounds, [check(*pair) for pair in checked.items()])


def table(measurement: Measurement) -> Iterator[str]:
    def shown(seconds: float | None) -> str:
        return "lost" if seconds is None or seconds == math.inf else f"{seconds * 1e6:,.0f}"

    yield "| Load | Queries/s | Median, us | 99th percentile, us | Best case, us | Within 2x |"
    yield "|---:|---:|---:|---:|---:|---|"
    for each in measurement.checks:
        times, best = measurement.at(each.rate), Model(each.rate, measurement.service_rate, 1)
        cells = [
            f"{best.utilization:.0%}",
            f"{each.rate:,.0f}",
            f"{shown(quantile(times, 0.5))} / {shown(each.median_seconds)}",
            f"{shown(quantile(times, 0.99))} / {shown(each.p99_seconds)}",
            shown(best.seconds_for(0.99)) if best.utilization < 1 else "lost",
            "yes" if measurement.confirms(each) else "no",
        ]
        yield f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="save the measurement")
    parser.add_argument("--rounds", type=int, default=20, choices=range(1, 201), metavar="N")
    parser.add_argument(
        "--realtime", action="store_true", help="keep other processes off both cores; needs root"
    )
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("this needs two cores")
    priority = ["chrt", "--fifo", "1"] if arguments.realtime else []
    serving, sending = ([*priority, "taskset", "-c", str(cores[end])] for end in (0, -1))
    with tempfile.TemporaryDirectory() as name, server(Path(name), serving) as (port, pid):
        generator = Path(name, "load")
        source = Path(__file__).with_name("capacity_load.c")
        flags = ["-O2", "-Wall", "-Wextra", "-Werror"]
        subprocess.run(["cc", *flags, "-o", generator, source, "-lm"], check=True)

        def offer(rate: float, seconds: float) -> list[float]:
            # The kernel stops real-time tasks that leave the others less than 5% of a second.
            time.sleep(seconds / 10)
            command = [*sending, *map(str, (generator, port, rate, seconds))]
            *nanoseconds, sampled = map(int, subprocess.check_output(command).split())
            return [each / 1e9 for each in nanoseconds] + [math.inf] * (sampled - len(nanoseconds))

        measurement = measure(offer, pid, arguments.rounds)
    rates = sorted(each.service_rate for each in measurement.rounds)
    print(f"Service rate: {measurement.service_rate:,.0f}, from {rates[0]:,} to {rates[-1]:,}")
    print("Each pair is predicted / measured.\n", *table(measurement), sep="\n")
    if arguments.output:
        arguments.output.write_text(json.dumps(measurement.to_json(), separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
