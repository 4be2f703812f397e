"""Asks the upstream resolver over TCP, and returns its bytes untouched."""

import asyncio
import contextlib

from hairpin.suggest import _c
from hairpin.suggest.endpoint import Endpoint


async def read_message(reader: asyncio.StreamReader) -> bytes:
    return await reader.readexactly(int.from_bytes(await reader.readexactly(2)))


def framed(wire: bytes) -> bytes:
    return len(wire).to_bytes(2) + wire


async def exchange(
    upstream: Endpoint, query: bytes, question: _c.Question, timeout: float
) -> bytes:
    """Raises OSError, of which TimeoutError is one, if there is no answer."""
    async with asyncio.timeout(timeout):
        reader, writer = await asyncio.open_connection(*upstream.socket_address)
        with contextlib.closing(writer):
            writer.write(framed(query))
            try:
                reply = await read_message(reader)
            except asyncio.IncompleteReadError as error:
                raise ConnectionError("it closed the connection") from error
    if not _c.is_reply(reply, len(reply), query, question):
        raise ConnectionError("it answered another question")
    return reply
