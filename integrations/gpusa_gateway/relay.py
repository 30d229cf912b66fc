"""One request, from its arrival to its last byte."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Awaitable
from typing import Any, NamedTuple

import aiohttp
from starlette.types import Send
from yarl import URL

from gpusa.client import Stream
from gpusa.online import now_ms
from gpusa_gateway.bypass import Bypass
from gpusa_gateway.fleet import Fleet
from gpusa_gateway.member import FAILURES, Member
from gpusa_gateway.protocol import HOP_HEADERS, Ask, Call, Refusal, forwarded
from gpusa_gateway.routes import Kind
from gpusa_gateway.station import StationLost

MOST_MOVES = 64  # from queue to queue
MOST_TRIES = 3  # backends that may receive one request
FAULTS = 500, 502, 503, 504  # these count against a backend
ELSEWHERE = 404, 429  # these do not, but another backend may do better
UNSENT = aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError


class Reply(NamedTuple):
    """A backend's answer, or its start, that the client has not been sent."""

    status: int
    headers: list[tuple[bytes, bytes]]
    body: bytes
    error: int | None = None  # its status, or that of an error in a stream's first events

    @classmethod
    def of(cls, response: aiohttp.ClientResponse, body: bytes, error: int | None) -> "Reply":
        lower = ((name.lower(), value) for name, value in response.raw_headers)
        headers = [pair for pair in lower if pair[0].decode("latin-1") not in HOP_HEADERS]
        return cls(response.status, headers, body, error)

    async def send(self, send: Send, more: bool = False) -> None:
        start = {"type": "http.response.start", "status": self.status, "headers": self.headers}
        await send(start)
        await send({"type": "http.response.body", "body": self.body, "more_body": more})


async def unless(interrupt: asyncio.Future[Any], work: Awaitable[Any]) -> Any:
    """The result of `work`, or None if `interrupt` was done first; then `work` is cancelled."""
    task = asyncio.ensure_future(work)
    try:
        if not task.done():
            await asyncio.wait((task, interrupt), return_when=asyncio.FIRST_COMPLETED)
    finally:
        if interrupted := task.cancel():
            await asyncio.wait((task,))
    return None if interrupted else task.result()


def request(
    client: aiohttp.ClientSession, member: Member, call: Call, waited_ms: float | None = None
) -> Any:
    """`waited_ms` is for a backend that runs the hook."""
    body, headers = call.body, forwarded(call.headers.items())
    if waited_ms is not None:
        body, headers = call.for_hook(waited_ms)
    url = URL(f"{member.url}{call.path}{'?' * bool(call.query)}{call.query}", encoded=True)
    return client.request(
        call.method, url, data=body or None, headers=headers, allow_redirects=False
    )


