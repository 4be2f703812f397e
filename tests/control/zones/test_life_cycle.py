"""Random lives of zones, with Knot as their secondary. scripts/stress_zones.sh has the long form.

Many zones live side by side in one server, each by its own seed, and share its reloads, restarts
and kills. support/life_model.py says what each may do and must serve.
"""

import os
import random
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from hairpin.control import ServerError
from hairpin.control.client import read_result, request
from hairpin.control.lab.network import Lab
from support.life_model import PATIENCE, Connection, Life
from support.server import Server, free_port
from support.shared import needs_root
from support.zones_peers import program

SEQUENCES = int(os.environ.get("HAIRPIN_SEQUENCES", "80"))
SEED = int(os.environ.get("HAIRPIN_SEED", "1"))
SIDE_BY_SIDE = min(SEQUENCES, 500)
# Each zone acts once before each of these, in an order that the seed chooses.
EVENTS = ["nothing"] * 5 + ["reload"] * 4 + ["restart", "kill in updates", "kill in a reload"]

ZONE = """[[zone]]
origin = "{origin}"
file = "{origin}zone"
allow_transfer = ["127.0.0.1"]
notify = ["127.0.0.1@{port}"]
"""
KNOT = """
server:
    listen: 127.0.0.1@{port}
    rundir: {folder}
    udp-workers: 1
    tcp-workers: 1
    background-workers: 4
log:
  - target: stderr
    any: error
database:
    storage: {folder}
remote:
  - id: hairpin
    address: 127.0.0.1@{hairpin}
acl:
  - id: local
    address: 127.0.0.1
    action: [transfer, notify]
template:
  - id: default
    storage: {folder}
    master: hairpin
    acl: local
    journal-content: none
    zonefile-sync: -1
    retry-max-interval: 1
zone:
"""


class World:
    def __init__(self, folder, lab, seed):
        self.folder, self.lab, self.chance = folder, lab, random.Random(seed)
        self.server, self.knot_port = Server(folder, config=""), free_port()
        self.lives = [
            Life(f"z{n}.test.", folder / f"z{n}.test.zone", random.Random(f"{seed} {n}"), self)
            for n in range(SIDE_BY_SIDE)
        ]
        self._local = threading.local()

    def connection(self):
        return self._local.connection

    def command(self, verb, origin):
        try:
            with request(
                self.server.state_dir, verb, PATIENCE, origin=origin, force=True
            ) as stream:
                return "; ".join(read_result(stream)["errors"])
        except ServerError as error:
            return str(error)

    def each(self, step, lives=None, threads=6):
        lives = self.lives if lives is None else lives

        def work(share):
            with self.lab.server.entered(), closing(Connection(self.server.port)) as connection:
                self._local.connection = connection
                for life in lives[share::threads]:
                    step(life)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads)))

    def configure(self):
        tables = (
            ZONE.format(origin=life.origin, port=self.knot_port)
            + 'allow_update = ["127.0.0.1"]\n' * life.takes_updates
            for life in self.lives
            if life.configured
        )
        self.server.config_path.write_text("server.tcp_idle_timeout = 3600\n" + "".join(tables))

    def start_knot(self):
        folder = self.folder / "knot"
        folder.mkdir()
        config = KNOT.format(port=self.knot_port, folder=folder, hairpin=self.server.port)
        (folder / "config").write_text(
            config + "".join(f"  - domain: {z.origin}\n" for z in self.lives)
        )
        command = program("knotd"), "-c", folder / "config"
        with (folder / "log").open("wb") as log:
            return self.lab.spawn(self.lab.server, *command, stdout=log, stderr=subprocess.STDOUT)

    def loaded(self, event):
        errors = {zone["origin"]: zone["error"] for zone in self.server.client.status()["zones"]}
        for life in self.lives:
            life.tell(event)
            life.was_loaded(errors.get(life.origin))
            life.is_stirred |= event != "reload"

    def check(self):
        self.each(Life.check, threads=2)
        behind, deadline = self.lives, time.monotonic() + PATIENCE
        while True:
            with suppress(ConnectionError), closing(Connection(self.knot_port)) as knot:
                behind = [life for life in behind if not life.is_followed(knot)]
            if not behind:
                return
            behind[0].expect(time.monotonic() < deadline, "was not followed by the secondary")
            time.sleep(0.1)

    def kill_during(self, work):
        killer = threading.Timer(self.chance.uniform(0, 0.0004 * SIDE_BY_SIDE), self.server.kill)
        killer.start()
        with suppress(ConnectionError, ServerError):
            work()
        killer.join()

    def happen(self, event):
        if event == "kill in updates":
            updated = [life for life in self.lives if life.takes_updates and life.held]
            self.kill_during(lambda: self.each(Life.update, updated))
        self.configure()
        if event == "reload":
            with suppress(ServerError):  # each zone's error is read from the status
                self.server.client.reload()
        else:
            if event == "restart":
                assert self.server.stop() == 0
            elif event == "kill in a reload":
                self.kill_during(self.server.client.reload)
            self.server.start()
        self.loaded(event)

    def run(self):
        self.configure()
        with self.server:
            knot = self.start_knot()
            self.loaded("start")
            self.check()
            for event in self.chance.sample(EVENTS, len(EVENTS)):
                self.each(Life.act)
                self.check()
                if event != "nothing":
                    self.happen(event)
                    self.check()
            knot.kill()
        return sum((life.done for life in self.lives), Counter())


@needs_root
@pytest.mark.parametrize("batch", range(-(-SEQUENCES // SIDE_BY_SIDE)))
def test_no_update_is_lost_or_undone_and_the_secondary_holds_what_the_primary_does(tmp_path, batch):
    with Lab() as lab, lab.server.entered():
        world = World(tmp_path, lab, f"{SEED} {batch}")
        done = world.run()
    log = world.server.log
    done["IXFR"] = log.count("sending IXFR")
    print(f"{SIDE_BY_SIDE} sequences: {dict(done)}")
    assert "Traceback" not in log
    assert min(done[each] for each in ("IXFR", "followed", "flush", "paste", "come_back")) > 0
