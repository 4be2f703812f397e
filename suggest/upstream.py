"""Asks the upstream resolver over TCP, and returns its bytes untouched."""

import asyncio
import contextlib
import socket

from hairpin.suggest import _c
from hairpin.suggest.endpoint import Endpoint


def framed(wire: bytes) -> bytes:
    return len(wire).to_bytes(2) + wire


async def exchange(
    upstream: Endpoint, query: bytes, question: _c.Question, timeout: float
) -> bytes:
    """Raises OSError, of which TimeoutError is one, if there is no answer."""
    loop, received = asyncio.get_running_loop(), bytearray()
    # A bare socket, since setting up a stream would cost more than the query.
    with socket.socket(upstream.family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as sock:
        with contextlib.suppress(BlockingIOError):  # sending waits for the handshake
            sock.connect(upstream.socket_address)
        async with asyncio.timeout(timeout):
            await loop.sock_sendall(sock, framed(query))
            while len(received) < (end := 2 + int.from_bytes(received[:2])):
                if not (more := await loop.sock_recv(sock, 65537)):
                    raise ConnectionError("it closed the connection")
                received += more
    reply = bytes(received[2:end])
    if not _c.is_reply(reply, len(reply), query, question):
        raise ConnectionError("it answered another question")
    return reply
