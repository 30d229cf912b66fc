"""One request, from its arrival to its last byte."""

import asyncio
import contextlib
import uuid
from collections.abc import Awaitable, Iterable
from typing import Any

import aiohttp
from starlette.requests import Request
from starlette.types import Send

from gpusa.client.stream import Stream
from gpusa.online import now_ms
from gpusa_gateway.fleet import Fleet, Member, StationLost
from gpusa_gateway.protocol import Ask, Refusal

# These describe one connection or one encoding of the body, so each side sets its own.
HOP_HEADERS = frozenset(
    {
        *(
            "accept-encoding",
            "connection",
            "content-length",
            "date",
            "expect",
            "host",
            "keep-alive",
        ),
        *("proxy-authenticate", "proxy-authorization", "server", "te", "trailer"),
        *("transfer-encoding", "upgrade"),
    }
)
MOST_MOVES = 64


def end_to_end(headers: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    return [(name, value) for name, value in headers if name.lower() not in HOP_HEADERS]


async def unless(interrupt: asyncio.Future[Any], work: Awaitable[Any]) -> bool:
    """Whether `work` ended before `interrupt` did; if not, it is cancelled."""
    task = asyncio.ensure_future(work)
    try:
        await asyncio.wait((task, interrupt), return_when=asyncio.FIRST_COMPLETED)
    finally:
        if interrupted := task.cancel():
            await asyncio.wait((task,))
    if not interrupted:
        task.result()
    return not interrupted


class Relay:
    def __init__(
        self, client: aiohttp.ClientSession, path: str, request: Request, body: bytes, send: Send
    ) -> None:
        self.stream, self.waiting = Stream(), True
        self._client, self._path, self._body, self._send = client, path, body, send
        self._headers = [*end_to_end(request.headers.items()), ("Accept-Encoding", "identity")]
        self._started = self._complete = False

    async def run(self, fleet: Fleet, ask: Ask) -> None:
        """Wait for a turn at a backend, and move to another for as long as nothing has been sent.

        A request that a backend has received is not tried again: it may be what killed it.
        """
        arrived = now_ms()
        for _ in range(MOST_MOVES):
            member, key = await fleet.choose(ask), uuid.uuid4().hex
            try:
                turn = member.station.join(key, ask._replace(waited_ms=now_ms() - arrived))
                if await unless(member.lost, turn) and member.up:
                    self.waiting = False
                    return await self._forward(member, key)
            except StationLost:
                pass
            except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
                member.mark(False)
                self.waiting = True
            finally:
                await member.station.release(key, self.stream.tokens if self._complete else None)
        raise Refusal(503, "the backends keep failing", retry_after=1)

    async def _forward(self, member: Member, key: str) -> None:
        try:
            if await unless(member.hung, self._exchange(member, key)):
                return
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
            raise
        except aiohttp.ClientError:
            pass
        failure = Refusal(502, "the backend failed while it served this request")
        if not self._started:
            raise failure
        await self._write(failure.event(), more=False)

    async def _exchange(self, member: Member, key: str) -> None:
        post = self._client.post(
            member.url + self._path, data=self._body, headers=self._headers, allow_redirects=False
        )
        async with post as response:
            if response.content_type == "text/event-stream":
                await self._start(response)
                # Whole events only, so that an error event can follow whatever was sent last.
                async for data in response.content.iter_any():
                    if events := self.stream.feed(data):
                        await self._write(events)
                        await member.station.progress({key: self.stream.chunks})
                if not (self.stream.finished or self.stream.error or b"[DONE]" in self.stream.rest):
                    raise aiohttp.ClientPayloadError
                last = self.stream.rest
            else:
                self.stream.read(last := await response.read())
                await self._start(response)
            self._complete = response.status == 200 and not self.stream.error
            await self._write(last, more=False)

    async def _start(self, response: aiohttp.ClientResponse) -> None:
        headers = [
            (n.lower(), v)
            for n, v in response.raw_headers
            if n.decode("latin-1").lower() not in HOP_HEADERS
        ]
        self._started = True
        await self._send(
            {"type": "http.response.start", "status": response.status, "headers": headers}
        )

    async def _write(self, body: bytes, more: bool = True) -> None:
        with contextlib.suppress(OSError):  # the client has gone, which the caller is watching for
            await self._send({"type": "http.response.body", "body": body, "more_body": more})
