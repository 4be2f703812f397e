"""Getting changed zones into the store that every tier answers from.

A change is compiled by the thread that brings it, beside any others. One thread then gives all
that are ready the same flip. A change too large for that gets a new store, which another thread
builds while patches go on into the old one.
"""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

from hairpin.compiler.store.image import Changes, Image, Patch, Stale, StoreFull
from hairpin.compiler.store.job import Progress
from hairpin.compiler.zone.name import Name
from hairpin.compiler.zone.zone import Zone
from hairpin.control.kernel.datapath import Datapath, DatapathError

from .host import release_memory

_log = logging.getLogger(__name__)

# A zone that comes or goes inside a busy one may never get a patch in. A rebuild cannot go stale.
_MOST_PATCHES = 4
# Whoever brings more waits for the flipper, so that a run of transfers builds up no backlog for an
# update to stand behind.
_MOST_WAITING = 16


@dataclass(eq=False)
class _Request:
    changes: Changes
    progress: Progress | None = None
    is_tidying: bool = False  # nobody waits for it
    patches: int = 0
    done: Future[None] = field(default_factory=Future)

    def __post_init__(self) -> None:
        self.done.set_running_or_notify_cancel()  # only `progress` can cancel


def _bare(error: Exception) -> Exception:
    """Its frames would keep a half-made store alive."""
    error.__context__ = None
    return error.with_traceback(None)


