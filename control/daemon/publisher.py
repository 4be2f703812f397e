"""Getting changed zones into the store that every tier answers from."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import TypeAlias

from hairpin.compiler.store.image import StoreFull, compile_image
from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone
from hairpin.control.kernel.datapath import Datapath

Progress: TypeAlias = Callable[[int, int], None]
Changes: TypeAlias = Mapping[Name, Zone | None]  # None removes the zone


class Publisher:
    """Any thread may call it, with at most one change under way for each zone."""

    def __init__(self, datapath: Datapath) -> None:
        self._datapath = datapath
        self._lock = threading.Lock()
        self._deadlines: dict[Name, float | None] = {}

    def submit(self, changes: Changes, progress: Progress | None = None) -> Future[None]:
        """Done once every tier serves the changes. After a failure, none of them is served."""
        done: Future[None] = Future()
        try:
            with self._lock:
                self._serve(changes, progress)
        except Exception as error:
            done.set_exception(error)
        else:
            done.set_result(None)
        return done

    def change(self, changes: Changes, progress: Progress | None = None) -> None:
        self.submit(changes, progress).result()

    def set_deadline(self, origin: Name, when: float | None) -> None:
        self._deadlines[origin] = when

    def close(self) -> None:
        with self._lock:
            self._deadlines.clear()

    def _serve(self, changes: Changes, progress: Progress | None) -> None:
        datapath = self._datapath
        zones = [zone for zone in {**datapath.image.zones, **changes}.values() if zone]
        try:
            with datapath.flipping():
                datapath.image.stage(zones)
                datapath.image.flip()
                return
        except StoreFull:
            pass
        with datapath.prepare(compile_image(zones, progress)) as prepared:
            datapath.install(prepared)
