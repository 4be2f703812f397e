"""Interrupt long work: with updates to another zone, and with SIGTERM."""

import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from hairpin.control.lab.network import LabError

from . import scenes
from .options import Options
from .peers import PEERS
from .report import Row
from .scenes import Scene
from .servers import Server, each_rival
from .shapes import HOSTING, REGISTRY
from .update import add_record
from .zones import ZoneSource, bare_apex

_ORIGIN = "bystander.example."
_PAUSE = 0.02  # seconds between updates


@dataclass
class _Updates:
    acknowledged: dict[str, float] = field(default_factory=dict)  # each name's milliseconds
    failure: str = ""


@contextmanager
def _updating(server: Server) -> Iterator[_Updates]:
    """One update after another, from when the zone answers until the context ends."""
    updates, ended = _Updates(), threading.Event()

    def run() -> None:
        with server.lab.client.open_socket() as own:
            while not server.ask(_ORIGIN, through=own):
                if ended.is_set():
                    return
        try:
            while True:
                name = f"n{len(updates.acknowledged)}.{_ORIGIN}"
                updates.acknowledged[name] = add_record(server, _ORIGIN, name)
                if ended.wait(_PAUSE):
                    return
        except LabError as error:
            updates.failure = str(error)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run) if _takes_updates(server.name) else None
        try:
            yield updates
        finally:
            ended.set()
        if running:
            running.result()


def _takes_updates(name: str) -> bool:
    return name not in PEERS or PEERS[name].updates


@contextmanager
def _with_bystander(name: str) -> Iterator[tuple[Path, ZoneSource]]:
    with tempfile.TemporaryDirectory(prefix="hairpin-") as folder:
        source = ZoneSource(_ORIGIN, Path(folder, "bystander.zone"), _ORIGIN)
        source.path.write_text(bare_apex(_ORIGIN))
        yield Path(folder), replace(source, updates=_takes_updates(name))


def _stop_midway(scene: Scene, name: str, after: float) -> float:
    """Seconds until it has gone. Hairpin must then start, and hold every acknowledged update."""
    with _with_bystander(name) as (folder, bystander):
        with scene.stage(name, [bystander], folder) as work, ThreadPoolExecutor(1) as pool:
            with _updating(work.server) as updates:
                doing = pool.submit(work.do)
                time.sleep(after)
                seconds = work.server.terminate()
            with suppress(LabError, OSError):
                doing.result()
        if name in PEERS:
            return seconds
        # A primary that has moved on gives only the step, so the version before must be on disk.
        zones, primary = work.server.zones, work.server.primary
        with Server(name, zones, folder=folder, primary=primary) as server:
            server.wait_for_answers()
            for added in updates.acknowledged:
                try:
                    server.wait_for(partial(server.answers, added), 2)
                except LabError:
                    raise LabError(f"the acknowledged update of {added} was lost") from None
    return seconds


def disturb(scene: Scene, name: str) -> Row:
    with (
        _with_bystander(name) as (folder, bystander),
        scene.stage(name, [bystander], folder) as work,
        _updating(work.server) as updates,
    ):
        began = time.monotonic()
        work.do()
        seconds = time.monotonic() - began
    if updates.failure:
        raise LabError(updates.failure)
    row: Row = {"seconds": round(seconds, 3), "updates": len(updates.acknowledged)}
    if updates.acknowledged:
        row["slowest_milliseconds"] = round(max(updates.acknowledged.values()), 1)
    return row | {"stop_seconds": round(_stop_midway(scene, name, seconds / 2), 3)}


def measure(folder: Path, options: Options) -> list[Row]:
    rows = []
    for build in (
        partial(scenes.starting, REGISTRY),
        partial(scenes.starting, HOSTING),
        scenes.reloading,
        scenes.resigning,
        scenes.many_secondaries,
        scenes.transferring_out,
    ):
        scene = build(options.keep or folder, options)
        rows += each_rival(scene.title, partial(disturb, scene), options)
    return rows
