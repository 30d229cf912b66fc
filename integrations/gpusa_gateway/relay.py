"""One request, from its arrival to its last byte."""

import asyncio
import time
import uuid
from collections.abc import Awaitable
from typing import Any, NamedTuple

import aiohttp
from yarl import URL

from gpusa.client import Stream
from gpusa.online import now_ms
from gpusa_gateway.fleet import Fleet
from gpusa_gateway.member import FAILURES, Member
from gpusa_gateway.outbox import ClientStopped, Outbox
from gpusa_gateway.prompts import CHARACTERS_A_TOKEN
from gpusa_gateway.protocol import HOP_HEADERS, Ask, Call, Refusal, as_sent, forwarded
from gpusa_gateway.routes import Kind
from gpusa_gateway.station import StationLost
from gpusa_gateway.watchdog import Work

MOST_MOVES = 64  # from queue to queue
MOST_TRIES = 3  # backends that may receive one request
FAULTS = 500, 502, 504  # these count against a backend
# These do not, nor does a 404, but another backend may do better.
BUSY, TOO_LONG = (429, 503), (400, 413)
BUSY_SECONDS = 1.0  # for which a request that tries again prefers others
SHED_BY_OLDER_VLLM = "Internal server error"  # in a 500, which is all that 0.32 lets the hook say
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

    def begin(self, outbox: Outbox, last: bool = True) -> None:
        """A client that is told of a busy backend is also told when to try again."""
        untold = self.status in BUSY and b"retry-after" not in dict(self.headers)
        outbox.begin(self.status, self.headers + [(b"retry-after", b"1")] * untold)
        outbox.put(self.body, last)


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
    url = URL(f"{member.url}{call.path}{'?' * bool(call.query)}{as_sent(call.query)}", encoded=True)
    return client.request(
        call.method, url, data=body or None, headers=headers, allow_redirects=False
    )