class Relay:
    """Moves from backend to backend for as long as the client has been sent nothing.

    A request that a backend failed is tried again only if that backend is still alive: otherwise
    the request may be what killed it.
    """

    def __init__(self, client: aiohttp.ClientSession, fleet: Fleet, call: Call, send: Send) -> None:
        self.stream, self.waiting = Stream(), call.ask is not None
        self._client, self._fleet, self._call, self._send = client, fleet, call, send
        self._arrived_ms = now_ms() - (call.ask.terms.waited_ms if call.ask else 0)
        self._shows_health = call.kind is not Kind.LOOKUP
        self._started = False  # the client has the response's head
        self._tried: list[Member] = []
        self._blamed: list[Member] = []
        self._next: list[Member] = []  # where it may go after the backend that has it
        self._reply: Reply | None = None  # the last that was not passed on

    async def run(self) -> None:
        self._next = await self._fleet.candidates(self._call, ())
        for _ in range(MOST_MOVES):
            if not self._next:
                break
            among, self._next = self._next, []
            member, ask = await self._fleet.choose(self._call, among)
            await self._visit(member, ask, [other for other in among if other is not member])
        if self._started:
            return
        for member in self._blamed:  # nobody could serve it; so sent many times, it counts once
            member.forgive(self)
            if len(self._blamed) == 1:
                member.failed(hash(self._call.body))
        if self._reply:
            return await self._reply.send(self._send)
        if self._tried:
            raise self._failure()
        raise Refusal(503, "no backend is available", retry_after=1)

    async def _visit(self, member: Member, ask: Ask | None, peers: list[Member]) -> None:
        key, complete = uuid.uuid4().hex, False
        member.active += 1
        try:
            if ask:
                turn = member.station.join(key, ask._replace(waited_ms=self._waited_ms()))
                if (admitted := await unless(member.changed, turn)) is False:
                    raise Refusal(429, "the request cannot meet its SLO", retry_after=1)
                if not admitted:
                    return await self._move()
            if not await member.still_up():
                return await self._move()
            self.waiting, self.stream = False, Stream()
            if (complete := await self._attempt(member, key, ask)) and self._shows_health:
                member.succeeded()
        except asyncio.CancelledError:  # a client may hang up as soon as it has the last event
            self.stream.close()
            complete = self._started and self.stream.finished and not self.stream.error
            raise
        except StationLost:
            await self._move()
        except UNSENT:
            member.mark(False)
            await self._move()
        finally:
            member.active -= 1
            if ask and self._next:
                member.station.withdraw(key)
            elif ask:
                member.station.finish(key, self.stream.usage() if complete else None)
                for peer in peers if complete else ():
                    peer.station.learn_length(ask, self.stream.usage())

    async def _move(self) -> None:
        self.waiting = self._call.ask is not None
        self._next = await self._fleet.candidates(self._call, self._tried)

    async def _attempt(self, member: Member, key: str, ask: Ask | None) -> bool:
        """Whether the client got a good answer."""
        self._reply, ended = None, False
        try:
            ended = await unless(member.hung, self._exchange(member, key, ask))
        except UNSENT:
            raise
        except FAILURES:
            pass
        error = self._reply.error if self._reply else self.stream.error_status
        if ended and not (self._reply or error in FAULTS):
            return not self.stream.error
        self._tried.append(member)
        if error not in ELSEWHERE and not await self._survives(member):
            return False
        searching = error == 404 and self._call.stored
        if not self._started and (searching or len(self._tried) < MOST_TRIES):
            await self._move()
        return False

    async def _survives(self, member: Member) -> bool:
        """Count a failure, and see whether the backend outlived it."""
        member.errors += 1
        survival = member.doubt()
        if self._shows_health:
            member.failed(hash(self._call.body) if self._started else self)
            self._blamed.append(member)
        if self._started:
            named = self._call.path in ("/v1/responses", "/v1/messages")
            await self._write(b"" if self.stream.error else self._failure().event(named), True)
        alive = await survival
        if self._started:
            await self._write(b"", False)
        return alive

    async def _exchange(self, member: Member, key: str, ask: Ask | None) -> bool:
        """Whether the backend's answer came to its end."""
        waited_ms = self._waited_ms() if ask and ask.hooked else None
        async with request(self._client, member, self._call, waited_ms) as response:
            if response.content_type == "text/event-stream" and response.status == 200:
                return await self._pass_events(member, key if ask else None, response)
            body, member.heard = await response.read(), time.monotonic()
            if ask:
                self.stream.read(body)
            self.stream.error_status = response.status  # whatever the body says
            if response.status >= 400:
                self.stream.error = response.reason or "error"
            await self._begin(member, Reply.of(response, body, response.status), more=False)
            return True

    async def _pass_events(
        self, member: Member, key: str | None, response: aiohttp.ClientResponse
    ) -> bool:
        """Whole events only, so that an error event can follow whatever was sent last."""
        stream, tally = self.stream, member.station.tally if key else None
        bypass = Bypass(response, tally)

        def count() -> int:
            if events := bypass.taken():
                stream.skim(events)
                member.heard = time.monotonic()
            return stream.chunks

        if tally:
            tally.streams[key] = count
        try:
            while data := await bypass.read(self._send if stream.chunks else None):
                count()
                events, member.heard = stream.skim(data), time.monotonic()
                if key:
                    member.station.progress(key, stream.chunks)
                if self._started:
                    await self._write(events, True)
                elif events:
                    first = Reply.of(response, events, stream.error_status)
                    if not await self._begin(member, first):
                        return True
        finally:
            bypass.close()
            if tally:
                member.station.catch_up()
                del tally.streams[key]
        stream.close()
        if stream.error_status in FAULTS or not (stream.finished or stream.error or key is None):
            return False
        if self._started:
            await self._write(stream.rest, False)
        else:
            await self._begin(member, Reply.of(response, stream.rest, None), more=False)
        return True

    async def _begin(self, member: Member, reply: Reply, more: bool = True) -> bool:
        """Send the start of an answer, unless another backend may have a better one."""
        if reply.error in (*FAULTS, *ELSEWHERE):
            self._reply = reply
            return False
        if self.stream.response_id:
            self._fleet.stored[self.stream.response_id] = member
        self._started = True
        await reply.send(self._send, more)
        return True

    async def _write(self, body: bytes, more: bool) -> None:
        with contextlib.suppress(OSError):  # the client has gone, which the caller is watching for
            await self._send({"type": "http.response.body", "body": body, "more_body": more})

    def _waited_ms(self) -> float:
        return now_ms() - self._arrived_ms

    @staticmethod
    def _failure() -> Refusal:
        return Refusal(502, "the backend failed while it served this request")
