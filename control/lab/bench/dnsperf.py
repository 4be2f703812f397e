"""The measurements that an ordinary socket client makes: latency, TCP, and a UDP cross-check."""

import os
import re
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median, quantiles

from hairpin.control.lab.network import LabError, find_program

from . import zones
from .options import Options
from .peers import PEERS
from .report import Row
from .servers import Server, installed, start_all

_LIGHT_LOAD = 1000  # queries a second
_LONGER = 4  # dnsperf needs longer runs than the closed loop does


@contextmanager
def _serving(folder: Path, options: Options) -> Iterator[tuple[list[Server], list[Row]]]:
    """The servers that started, and a row for each that did not."""
    if not find_program("dnsperf"):
        raise zones.Unavailable("it needs dnsperf")
    count = options.small_records
    zone = zones.write_hosts(folder / "hosts.zone", count)
    (folder / "queries").write_text(
        "".join(f"{zones.label(number)}.{zone.origin} A\n" for number in range(count))
    )
    names = installed(options.among(("hairpin", "hairpin-userspace", *PEERS)))
    with ExitStack() as stack:
        ready, failed = start_all(stack, names, [zone])
        for server in ready:
            server.pin(options.cpu)
        yield ready, failed


def _dnsperf(server: Server, folder: Path, cpus: set[int], seconds: float, *extra: str) -> str:
    lab = server.lab
    command = [find_program("dnsperf") or "dnsperf", "-s", str(lab.server.ipv4), "-e", "-t", "1"]
    command += ["-d", str(folder / "queries"), "-l", f"{seconds:.3f}", *extra]
    # A file, because a reader at the end of a pipe would wake for every line.
    with (folder / "output").open("w+") as output:
        own = os.sched_getaffinity(0)
        os.sched_setaffinity(0, cpus)
        try:
            process = lab.spawn(lab.client, *command, stdout=output, stderr=subprocess.STDOUT)
        finally:
            os.sched_setaffinity(0, own)
        status = process.wait()
        output.seek(0)
        text = output.read()
    if status:
        raise LabError(f"dnsperf failed: {text.strip()[-200:]}")
    return text


def latencies(output: str) -> list[float]:
    """Microseconds for each NOERROR reply in `dnsperf -v` output."""
    return [float(found) * 1e6 for found in re.findall(r"(?m)^> NOERROR .* ([\d.]+)$", output)]


def right_rate(output: str) -> float:
    """NOERROR replies a second."""
    replies = re.search(r"Response codes:.*NOERROR (\d+)", output)
    seconds = re.search(r"Run time \(s\):\s+([\d.]+)", output)
    return int(replies[1]) / float(seconds[1]) if replies and seconds else 0.0


def _percentiles(server: Server, times: Sequence[float], before: dict[str, int]) -> Row:
    if len(times) < 2:
        return {"server": server.name, "problems": ["it gave no answers"]}
    cuts = quantiles(times, n=100, method="inclusive")
    row: Row = {"server": server.name, "replies": len(times), "problems": []}
    row |= {f"p{rank}_microseconds": round(cuts[rank - 1], 1) for rank in (50, 90, 99)}
    if server.variant:
        row["answered"] = {tier: n - before[tier] for tier, n in server.answered().items()}
    return row


def latency(folder: Path, options: Options) -> list[Row]:
    """The client shares the server's core, or the figure would be the other core's wake-up."""
    with _serving(folder, options) as (servers, failed):
        before = [server.answered() for server in servers]
        times: list[list[float]] = [[] for _ in servers]
        seconds, pace = options.duration * _LONGER, ("-v", "-Q", str(_LIGHT_LOAD))
        for _ in range(options.runs):
            for server, found in zip(servers, times, strict=True):
                found += latencies(_dnsperf(server, folder, {options.cpu}, seconds, *pace))
        return [*map(_percentiles, servers, times, before), *failed]


def sockets(folder: Path, options: Options) -> list[Row]:
    """The client has the other cores, and keeps 100 queries in flight over four sockets."""
    cpus = os.sched_getaffinity(0) - {options.cpu} or {options.cpu}
    seconds = options.duration * _LONGER
    with _serving(folder, options) as (servers, failed):
        rows: list[Row] = [{"server": server.name, "problems": []} for server in servers]
        for transport in ("udp", "tcp"):
            rates: list[list[float]] = [[] for _ in servers]
            for _ in range(min(options.runs, 3)):
                for server, found in zip(servers, rates, strict=True):
                    output = _dnsperf(server, folder, cpus, seconds, "-m", transport, "-c", "4")
                    found.append(right_rate(output))
            for row, found in zip(rows, rates, strict=True):
                row[f"{transport}_rate"] = round(median(found))
                if not all(found):
                    row["problems"].append(f"it gave no answers over {transport.upper()}")
        return rows + failed
