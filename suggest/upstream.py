"""Asks the upstream resolver over TCP, and returns its bytes untouched."""

import asyncio
import contextlib

from hairpin.suggest import _c
from hairpin.suggest.endpoint import Endpoint

# A connection for each query would use up the ports, which rest for a minute once closed. But a
# resolver serves few connections at once (Unbound, ten), so none may keep its place for long.
REUSE_SECONDS = 0.25


def framed(wire: bytes) -> bytes:
    return len(wire).to_bytes(2) + wire


class _Connection(asyncio.Protocol):
    """Carries one query at a time, so that a slow one holds up no other."""

    def __init__(self, idle: dict["_Connection", None]) -> None:
        self._idle = idle
        self._received = b""
        self._reply: asyncio.Future[bytes] | None = None
        self._retired = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        asyncio.get_running_loop().call_later(REUSE_SECONDS, self._retire)

    def data_received(self, data: bytes) -> None:
        self._received += data
        end = 2 + int.from_bytes(self._received[:2])
        if self._reply is None or self._reply.done():
            self.close()
        elif len(self._received) >= end:
            self._retired |= len(self._received) > end
            self._reply.set_result(self._received[2:end])

    def connection_lost(self, error: Exception | None) -> None:
        self._retire()
        if self._reply is not None and not self._reply.done():
            self._reply.set_exception(ConnectionError("it closed the connection"))

    async def exchange(self, query: bytes, question: _c.Question) -> bytes:
        if self._transport.is_closing():
            raise ConnectionError("it closed the connection")
        self._received, self._reply = b"", asyncio.get_running_loop().create_future()
        try:
            self._transport.write(framed(query))
            reply = await self._reply
            if not _c.is_reply(reply, len(reply), query, question):
                raise ConnectionError("it answered another question")
        except BaseException:
            self.close()
            raise
        if self._retired:
            self.close()
        else:
            self._idle[self] = None
        return reply

    def close(self) -> None:
        self._retired = True
        self._idle.pop(self, None)
        self._transport.abort()

    def _retire(self) -> None:
        self._retired = True
        if self in self._idle:
            self.close()


class Upstream:
    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        self._endpoint = endpoint
        self._timeout = timeout
        self._idle: dict[_Connection, None] = {}

    async def exchange(self, query: bytes, question: _c.Question) -> bytes:
        """Raises OSError, of which TimeoutError is one, if there is no answer."""
        async with asyncio.timeout(self._timeout):
            if self._idle:
                with contextlib.suppress(ConnectionError):  # it may just have hung up
                    return await self._idle.popitem()[0].exchange(query, question)
            _, connection = await asyncio.get_running_loop().create_connection(
                lambda: _Connection(self._idle), *self._endpoint.socket_address
            )
            return await connection.exchange(query, question)

    def close(self) -> None:
        for connection in list(self._idle):
            connection.close()