class Publisher:
    """Any thread may call it, with at most one change under way for each zone."""

    def __init__(self, datapath: Datapath) -> None:
        self._datapath = datapath
        self._queues = threading.Condition()
        self._patched: list[tuple[_Request, Patch]] = []
        self._too_large: list[_Request] = []
        self._threads: dict[str, threading.Thread] = {}
        self._closed = False
        # Held to change what is served, and for these.
        self._serving = threading.Lock()
        self._deadlines: dict[Name, float] = {}
        self._next: Image | None = None  # the store that is being built
        self._missed: dict[Name, Zone | None] | None = None  # flipped to since its compile began
        self._may_tidy = True  # once for each store, so that a failure is not repeated

    def submit(self, changes: Changes, progress: Progress | None = None) -> Future[None]:
        """Done once every tier serves the changes. After a failure, none of them is served."""
        self._patch(request := _Request(changes, progress))
        if threading.current_thread() is not self._threads.get("flipper"):
            self._await(lambda: len(self._patched) < _MOST_WAITING)
        return request.done

    def change(self, changes: Changes, progress: Progress | None = None) -> None:
        self.submit(changes, progress).result()

    def set_deadline(self, origin: Name, when: float | None) -> None:
        """From this Unix time on every tier gives SERVFAIL for the zone, with no daemon too."""
        with self._serving:
            if when is None:
                self._deadlines.pop(origin, None)
            else:
                self._deadlines[origin] = when
            for image in filter(None, (self._datapath.image, self._next)):
                image.set_deadline(origin, when)

    def close(self) -> None:
        """Cancels long work. What is not served yet fails."""
        with self._queues:
            self._closed = True
            self._queues.notify_all()
        for thread in self._threads.values():
            thread.join()
        for request in [*self._too_large, *(request for request, _ in self._patched)]:
            request.done.set_exception(DatapathError("the server is stopping"))
        self._too_large, self._patched = [], []

    def _watch(self, requests: list[_Request]) -> Progress:
        def report(done: int, total: int) -> None:
            self._check_open()
            for request in requests:
                if request.progress:
                    request.progress(done, total)

        return report

    def _check_open(self) -> None:
        if self._closed:
            raise DatapathError("the server is stopping")

    def _patch(self, request: _Request) -> None:
        try:
            if (patch := self._compile(request)) is None:
                self._ask_for_store(request)
                return
            with self._queues:
                self._wake("flipper", self._flip_forever)
                self._patched.append((request, patch))
        except Exception as error:
            request.done.set_exception(error)

    def _compile(self, request: _Request) -> Patch | None:
        """None if it needs a new store."""
        while request.patches < _MOST_PATCHES:
            self._check_open()
            request.patches += 1
            image = self._datapath.image
            try:
                return image.patch(request.changes, self._watch([request]))
            except StoreFull:
                if image is self._datapath.image:
                    break
        return None

    def _patch_again(self, requests: list[_Request]) -> None:
        def run() -> None:
            for request in requests:
                self._patch(request)

        try:
            if requests:
                threading.Thread(target=run, name="patch", daemon=True).start()
        except RuntimeError:  # no thread to be had
            run()

    def _ask_for_store(self, request: _Request) -> None:
        with self._queues:
            self._wake("rebuilder", self._rebuild_forever)
            self._too_large.append(request)

    def _wake(self, name: str, work: Callable[[], None]) -> None:
        self._check_open()
        if name not in self._threads:
            (thread := threading.Thread(target=work, name=name, daemon=True)).start()
            self._threads[name] = thread
        self._queues.notify_all()

    def _await(self, has_work: Callable[[], object]) -> bool:
        with self._queues:
            self._queues.wait_for(lambda: self._closed or has_work())
            return not self._closed

    def _flip_forever(self) -> None:
        while self._await(lambda: self._patched):
            self._flip()

    def _take_patched(self) -> list[tuple[_Request, Patch]]:
        with self._queues:
            taken, self._patched = self._patched, []
            self._queues.notify_all()
        return taken

    def _flip(self) -> None:
        batch: list[_Request] = []
        failures: dict[_Request, Exception] = {}
        with self._serving:
            image = self._datapath.image
            try:
                with self._datapath.flipping():
                    # Taken only now, so that all which came during the wait for readers share it.
                    ready = self._take_patched()
                    batch = [request for request, _ in ready]
                    for request, patch in ready:
                        try:
                            image.stage(patch)
                        except Exception as error:
                            failures[request] = _bare(error)
                    image.flip()
            except Exception as error:
                batch = batch or [request for request, _ in self._take_patched()]
                failures = dict.fromkeys(batch, _bare(error))
            for request in batch:
                if self._missed is not None and request not in failures:
                    self._missed.update(request.changes)
            if self._may_tidy and image.is_crowded and self._missed is None and not self._too_large:
                # Before it is full, so that no change has to wait for the new one.
                self._may_tidy = False
                batch.append(tidying := _Request({}, is_tidying=True))
                failures[tidying] = StoreFull()
        self._patch_again([each for each in batch if isinstance(failures.get(each), Stale)])
        for request in batch:
            self._conclude(request, failures.get(request))

    def _conclude(self, request: _Request, error: Exception | None) -> None:
        if isinstance(error, StoreFull):
            try:
                self._ask_for_store(request)
            except Exception as refusal:
                request.done.set_exception(refusal)
        elif error is None:
            request.done.set_result(None)
        elif not isinstance(error, Stale):
            request.done.set_exception(error)

    def _rebuild_forever(self) -> None:
        while self._await(lambda: self._too_large):
            self._rebuild_waiting()
            release_memory()

    def _rebuild_waiting(self) -> None:
        with self._queues:
            batch, self._too_large = self._too_large, []
        self._rebuild(batch)
        with self._queues:
            waiting, self._too_large = self._too_large, []
        self._patch_again([request for request in waiting if not request.is_tidying])

    def _rebuild(self, batch: list[_Request]) -> None:
        failure = None
        try:
            while not self._replace_store(batch):
                pass
        except Exception as error:
            failure = _bare(error)
        with self._serving:
            self._next = self._missed = None
        if failure and (half := len(batch) // 2) and not self._closed:
            self._rebuild(batch[:half])  # apart, so that only the culprit fails
            self._rebuild(batch[half:])
            return
        for request in batch:
            if failure is None:
                request.done.set_result(None)
            elif not request.is_tidying or self._closed:
                request.done.set_exception(failure)
            else:
                _log.error("cannot make a new store: %s", failure)

    def _replace_store(self, batch: list[_Request]) -> bool:
        """Returns False if more changed meanwhile than the new store has room for."""
        with self._serving:
            wanted: dict[Name, Zone | None] = dict(self._datapath.image.zones)
            growth, self._missed, self._next = self._datapath.image.growth, {}, None
        for request in batch:
            wanted.update(request.changes)
        zones = {origin: zone for origin, zone in wanted.items() if zone}
        image = Image(zones, self._watch(batch), growth)
        with self._datapath.prepare(image, self._watch([])) as prepared:
            with self._serving:
                self._next, deadlines = image, list(self._deadlines)
            for origin in deadlines:
                with self._serving:
                    image.set_deadline(origin, self._deadlines.get(origin))
            try:
                with self._serving:
                    missed, self._missed = self._missed, {}
                self._catch_up(image, missed)
                with self._serving:  # little can have come during that
                    self._catch_up(image, self._missed)
                    self._datapath.install(prepared)
                    self._may_tidy = True
            except StoreFull:
                return False
        return True

    def _catch_up(self, image: Image, missed: Changes) -> None:
        self._check_open()
        if missed:
            image.stage(image.patch(missed))
            image.flip()
