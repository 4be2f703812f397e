"""Puts the forwarder, the engine and the page together."""

import asyncio
import contextlib
import gc
import logging
import resource
import signal
import sys
from collections.abc import AsyncIterator

from hairpin.suggest.config import Config
from hairpin.suggest.consent import Consent
from hairpin.suggest.engine import Engine
from hairpin.suggest.forwarder import Forwarder
from hairpin.suggest.listeners import Listener
from hairpin.suggest.page import serving_pages
from hairpin.suggest.relay import relaying
from hairpin.suggest.seeds import read_seeds
from hairpin.suggest.store import Store
from hairpin.suggest.upstream import Upstream

_log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def running(config: Config) -> AsyncIterator[Engine]:
    seeds = read_seeds(config.names, config.zones)
    async with contextlib.AsyncExitStack() as stack:
        store = stack.enter_context(Store(config.state_dir))
        engine = await stack.enter_async_context(Engine(config, seeds, store))
        consent = Consent(config, store)
        await stack.enter_async_context(serving_pages(config.page_endpoints, engine, consent))
        upstream = Upstream(config.upstream, config.timeout)
        stack.callback(upstream.close)
        forwarder = Forwarder(config, engine, consent, upstream)
        await stack.enter_async_context(relaying(config, forwarder))
        for endpoint in config.listen:
            await stack.enter_async_context(Listener(endpoint, forwarder))
        yield engine


async def serve_until_stopped(config: Config) -> None:
    # Each query in flight may have a socket of its own, and the usual soft limit is 1,024.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    async with running(config) as engine:
        # A full collection would otherwise walk every seed while queries wait.
        gc.freeze()
        # How long an answer can wait for the ranking thread to let go of the interpreter.
        sys.setswitchinterval(0.0002)
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        if not config.opt_in:
            _log.warning("no client has opted in, so nothing is redirected; see --opt-in")
        _log.info(
            "forwarding %s to %s; page on %s; %s names known",
            ", ".join(map(str, config.listen)),
            config.upstream,
            ", ".join(map(str, config.page_endpoints)) or "no address",
            f"{len(engine):,}",
        )
        await stop.wait()
