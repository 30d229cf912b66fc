"""A short way for a stream's usual events, from the backend's socket to the client's.

Most of a token's cost would be aiohttp's buffering, the waking of a task and the server's framing.
So HTTP chunks of whole events are written on as they came, and all else goes to aiohttp.
"""

import asyncio
import functools
from typing import Any

import aiohttp
from starlette.types import Send

from gpusa_gateway.tally import Tally

_END = b"\n\n\r\n"  # of an event, and of its chunk
MOST_BUFFERED = 1 << 16  # bytes for a slow client; the long way then holds its backend up


class Bypass(asyncio.Protocol):
    """Use `read` in place of the response's own. What went round it is kept until it is `taken`."""

    def __init__(self, response: aiohttp.ClientResponse, tally: Tally | None) -> None:
        self._content, self._between_chunks = response.content, False
        self._tally: Any = tally
        self._client: Any = None  # its transport, while the way is open
        self._passed: list[bytes] = []
        chunked = tally and response.headers.get("Transfer-Encoding") == "chunked"
        self._transport: Any = chunked and response.connection and response.connection.transport
        if self._transport:
            self._inner: Any = self._transport.get_protocol()
            self._transport.set_protocol(self)

    async def read(self, send: Send | None) -> bytes:
        """Meanwhile, events may go to the client of `send`."""
        self._client = send and self._between_chunks and _chunked_transport(send)
        try:
            return await self._content.readany()
        finally:
            self._client = None

    def taken(self) -> bytes:
        """Whole events. The chunks' sizes are left in, as lines that a reader of events ignores."""
        if self._client and self._client.get_write_buffer_size() > MOST_BUFFERED:
            self._client = None
        passed, self._passed = self._passed, []
        return b"".join(passed)[:-2]

    def close(self) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.set_protocol(self._inner)
        self._transport = None

    def data_received(self, data: bytes) -> None:
        client = self._client
        whole = data.endswith(_END)
        if client and whole and data.startswith(_head(len(data))) and not client.is_closing():
            client.write(data)
            self._passed.append(data)
            self._tally.left -= 1
            if self._tally.left <= 0:
                self._tally.due()
            return
        self._client, self._between_chunks = None, whole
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


def _chunked_transport(send: Send) -> Any:
    """The client's, if `send` is uvicorn's own and would only frame a body and write it there."""
    cycle: Any = getattr(send, "__self__", None)
    own = type(cycle).__module__ == "uvicorn.protocols.http.httptools_impl"
    return own and getattr(cycle, "chunked_encoding", False) and getattr(cycle, "transport", None)


@functools.lru_cache(4096)
def _head(length: int) -> bytes:
    """With which one chunk of this many bytes begins. For some lengths there is none."""
    heads = (b"%x\r\n" % (length - digits - 4) for digits in range(1, 9))
    return next((head for digits, head in enumerate(heads, 1) if len(head) == digits + 2), b"none")
