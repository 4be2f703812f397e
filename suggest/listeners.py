"""Binds sockets, and serves DNS over TCP."""

import asyncio
import contextlib
import socket
from collections.abc import Coroutine
from typing import Any, Self

from hairpin.suggest.connections import IDLE_SECONDS, Gate
from hairpin.suggest.endpoint import Endpoint
from hairpin.suggest.errors import SuggestError
from hairpin.suggest.forwarder import Forwarder
from hairpin.suggest.policy import Address
from hairpin.suggest.upstream import framed

_PIPELINE_DEPTH = 32


def bind(endpoint: Endpoint, kind: socket.SocketKind) -> socket.socket:
    sock = socket.socket(endpoint.family, kind)
    try:
        sock.setblocking(False)
        if endpoint.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        if kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
        sock.bind(socket.getaddrinfo(*endpoint.socket_address, type=kind)[0][4])
        if kind == socket.SOCK_STREAM:
            sock.listen()
    except OSError as error:
        sock.close()
        advice = " (it needs CAP_NET_BIND_SERVICE)" if isinstance(error, PermissionError) else ""
        raise SuggestError(f"cannot listen on {endpoint}: {error.strerror}{advice}") from error
    return sock


class Listener:
    """Serves DNS over TCP on one address and port."""

    def __init__(self, endpoint: Endpoint, forwarder: Forwarder) -> None:
        self._endpoint = endpoint
        self._forwarder = forwarder
        self._tasks: set[asyncio.Task[None]] = set()
        self._gate = Gate(forwarder.serves)

    async def __aenter__(self) -> Self:
        tcp = bind(self._endpoint, socket.SOCK_STREAM)
        self._server = await asyncio.start_server(self._accept, sock=tcp)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if (client := self._gate.admit(writer.transport)) is not None:
            conversation = self._start(self._converse(client, reader, writer))
            conversation.add_done_callback(lambda _: writer.transport.abort())

    async def _converse(
        self, client: Address, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        async def answer(query: bytes) -> None:
            try:
                reply = await self._forwarder.answer_stream(query, client)
            finally:
                places.release()
            if reply is not None and not writer.is_closing():
                writer.write(framed(reply))

        # RFC 7766 section 6.2.1.1: pipelined queries are answered as each is ready.
        places = asyncio.Semaphore(_PIPELINE_DEPTH)
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            while await places.acquire():
                async with asyncio.timeout(IDLE_SECONDS):
                    await writer.drain()
                    wire = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
                self._start(answer(wire))
        for _ in range(_PIPELINE_DEPTH - 1):  # the last read has a place already
            await places.acquire()
        writer.close()
        with contextlib.suppress(OSError):
            await asyncio.wait_for(writer.wait_closed(), IDLE_SECONDS)
