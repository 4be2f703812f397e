"""The suggestion engine: takes the forwarder's two handovers, and ranks in the background.

All state here belongs to the event loop, except the ranker, which only one worker thread touches.
The handovers therefore take no lock and never wait.
"""

import asyncio
import contextlib
import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from cachetools import TTLCache

from hairpin.suggest.config import Config
from hairpin.suggest.errors import SuggestError
from hairpin.suggest.memory import RecordMemory
from hairpin.suggest.policy import is_ordinary
from hairpin.suggest.popularity import Popularity
from hairpin.suggest.ranking import Ranker, Suggestion
from hairpin.suggest.store import Store
from hairpin.suggest.workqueue import Priority, WorkQueue

QUEUE_SIZE = 1024
_RESULT_SECONDS = 60
_SAVE_SECONDS = 30
_SPARE_SUGGESTIONS = 8  # to stand in for any found to be missing after the ranking
_PREDICTIONS = {False: Priority.NEGATIVE_HIT, None: Priority.UNKNOWN, True: Priority.POSITIVE_HIT}

_log = logging.getLogger(__name__)


def _no_results() -> TTLCache[str, list[Suggestion]]:
    return TTLCache(4 * QUEUE_SIZE, _RESULT_SECONDS)


class Engine:
    def __init__(self, config: Config, seeds: Mapping[str, float], store: Store) -> None:
        self._config = config
        self._store = store
        learned = store.load_counts(config.max_names, config.min_clients)
        self._popularity = Popularity(config.max_names, config.min_clients, learned)
        self._ranker = Ranker(seeds)
        self._ranker.update(learned)
        self._memory = RecordMemory(config.max_names, config.ttl_factor)
        self._queue = WorkQueue(QUEUE_SIZE)
        self._results = _no_results()
        self._unranked: dict[str, int] = {}
        self._unsaved: dict[str, int] = {}
        self._in_hand: str | None = None
        self._work_waits = asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "ranker")
        self._tasks: list[asyncio.Task[None]] = []

    def __len__(self) -> int:
        return len(self._ranker)

    async def __aenter__(self) -> Self:
        self._tasks = [asyncio.create_task(self._work()), asyncio.create_task(self._keep_saving())]
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._tasks:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
        self._thread.shutdown(cancel_futures=True)
        await self._save()

    def asked(self, name: str) -> None:
        """The first handover: a query that may be redirected is on its way upstream."""
        self._enqueue(name, _PREDICTIONS[self._memory.exists(name)])

    def found(self, name: str, ttl: int, client: str | None) -> None:
        """The second handover, for a name that exists. Only an address counts for `client`."""
        self._memory.remember(name, True, ttl)
        self._queue.put(name, Priority.CONFIRMED_TO_EXIST)
        if client is not None:
            was_common = name in self._popularity
            self._note(self._popularity.count(name, client))
            if not was_common and name in self._popularity:
                self._results = _no_results()  # any of them might now lack its best name

    def missing(self, name: str, ttl: int, redirected: bool) -> None:
        """The second handover, for NXDOMAIN."""
        self._memory.remember(name, False, ttl)
        self._note(self._popularity.forget(name))
        if redirected:
            self._enqueue(name, Priority.CONFIRMED_MISSING)

    async def suggestions(self, name: str) -> list[str]:
        """The names to show, best first: ready ones if there are any, or else ranked now."""
        ranked = self._results.get(name)
        if ranked is None:
            ranked = await self._rank(name)
        shown: dict[str, None] = {}
        for found in ranked:
            if self._is_showable(found.known):
                # The labels that were typed in front are dropped if that host is known not to be.
                shown[found.name if self._is_showable(found.name) else found.known] = None
        return list(shown)[: self._config.count]

    def _is_showable(self, name: str) -> bool:
        return self._memory.exists(name) is not False and is_ordinary(name, self._config.exclude)

    def _enqueue(self, name: str, priority: Priority) -> None:
        if name != self._in_hand and name not in self._results:
            self._queue.put(name, priority)
            self._work_waits.set()

    def _note(self, changes: Mapping[str, int]) -> None:
        self._unranked.update(changes)
        self._unsaved.update(changes)

    async def _rank(self, name: str) -> list[Suggestion]:
        changes, self._unranked = self._unranked, {}
        results = self._results

        def rank() -> list[Suggestion]:
            self._ranker.update(changes)
            count = self._config.count + _SPARE_SUGGESTIONS
            return self._ranker.rank(name, count, self._config.alpha)

        # Shielded, since the changes would be lost with a page request that is cancelled.
        ranked = await asyncio.shield(asyncio.wrap_future(self._thread.submit(rank)))
        results[name] = ranked
        return ranked

    async def _work(self) -> None:
        while await self._work_waits.wait():
            while self._queue:
                self._in_hand = self._queue.pop()
                await self._rank(self._in_hand)
            self._in_hand = None
            self._work_waits.clear()

    async def _keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_SECONDS)
            # Changes would pile up for as long as nobody mistyped anything.
            changes, self._unranked = self._unranked, {}
            await asyncio.wrap_future(self._thread.submit(self._ranker.update, changes))
            try:
                await self._save()
            except SuggestError as error:
                _log.warning("%s; trying again in %d s", error, _SAVE_SECONDS)

    async def _save(self) -> None:
        changes, self._unsaved = self._unsaved, {}
        try:
            await asyncio.to_thread(self._store.save_counts, changes, self._config.min_clients)
        except BaseException:
            self._unsaved = changes | self._unsaved
            raise
