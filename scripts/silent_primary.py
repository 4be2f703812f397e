"""Time a secondary whose zones all list a silent primary ahead of a live one. Run it as root."""

import argparse
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import dns.message

from hairpin.control.lab.bench.primary import Primary, Transfer, notify, records_of, whole
from hairpin.control.lab.bench.servers import HAIRPIN
from hairpin.control.lab.network import Lab

SILENT_PORT = 5353
CHANGES, PAUSE, PATIENCE = 20, 0.5, 300


def version(origin: str, serial: int) -> Transfer:
    text = f"$ORIGIN {origin}\n@ 60 SOA ns admin {serial} 3600 600 86400 60\n@ NS ns.invalid.\n"
    return whole(records_of(text))


def wait_for(sock: socket.socket, origin: str, serial: int) -> None:
    query = dns.message.make_query(origin, "SOA")
    wire, deadline = query.to_wire(), time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with suppress(OSError):
            sock.send(wire)
            while (reply := sock.recv(512))[:2] != wire[:2]:
                pass
            if reply[7] and int.from_bytes(reply[-20:-16]) == serial:
                return
        time.sleep(0.002)
    raise SystemExit(f"{origin} did not reach serial {serial} in {PATIENCE} s")


class Restarted(Primary):
    """Answers IXFR with the whole zone, since each version here is whole."""

    def publish(self, transfer: Transfer) -> None:
        self._first[transfer.origin] = transfer
        super().publish(transfer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zones", type=int, nargs="?", default=500)
    origins = [f"z{number}.test." for number in range(parser.parse_args().zones)]
    primary = Restarted(version(origin, 1) for origin in origins)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hairpin-")))
        lab = stack.enter_context(Lab())
        stack.enter_context(primary.serving(lab))
        silent = str(lab.client.ipv4), SILENT_PORT
        with lab.client.entered():
            stack.enter_context(socket.create_server(silent))
        stack.enter_context(lab.client.open_socket()).bind(silent)
        sock = stack.enter_context(lab.client.open_socket())
        sock.connect((str(lab.server.ipv4), 53))
        sock.settimeout(0.05)
        primaries = [f"{lab.client.ipv4}@{port}" for port in (SILENT_PORT, 53)]
        tables = (f'[[zone]]\norigin = "{origin}"\nprimaries = {primaries}\n' for origin in origins)
        (config := folder / "hairpin.toml").write_text("".join(tables))
        command = "serve", "-c", config, "-i", lab.server.interface, "--state-dir", folder / "state"

        began = time.monotonic()
        lab.spawn(lab.server, *HAIRPIN, *command, stderr=subprocess.DEVNULL)
        for origin in origins:
            wait_for(sock, origin, 1)
        print(f"{len(origins):,} zones served {time.monotonic() - began:.2f} s after the start")

        delays = []
        for change in range(CHANGES):
            origin = origins[change * len(origins) // CHANGES]
            primary.publish(version(origin, 2 + change))
            began = time.monotonic()
            notify(lab, origin)
            wait_for(sock, origin, 2 + change)
            delays.append(time.monotonic() - began)
            time.sleep(PAUSE)
        print(f"slowest of {CHANGES} notified changes served after {max(delays):.3f} s")


if __name__ == "__main__":
    main()
