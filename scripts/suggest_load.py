"""Measures the forwarder with dnsperf, in namespaces: `suggest_load.py NAMES`. Needs root.

Every query is a different generated typo, which Unbound denies from a local zone. So each query
from the opted-in client is redirected and ranked: the most work that the engine can be given.
"""

import re
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from suggest_typos import generate

from hairpin.control.lab.network import Lab, exit_on_signals
from hairpin.suggest.seeds import read_seeds

SECONDS = "5"
PACE = "500"
PLAIN = "192.0.2.3"
UNBOUND = """
server:
    interface: 192.0.2.1@5353
    access-control: 192.0.2.0/24 allow
    do-daemonize: no
    username: ""
    chroot: ""
    pidfile: ""
    module-config: "iterator"
    local-zone: "." static
    local-data: ". SOA a. b. 1 2 3 4 60"
"""


def _start(lab: Lab, port: int, *command: str | Path) -> None:
    process = lab.spawn(lab.server, *command, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with lab.server.open_socket(kind=socket.SOCK_STREAM) as sock:
            if sock.connect_ex((str(lab.server.ipv4), port)) == 0:
                return
        time.sleep(0.1)
    sys.exit(f"{command[0]} stopped with status {process.returncode}")


def _measure(lab: Lab, queries: Path, source: str, port: str) -> str:
    dnsperf = ("dnsperf", "-s", str(lab.server.ipv4), "-p", port, "-a", source, "-d", queries)
    paced = lab.client.run(*dnsperf, "-l", SECONDS, "-Q", PACE, "-v")
    seconds = map(float, re.findall(r"(?m)^> (?:NOERROR|NXDOMAIN) .* ([0-9.]+)$", paced))
    cuts = statistics.quantiles(seconds, n=100)
    flat_out = lab.client.run(*dnsperf, "-l", SECONDS, "-q", "50")
    (rate,) = re.findall(r"Queries per second: +([0-9]+)", flat_out)
    lost = sum(map(int, re.findall(r"Queries lost: +([0-9]+)", paced + flat_out)))
    return (
        f"at {PACE} a second, median {cuts[49] * 1000:.2f} ms, 99% {cuts[98] * 1000:.2f} ms;"
        f" at most {int(rate):,} a second; {lost} lost"
    )


def main(path: str) -> None:
    typos = {typo for typo, _ in generate(read_seeds([Path(path)], ()), 100_000, seed=4)}
    with exit_on_signals(), tempfile.TemporaryDirectory() as scratch, Lab() as lab:
        folder, server, opted_in = Path(scratch), str(lab.server.ipv4), str(lab.client.ipv4)
        (folder / "queries").write_text("".join(f"{typo} A\n" for typo in typos))
        (folder / "unbound.conf").write_text(UNBOUND)
        lab.client.run("ip", "address", "add", f"{PLAIN}/24", "dev", lab.client.interface)
        _start(lab, 5353, "unbound", "-c", folder / "unbound.conf")
        _start(
            *(lab, 53, Path(sys.executable).with_name("hairpin"), "suggest", "serve"),
            *("--upstream", f"{server}:5353", "--listen", server, "--redirect", server),
            *("--clients", "192.0.2.0/24", "--opt-in", opted_in),
            *("--names", path, "--state-dir", folder),
        )
        for label, source, port in (
            ("Unbound alone", PLAIN, "5353"),
            ("forwarded, not opted in", PLAIN, "53"),
            ("redirected and ranked", opted_in, "53"),
        ):
            print(f"{label}: {_measure(lab, folder / 'queries', source, port)}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
