"""SIGKILL at random moments. scripts/stress_zones.sh runs it with a hundred kills."""

import itertools
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dns.exception
import dns.message
import dns.rcode
import dns.rrset

from hairpin.control.lab.network import Lab
from support.server import Server, eventually, zone_text
from support.shared import needs_root
from support.zones_peers import Prober, serial_at
from support.zones_rig import (
    ORIGIN,
    Primary,
    addition,
    numbered,
    parsed,
    rrsets_of,
    transfer_wires,
)

KILLS = int(os.environ.get("HAIRPIN_KILLS", "3"))
SEED = int(os.environ.get("HAIRPIN_SEED", "1"))
COPY = "example.net."
CONFIG = f"""
[[zone]]
origin = "{ORIGIN}"
file = "zone"
allow_update = ["192.0.2.2"]
allow_transfer = ["192.0.2.2"]

[[zone]]
origin = "{COPY}"
primaries = ["127.0.0.1@{{port}}"]
allow_notify = ["192.0.2.2"]
"""


class RestlessPrimary(Primary):
    """Has a new version whenever it is asked, and sends it slowly, as IXFR and AXFR by turns."""

    def __init__(self):
        super().__init__()
        self.serials = itertools.count(1)
        self.sending = False
        self.steady = rrsets_of(parsed(zone_text(COPY, records=numbered(20)), COPY))

    def behave(self, query):
        serial = next(self.serials)
        if query.question[0].rdtype.name == "SOA":
            yield from transfer_wires(query, self.version(serial)[:1], 1)
            return
        soa, *marks = self.version(serial)
        if query.authority and serial % 3:
            middle = [*self.version(query.authority[0][0].serial), soa, *marks]
        else:
            middle = [marks[0], *self.steady, marks[1]]
        self.sending = True
        try:
            for wire in transfer_wires(query, [soa, *middle, soa], len(middle) // 4):
                time.sleep(0.005)
                yield wire
        finally:
            self.sending = False

    @staticmethod
    def version(serial):
        return [
            dns.rrset.from_text(COPY, 60, "IN", "SOA", f"ns. admin. {serial} 1 1 86400 60"),
            dns.rrset.from_text(f"mark.{COPY}", 60, "IN", "TXT", f"{serial} first"),
            dns.rrset.from_text(f"mark.{COPY}", 60, "IN", "TXT", f"{serial} last"),
        ]


@contextmanager
def repeating(step):
    """Calls `step` again and again, through a server's deaths."""
    done = threading.Event()

    def loop():
        while not done.is_set():
            try:
                step()
            except (OSError, EOFError, dns.exception.Timeout):
                time.sleep(0.02)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(loop)
        try:
            yield
        finally:
            done.set()
            running.result()


@needs_root
def test_kills_lose_no_acknowledged_update_and_the_kernel_misses_no_query(tmp_path):
    chance, numbers, acknowledged = random.Random(SEED), itertools.count(), []
    (tmp_path / "zone").write_text(zone_text(records=numbered(300)))
    notify = dns.message.make_query(COPY, "SOA")
    notify.set_opcode(4)

    def update():
        name = f"n{next(numbers)}.{ORIGIN}"
        message = addition(name)
        # Bulk, so that some kills fall in a compaction.
        message.replace("bulk", 60, "TXT", " ".join([name + "x" * 200] * 8))
        assert server.ask(message, tcp=True).rcode() == dns.rcode.NOERROR
        acknowledged.append(name)

    def prompt_transfers():
        server.ask(notify, tcp=True)
        with server.connect(tcp=True) as sock:
            wire = dns.message.make_query(ORIGIN, "AXFR").to_wire()
            sock.sendall(len(wire).to_bytes(2) + wire)
            sock.recv(65535)
        time.sleep(0.02)

    with Lab() as lab, lab.server.entered(), RestlessPrimary() as primary:
        config = CONFIG.format(port=primary.port)
        with Server(tmp_path, config=config, lab=lab) as server:
            eventually(lambda: serial_at(lab.client, server.address, COPY))
            questions = (ORIGIN, "SOA"), (COPY, "SOA"), (f"mark.{COPY}", "TXT")
            prober = Prober(server, [dns.message.make_query(*asked) for asked in questions])
            in_transfer = 0
            with prober, repeating(update), repeating(prompt_transfers):
                for _ in range(KILLS):
                    count = len(acknowledged)
                    eventually(lambda count=count: len(acknowledged) > count)
                    time.sleep(chance.uniform(0, 0.3))
                    in_transfer += primary.sending
                    server.kill()
                    assert server.addresses(acknowledged[-1]) == {"192.0.2.1"}
                    if chance.random() < 0.2:  # and once more while it starts
                        server.launch()
                        time.sleep(chance.uniform(0.2, 1))
                        server.kill()
                    server.start()
            lost = [name for name in acknowledged if not server.addresses(name)]
            assert "damaged" not in server.log
    print(
        f"{KILLS} kills, {in_transfer} in a transfer; {len(acknowledged)} updates, {len(lost)} lost"
    )
    print(
        f"{prober.sent} queries, {prober.missed} missed; {len(prober.replies[1])} versions copied"
    )
    assert (lost, prober.missed) == ([], 0)
    for which in 0, 1:
        serials = [reply.answer[0][0].serial for reply in prober.messages(which)]
        assert len(serials) > 1
        assert serials == sorted(serials)
    for reply in prober.messages(2):
        first, last = (mark.strings[0] for mark in reply.answer[0])
        assert first == last
