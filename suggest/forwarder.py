"""What an answer teaches the engine, and whether it becomes a redirect, over either transport."""

import ctypes
import logging
from collections.abc import Callable

from hairpin.suggest import _c, policy
from hairpin.suggest.config import Config
from hairpin.suggest.consent import Choice, Consent
from hairpin.suggest.engine import Engine
from hairpin.suggest.policy import Address
from hairpin.suggest.redirect import redirect
from hairpin.suggest.upstream import Upstream

MAX_IN_FLIGHT = 2048  # for each transport

_log = logging.getLogger(__name__)


def _written(write: Callable[[ctypes.Array[ctypes.c_char]], int]) -> bytes:
    room = ctypes.create_string_buffer(max(_c.MAX_REFUSAL, _c.MAX_HOST))
    length = write(room)
    return room.raw[:length]


def _host_name(query: bytes) -> str:
    return _written(lambda room: _c.host_name(query, room)).decode()


class Forwarder:
    def __init__(
        self, config: Config, engine: Engine, consent: Consent, upstream: Upstream
    ) -> None:
        self._config = config
        self._engine = engine
        self._consent = consent
        self._upstream = upstream
        self._in_flight = 0
        self._upstream_answers = True

    def serves(self, client: Address) -> bool:
        return self._consent.serves(client)

    def forecast(self, name: str, client: Address) -> None:
        """A query for an address, from a client that checks no answers, is on its way upstream."""
        if self._may_redirect(name, client):
            self._engine.asked(name)

    def learn(self, name: str, client: Address, reading: _c.Reading) -> None:
        """Such a query, from any client, has had its answer as the upstream gave it."""
        if not policy.is_ordinary(name, self._config.exclude):
            return
        if reading.finding == _c.Finding.MISSING:
            self._engine.missing(name, reading.ttl, redirected=False)
        elif reading.finding == _c.Finding.EXISTS:
            self._engine.found(name, reading.ttl, None)
        elif reading.finding == _c.Finding.ADDRESS:
            asker = policy.client_of(client, self._config.ipv6_client_bits)
            self._engine.found(name, reading.ttl, asker)

    def settle_missing(self, query: bytes, reply: bytes, client: Address, ttl: int) -> bytes:
        """What to send for the NXDOMAIN of a query that could have been forecast."""
        name = _host_name(query)
        if not self._may_redirect(name, client):
            self.learn(name, client, _c.Reading(_c.Finding.MISSING, ttl))
            return reply
        self._engine.missing(name, ttl, redirected=True)
        return redirect(query, reply, self._config.redirect, self._config.ttl)

    def upstream_failed(self, error: OSError) -> None:
        if self._upstream_answers:
            cause = "no answer in time" if isinstance(error, TimeoutError) else error
            _log.warning("upstream %s: %s", self._config.upstream, cause)
        self._upstream_answers = False

    def upstream_answered(self) -> None:
        self._upstream_answers = True

    async def answer_stream(self, query: bytes, client: Address) -> bytes | None:
        """The reply that is due to a served client over TCP. native/relay.c does this for UDP."""
        question, reading = _c.Question(), _c.Reading()
        intake = _c.read_query(query, len(query), question)
        if intake is _c.Intake.IGNORE:
            return None
        if intake is not _c.Intake.FORWARD:
            return _written(lambda room: _c.turn_away(query, question, intake, room))
        if not question.for_host:
            return await self._forward(query, question)
        name = _host_name(query)
        if not question.checks:
            self.forecast(name, client)
        reply = await self._forward(query, question)
        _c.read_reply(reply, len(reply), question, reading)
        if reading.finding == _c.Finding.MISSING and not question.checks:
            return self.settle_missing(query, reply, client, reading.ttl)
        self.learn(name, client, reading)
        return reply

    def _may_redirect(self, name: str, client: Address) -> bool:
        return self._consent.choice(client) is Choice.OPTED_IN and policy.is_ordinary(
            name, self._config.exclude
        )

    async def _forward(self, query: bytes, question: _c.Question) -> bytes:
        if self._in_flight < MAX_IN_FLIGHT:
            self._in_flight += 1
            try:
                reply = await self._upstream.exchange(query, question)
            except OSError as error:
                self.upstream_failed(error)
            else:
                self.upstream_answered()
                return reply
            finally:
                self._in_flight -= 1
        return _written(lambda room: _c.servfail(query, question, room))
