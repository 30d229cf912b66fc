"""The queue and planner of one backend. It is a plain object in one process, or a Ray actor."""

import asyncio
import logging
from dataclasses import dataclass
from typing import Any

from gpusa.online import assignment
from gpusa.online.annealing import Annealing
from gpusa.online.live import LiveDispatcher, now_ms
from gpusa.online.metrics import Metrics
from gpusa.online.options import Options
from gpusa.online.snapshot import Capacity
from gpusa.online.ticket import Ticket
from gpusa_gateway.config import Backend
from gpusa_gateway.pace import Pace
from gpusa_gateway.protocol import Ask

log = logging.getLogger("gpusa.gateway")

TICK_SECONDS = 0.01  # while requests wait, how often to look for a plan or the end of a hold


@dataclass
class _Visit:
    turn: asyncio.Future[None]
    streams: bool
    sent_ms: float = 0.0


class Station:
    def __init__(self, backend: Backend, options: Options) -> None:
        self._kv_tokens, self._metrics = backend.kv_tokens, Metrics(backend.url, log)
        capacity = Capacity(backend.slots, backend.token_budget)
        self.dispatcher = LiveDispatcher(
            options, capacity, Annealing(options).warm_up(), self._metrics
        )
        self._pace = Pace(self.dispatcher.timing, backend.token_budget)
        self._tickets: dict[str, Ticket] = {}
        self._prefilling: dict[Ticket, None] = {}
        self._timer: asyncio.TimerHandle | None = None

    async def load(self, ask: Ask) -> assignment.Load:
        return assignment.load(self.dispatcher, self._ticket(ask), self._kv_tokens)

    def join(self, key: str, ask: Ask) -> asyncio.Future[None]:
        """Queue a request; the result is done when it may be sent. `release` must follow."""
        ticket = self._tickets[key] = self._ticket(ask)
        ticket.request = _Visit(asyncio.get_running_loop().create_future(), ask.streams)
        if ask.terms.malformed:
            self._metrics.malformed()
        self.dispatcher.add(ticket)
        self._pump()
        return ticket.request.turn

    async def wait_turn(self, key: str, ask: Ask) -> None:
        """`join`, for a caller in another process."""
        await self.join(key, ask)

    async def progress(self, tokens: dict[str, int]) -> None:
        """Tokens streamed so far, by key."""
        now, started = now_ms(), False
        for key, count in tokens.items():
            if (ticket := self._tickets.get(key)) and count > ticket.generated:
                fresh, first = count - ticket.generated, ticket in self._prefilling
                self._advance(ticket, count, now)
                self._pace.token(ticket, fresh, first, bool(self._prefilling), now)
                started |= first
        if started:
            self._pump()

    async def release(self, key: str, tokens: int | None) -> None:
        """The request has ended with this many tokens, or with None if it did not complete."""
        if ticket := self._tickets.pop(key, None):
            self._estimate(ticket, now := now_ms())
            self._prefilling.pop(ticket, None)
            ticket.request.turn.cancel()
            ticket.generated = tokens or ticket.generated
            self.dispatcher.finish(ticket, now, completed=tokens is not None)
            self._pump()

    async def series(self) -> list[Any]:
        return list(self._metrics.registry.collect())

    async def close(self) -> None:
        self.dispatcher.close()

    def _ticket(self, ask: Ask) -> Ticket:
        slo, name, hint, _ = ask.terms
        name = self.dispatcher.lengths.register(name)
        return Ticket(
            None, now_ms() - ask.waited_ms, ask.input_len, slo, name, ask.max_tokens, hint
        )

    def _advance(self, ticket: Ticket, tokens: int, first_token_ms: float) -> None:
        ticket.generated, ticket.prefilled = tokens, ticket.input_len
        ticket.first_token_ms = ticket.first_token_ms or first_token_ms
        self._prefilling.pop(ticket, None)

    def _estimate(self, ticket: Ticket, now: float) -> None:
        """A response that is not streamed shows nothing until its end, so the model stands in."""
        if not (ticket.request.streams or ticket.waiting):
            model = self.dispatcher.timing.model
            first = ticket.request.sent_ms + model.prefill_ms(1, ticket.input_len)
            if now >= first:
                step = model.decode_ms(len(self.dispatcher.running), ticket.input_len, 1)
                self._advance(ticket, int(min(1 + (now - first) / step, ticket.max_tokens)), first)

    def _pump(self) -> None:
        dispatcher, now = self.dispatcher, now_ms()
        if self._timer:
            self._timer.cancel()
        dispatcher.collect(now)
        if not dispatcher.order:
            return
        self._timer = asyncio.get_running_loop().call_later(TICK_SECONDS, self._pump)
        for ticket in dispatcher.running:
            self._estimate(ticket, now)
        free = self._kv_tokens - sum(t.input_len + t.generated for t in dispatcher.running)
        # Two steps' worth of prompts may be in flight: the second covers the round trip.
        tokens = 2 * dispatcher.capacity.token_budget - sum(t.input_len for t in self._prefilling)
        for ticket in dispatcher.admissions(now, tokens, free, bool(self._prefilling)):
            if not self._prefilling:
                self._pace.restart(now)
            dispatcher.start(ticket, now)
            self._prefilling[ticket], ticket.request.sent_ms = None, now
            if not ticket.request.turn.done():
                ticket.request.turn.set_result(None)
        if dispatcher.due(now):
            dispatcher.submit(now, free)