class Relay:
    """Moves from backend to backend for as long as the client has been sent nothing.

    A request that a backend failed is tried again only if that backend is still alive: otherwise
    the request may be what killed it.
    """

    def __init__(
        self, client: aiohttp.ClientSession, fleet: Fleet, call: Call, outbox: Outbox
    ) -> None:
        self.stream, self.waiting = Stream(), call.ask is not None
        self._client, self._fleet, self._call, self._outbox = client, fleet, call, outbox
        self._arrived_ms = now_ms() - (call.ask.terms.waited_ms if call.ask else 0)
        self._shows_health = call.kind is not Kind.LOOKUP
        self._started = False  # the client has the response's head
        self._tried: list[Member] = []
        self._too_short = 0.0  # the max_model_len of a backend that has refused it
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
            return self._end_with(self._failure())
        for member in self._blamed:  # nobody could serve it; so sent many times, it counts once
            member.forgive(self)
            if len(self._blamed) == 1:
                member.failed(hash(self._call.body))
        if self._reply and self._reply.error in BUSY and self._reply.status not in BUSY:
            raise Refusal(503, "the backend is too busy to serve this request", retry_after=1)
        if self._reply:
            return self._reply.begin(self._outbox)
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
            if not await member.still_up() or (member.asleep and self._shows_health):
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
        self._next = await self._fleet.candidates(self._call, self._tried, self._too_short)

    async def _attempt(self, member: Member, key: str, ask: Ask | None) -> bool:
        """Whether the client got a good answer."""
        self._reply, ended, work = None, False, self._work(member)
        member.watchdog.add(work, self._shows_health)
        try:
            ended = await unless(work.cut, self._exchange(member, key, ask, work))
        except UNSENT:
            raise
        except FAILURES:
            pass
        except ClientStopped:
            self._end_with(Refusal(408, "the client stopped reading"))
            return False
        finally:
            member.watchdog.remove(work)
        error = self._reply.error if self._reply else self._error(member)
        if ended and not (self._reply or error in FAULTS):
            return not self.stream.error
        self._tried.append(member)
        if error in BUSY:
            member.busy_until = time.monotonic() + BUSY_SECONDS
        elif error in TOO_LONG:
            self._too_short = member.longest(self._call.model)
        elif work.cut.done() and not ended:
            if not work.cut.result():
                member.errors += 1
                return False
        elif error != 404 and not await self._survives(member):
            return False
        searching = error == 404 and self._call.stored
        if not self._started and (searching or len(self._tried) < MOST_TRIES):
            await self._move()
        return False

    def _work(self, member: Member) -> Work:
        def can_move() -> bool:
            others = self._fleet.able(self._call, [*self._tried, member], self._too_short)
            allowed = not self._started and len(self._tried) + 1 < MOST_TRIES
            return allowed and any(other.healthy for other in others)

        if not (ask := self._call.ask):
            return Work(len(self._call.body) / CHARACTERS_A_TOKEN, 0, can_move)
        return Work(ask.input_len, 0 if ask.streams else ask.max_tokens, can_move)

    def _error(self, member: Member) -> int | None:
        shed = member.hooked and self.stream.error == SHED_BY_OLDER_VLLM and not self.stream.chunks
        return 503 if shed else self.stream.error_status

    async def _survives(self, member: Member) -> bool:
        """Count a failure, and see whether the backend outlived it."""
        member.errors += 1
        survival = member.doubt()
        if self._shows_health:
            member.failed(hash(self._call.body) if self._started else self)
            self._blamed.append(member)
        self._end_with(self._failure())
        return await survival

    def _end_with(self, refusal: Refusal) -> None:
        """A stream that has begun ends in one error event, unless it has ended."""
        if self._started and not self._outbox.ended:
            named = self._call.path in ("/v1/responses", "/v1/messages")
            self._outbox.put(b"" if self.stream.error else refusal.event(named), last=True)

    async def _exchange(self, member: Member, key: str, ask: Ask | None, work: Work) -> bool:
        """Whether the backend's answer came to its end."""
        waited_ms = self._waited_ms() if ask and ask.hooked else None
        async with request(self._client, member, self._call, waited_ms) as response:
            if response.content_type == "text/event-stream" and response.status == 200:
                return await self._pass_events(member, key if ask else None, response, work)
            body, member.heard = await response.read(), time.monotonic()
            if ask:
                self.stream.read(body)
            self.stream.error_status = response.status  # whatever the body says
            if response.status >= 400:
                self.stream.error = self.stream.error or response.reason or "error"
            self._begin(member, Reply.of(response, body, self._error(member)), last=True)
            return True

    async def _pass_events(
        self, member: Member, key: str | None, response: aiohttp.ClientResponse, work: Work
    ) -> bool:
        """Whole events only, so that an error event can follow whatever was sent last."""
        stream, outbox, counted = self.stream, self._outbox, 0
        while data := await response.content.readany():
            events, member.heard = stream.skim(data), time.monotonic()
            if stream.chunks > counted:
                counted, work.prompt_tokens = stream.chunks, 0
                member.watchdog.progressed()
                if key:
                    member.station.progress(key, counted)
            if not events:
                continue
            if self._started:
                if not outbox.put(events):
                    await outbox.wait_for_room()
            elif not self._begin(member, Reply.of(response, events, self._error(member)), False):
                return True
        stream.close()
        if self._error(member) in FAULTS or not (stream.finished or stream.error or key is None):
            return False
        if self._started:
            outbox.put(stream.rest, last=True)
        else:
            self._begin(member, Reply.of(response, stream.rest, None), last=True)
        return True

    def _begin(self, member: Member, reply: Reply, last: bool) -> bool:
        """Send the start of an answer, unless another backend may have a better one."""
        longest = member.longest(self._call.model)
        longer = reply.error in TOO_LONG and self._fleet.able(self._call, self._tried, longest)
        if longer or reply.error in (*FAULTS, *BUSY, 404):
            self._reply = reply
            return False
        if self.stream.response_id:
            self._fleet.stored[self.stream.response_id] = member
        self._started = True
        reply.begin(self._outbox, last)
        return True

    def _waited_ms(self) -> float:
        return now_ms() - self._arrived_ms

    @staticmethod
    def _failure() -> Refusal:
        return Refusal(502, "the backend failed while it served this request")
