"""What a client has yet to be sent. A backend never waits long for a client that does not read."""

import asyncio
import contextlib
from collections import deque

from starlette.types import Message, Send

MOST_BYTES = 4 << 20  # that wait for one client
PIECE_BYTES = 1 << 16  # are written at a time, so that a slow client is seen to read
STOPPED_SECONDS = 3.0  # with a full outbox and nothing taken from it, a client has stopped reading


class ClientStopped(Exception):
    """It has not read for a while, and the outbox is full."""


class Outbox:
    def __init__(self, send: Send) -> None:
        self._send, self._pieces, self._size = send, deque[bytes](), 0
        self.ended, self._writer = False, asyncio.Future[None]()
        self._filled, self._taken = asyncio.Event(), asyncio.Event()

    def begin(self, status: int, headers: list[tuple[bytes, bytes]]) -> None:
        head = {"type": "http.response.start", "status": status, "headers": headers}
        self._writer = asyncio.create_task(self._write(head))

    def put(self, body: bytes, last: bool = False) -> bool:
        """Whether there is room for more."""
        self._pieces.append(body)
        self._size, self.ended = self._size + len(body), last
        self._filled.set()
        return self._size < MOST_BYTES

    async def wait_for_room(self) -> None:
        while self._size >= MOST_BYTES:
            if not await self._goes_on(STOPPED_SECONDS):
                raise ClientStopped

    async def flush(self, patience_seconds: float) -> None:
        """Until all is sent, or the client has read nothing for so long."""
        while self.ended and not self._writer.done() and await self._goes_on(patience_seconds):
            pass

    def close(self) -> None:
        self._writer.cancel()

    async def _goes_on(self, seconds: float) -> bool:
        self._taken.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                return await self._taken.wait()
        return False

    async def _write(self, head: Message) -> None:
        pieces, more = self._pieces, True
        with contextlib.suppress(OSError):  # the client has gone, which the caller is watching for
            await self._send(head)
            while more:
                if not pieces:
                    self._filled.clear()
                    await self._filled.wait()
                body = pieces.popleft()
                while pieces and len(body) < PIECE_BYTES:
                    body += pieces.popleft()
                more = bool(pieces) or not self.ended
                await self._send({"type": "http.response.body", "body": body, "more_body": more})
                self._size -= len(body)
                self._taken.set()
        self._taken.set()
