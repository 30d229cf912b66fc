"""A short way for a stream's usual event, from the backend's socket to the client's.

Most of a token's cost would be aiohttp's buffering and the waking of a task. So data that is one
HTTP chunk of whole events is sent on from the socket's callback, and all else goes to aiohttp.
"""

import asyncio
import types
from collections.abc import Callable, Coroutine, Generator
from typing import Any

import aiohttp

_END = b"\n\n\r\n"  # of an event, and of its chunk


class Bypass(asyncio.Protocol):
    """Use `read` in place of the response's own. `deliver` gets the events that `read` does not."""

    def __init__(self, response: aiohttp.ClientResponse, deliver: Callable[[bytes], Any]) -> None:
        self._content, self._deliver = response.content, deliver
        self._between_chunks = self._open = False
        self._blocked: asyncio.Future[None] | None = None  # a delivery to a slow client
        chunked = response.headers.get("Transfer-Encoding") == "chunked"
        self._transport: Any = chunked and response.connection and response.connection.transport
        if self._transport:
            self._inner: Any = self._transport.get_protocol()
            self._transport.set_protocol(self)

    async def read(self, may_bypass: bool) -> bytes:
        self._open = may_bypass and self._between_chunks
        try:
            data = await self._content.readany()
        finally:
            self._open = False
        if self._blocked:
            await self._blocked
            self._blocked = None
        return data

    def close(self) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.set_protocol(self._inner)
        self._transport = None

    def data_received(self, data: bytes) -> None:
        size, _, rest = data.partition(b"\r\n")
        if self._open and rest.endswith(_END) and size == b"%x" % (len(rest) - 2):
            sending = self._deliver(rest[:-2])
            try:
                awaited = sending.send(None)
            except StopIteration:
                return
            # What follows goes by `read`, which waits for this; aiohttp then holds the backend up.
            self._open, self._blocked = False, asyncio.ensure_future(_resume(sending, awaited))
            return
        self._open, self._between_chunks = False, data.endswith(_END)
        self._inner.data_received(data)
        if self._content.is_eof():  # the connection is back in the pool
            self.close()

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = None
        self._inner.connection_lost(error)

    def resume_writing(self) -> None:
        self._inner.resume_writing()


async def _resume(coroutine: Coroutine[Any, Any, None], awaited: Any) -> None:
    """Finish a coroutine that was begun outside a task, and stopped to wait for `awaited`."""

    @types.coroutine
    def rest() -> Generator[Any, None, None]:
        yield awaited
        yield from coroutine

    await rest()
