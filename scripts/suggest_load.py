"""Measures the forwarder beside dnsdist, in namespaces: `suggest_load.py NAMES`. Needs root.

The forwarder under test has the last core to itself. Unbound, which answers from local zones,
shares the first with dnsperf. Missing names are generated typos of NAMES.
"""

import re
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from os import sched_getaffinity, sysconf
from pathlib import Path
from typing import NamedTuple

from suggest_typos import generate

from hairpin.control.lab.network import Lab, exit_on_signals
from hairpin.suggest.seeds import read_seeds

ROUNDS = 3
SECONDS = "2"
PACE = "500"
SERVER, OPTED_IN, PLAIN = "192.0.2.1", "192.0.2.2", "192.0.2.3"
HAIRPIN_PORT, DNSDIST_PORT, UNBOUND_PORT = 53, 54, 5353
UNBOUND = f"""
server:
    interface: {SERVER}@{UNBOUND_PORT}
    access-control: 192.0.2.0/24 allow
    do-daemonize: no
    username: ""
    chroot: ""
    pidfile: ""
    module-config: "iterator"
    incoming-num-tcp: 200
    local-zone: "." static
    local-data: ". SOA a. b. 1 2 3 4 60"
    local-zone: "example." redirect
    local-data: "example. A 192.0.2.9"
"""
DNSDIST = f"""
setSecurityPollSuffix("")
setLocal("{SERVER}:{DNSDIST_PORT}")
setACL("192.0.2.0/24")
newServer("{SERVER}:{UNBOUND_PORT}"):setUp()
"""


class Case(NamedTuple):
    label: str
    port: int
    source: str
    queries: str
    transport: str = "udp"


CASES = (
    Case("dnsdist, names that exist", DNSDIST_PORT, PLAIN, "existing"),
    Case("dnsdist, missing names", DNSDIST_PORT, PLAIN, "missing"),
    Case("dnsdist, TCP", DNSDIST_PORT, PLAIN, "existing", "tcp"),
    Case("Hairpin, names that exist", HAIRPIN_PORT, PLAIN, "existing"),
    Case("Hairpin, names that exist, opted in", HAIRPIN_PORT, OPTED_IN, "existing"),
    Case("Hairpin, missing names", HAIRPIN_PORT, PLAIN, "missing"),
    Case("Hairpin, missing names, opted in", HAIRPIN_PORT, OPTED_IN, "missing"),
    Case("Hairpin, TCP", HAIRPIN_PORT, PLAIN, "existing", "tcp"),
)


def _on(core: int) -> tuple[str, ...]:
    return "taskset", "-c", str(core)


def _start(lab: Lab, core: int, port: int, *command: str | Path) -> int:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = lab.spawn(lab.server, *_on(core), *command, **quiet)
    while process.poll() is None:
        with lab.server.open_socket(kind=socket.SOCK_STREAM) as sock:
            if sock.connect_ex((SERVER, port)) == 0:
                return process.pid
        time.sleep(0.1)
    sys.exit(f"{command[0]} stopped with status {process.returncode}")


def _cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / sysconf("SC_CLK_TCK")


def _dnsperf(lab: Lab, folder: Path, case: Case, *options: str) -> str:
    return lab.client.run(
        *(*_on(min(sched_getaffinity(0))), "dnsperf", "-s", SERVER, "-p", str(case.port)),
        *("-a", case.source, "-m", case.transport, "-d", folder / case.queries, "-l", SECONDS),
        *options,
    )


def _report(case: Case, paced: str, flat_out: list[str], cpu: float) -> None:
    seconds = map(float, re.findall(r"(?m)^> (?:NOERROR|NXDOMAIN) .* ([0-9.]+)$", paced))
    cuts, runs = statistics.quantiles(seconds, n=100), "".join(flat_out)
    rates = sorted(map(int, re.findall(r"Queries per second: +([0-9]+)", runs)))
    lost = sum(map(int, re.findall(r"Queries lost: +([0-9]+)", paced + runs)))
    done = sum(map(int, re.findall(r"Queries completed: +([0-9]+)", runs)))
    codes = sorted(set(re.findall(r"([A-Z]+) [0-9]+ \(", runs)))
    print(
        f"{case.label}: {statistics.median(rates):,} a second ({rates[0]:,} to {rates[-1]:,});"
        f" {cpu / done * 1e6:.0f} us of CPU each;"
        f" at {PACE} a second, median {cuts[49] * 1000:.2f} ms, 99% {cuts[98] * 1000:.2f} ms;"
        f" {lost} lost; {' '.join(codes)}",
        flush=True,
    )


def main(path: str) -> None:
    first, *_, last = sorted(sched_getaffinity(0))
    pairs = generate(read_seeds([Path(path)], ()), 50_000, seed=4)
    typos = list(dict.fromkeys(typo for typo, _ in pairs))
    with exit_on_signals(), tempfile.TemporaryDirectory() as scratch, Lab() as lab:
        folder = Path(scratch)
        (folder / "missing").write_text("".join(f"{typo} A\n" for typo in typos))
        (folder / "existing").write_text("".join(f"www.n{n}.example A\n" for n in range(200_000)))
        (folder / "unbound.conf").write_text(UNBOUND)
        (folder / "dnsdist.conf").write_text(DNSDIST)
        lab.client.run("ip", "address", "add", f"{PLAIN}/24", "dev", lab.client.interface)
        _start(lab, first, UNBOUND_PORT, "unbound", "-c", folder / "unbound.conf")
        dnsdist = ("dnsdist", "--supervised", "-C", folder / "dnsdist.conf")
        pids = {DNSDIST_PORT: _start(lab, last, DNSDIST_PORT, *dnsdist)}
        pids[HAIRPIN_PORT] = _start(
            *(lab, last, HAIRPIN_PORT, Path(sys.executable).with_name("hairpin"), "suggest"),
            *("serve", "--upstream", f"{SERVER}:{UNBOUND_PORT}", "--listen", SERVER),
            *("--redirect", SERVER, "--clients", "192.0.2.0/24", "--opt-in", OPTED_IN),
            *("--names", path, "--state-dir", folder),
        )
        flat_out: dict[Case, list[str]] = {case: [] for case in CASES}
        cpu = dict.fromkeys(CASES, 0.0)
        for case in CASES * ROUNDS:
            before = _cpu_seconds(pids[case.port])
            flat_out[case].append(_dnsperf(lab, folder, case, "-q", "100"))
            time.sleep(0.5)  # ranking goes on after the last answer
            cpu[case] += _cpu_seconds(pids[case.port]) - before
        for case in CASES:
            _report(case, _dnsperf(lab, folder, case, "-Q", PACE, "-v"), flat_out[case], cpu[case])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
