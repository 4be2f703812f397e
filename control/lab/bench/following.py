"""What a server's work as a secondary, and as a source of transfers, costs."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from hairpin.control.lab.network import LabError

from . import scenes
from .options import Options
from .processes import adopting_orphans
from .report import Row
from .scenes import Scene
from .servers import Server, each_rival
from .shapes import registry


def one_change(_: Path, options: Options) -> list[Row]:
    """The mean over many changes, since /proc counts the time of reaped children in ticks."""
    zone = scenes.ChangingRegistry(options)
    changes = {label: zone.add(label) for label in (f"added{n}" for n in range(options.runs * 4))}

    def measure(name: str) -> Row:
        with adopting_orphans(), zone.follower(name, [], None) as server:
            server.wait()
            server.wait_until_idle()
            before, times = server.cpu_seconds(), []
            for label, change in changes.items():
                began = time.monotonic()
                scenes.follow(server, change)
                server.wait_for(partial(server.answers, f"{label}.{registry.ORIGIN}"))
                times.append(round((time.monotonic() - began) * 1000, 1))
                time.sleep(options.duration / 2)
            server.wait_until_idle()
            cpu = (server.cpu_seconds() - before) / len(changes)
        return {"cpu_milliseconds": round(cpu * 1000, 2), "milliseconds": median(times)}

    return each_rival(f"One signed IXFR, {zone.count:,} delegations", measure, options)


def _timed(scene: Scene, options: Options, name: str) -> Row:
    times = []
    for _ in range(min(options.runs, 3)):
        with (
            tempfile.TemporaryDirectory(prefix="hairpin-") as folder,
            scene.stage(name, [], Path(folder)) as work,
        ):
            began = time.monotonic()
            work.do()
            times.append(round(time.monotonic() - began, 3))
    return {"seconds": median(times), "runs": times}


def timed(build: Callable[[Path, Options], Scene], folder: Path, options: Options) -> list[Row]:
    scene = build(options.keep or folder, options)
    return each_rival(scene.title, partial(_timed, scene, options), options)


def secondaries(folder: Path, options: Options) -> list[Row]:
    """The restart is in a new lab with no primary, so only the server's own files can answer."""
    scene = scenes.many_secondaries(options.keep or folder, options)
    stopped: dict[str, Server] = {}

    def first(name: str) -> Row:
        (folder / name).mkdir()
        with scene.stage(name, [], folder / name) as work:
            began = time.monotonic()
            work.do()
            seconds = time.monotonic() - began
            work.server.wait_until_stored()
            work.server.terminate()
        stopped[name] = work.server
        return {"seconds": round(seconds, 3)}

    def again(name: str) -> Row:
        if name not in stopped:
            raise LabError("its first transfer failed")
        with Server(name, stopped[name].zones, folder=folder / name) as server:
            seconds = server.wait_for_answers()
            server.wait_for_answers(len(server.zones))
        return {"seconds": round(seconds, 3)}

    rows = each_rival(scene.title, first, options)
    return rows + each_rival(scene.title.replace("first transfer", "restart"), again, options)
