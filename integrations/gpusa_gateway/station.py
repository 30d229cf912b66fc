"""The queue and planner of one backend. It is a plain object in one process, or a Ray actor."""

import asyncio
import logging
from dataclasses import dataclass
from typing import Any

from gpusa.online import (
    Annealing,
    Capacity,
    LiveDispatcher,
    Metrics,
    Options,
    Ticket,
    assignment,
    now_ms,
    warm_up,
)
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
        # Two steps' worth of prompts may be in flight: the second covers the round trip.
        capacity = Capacity(backend.slots, 2 * backend.token_budget, admit_only=True)
        warm_up()
        self.dispatcher = LiveDispatcher(
            options, capacity, Annealing(options).warm_up(), self._metrics
        )
        self.dispatcher.set_kv_tokens(backend.kv_tokens)
        self._pace = Pace(self.dispatcher.timing, backend.token_budget)
        self._tickets: dict[str, Ticket] = {}
        self._running: dict[Ticket, None] = {}
        self._prefilling: dict[Ticket, None] = {}
        self._timer: asyncio.TimerHandle | None = None

    async def load(self, ask: Ask) -> assignment.Load:
        self._take_stock(now_ms())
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
            self._running.pop(ticket, None)
            ticket.request.turn.cancel()
            ticket.generated = tokens or ticket.generated
            self.dispatcher.finish(ticket, now, completed=tokens is not None)
            self._pump()

    async def series(self) -> list[Any]:
        return list(self._metrics.registry.collect())

    async def close(self) -> None:
        self.dispatcher.close()

    def _ticket(self, ask: Ask) -> Ticket:
        slo, name, hint, _, tenant = ask.terms
        name = self.dispatcher.lengths.register(name)
        arrived_ms = now_ms() - ask.waited_ms
        return Ticket(
            None, arrived_ms, ask.input_len, slo, name, ask.max_tokens, hint, tenant=tenant
        )

    def _advance(self, ticket: Ticket, tokens: int, first_token_ms: float) -> None:
        ticket.generated, ticket.prefilled = tokens, ticket.input_len + tokens
        ticket.first_token_ms = ticket.first_token_ms or first_token_ms
        self._prefilling.pop(ticket, None)

    def _estimate(self, ticket: Ticket, now: float) -> None:
        """A response that is not streamed shows nothing until its end, so the model stands in."""
        if ticket.resident and not ticket.request.streams:
            model = self.dispatcher.timing.model
            first = ticket.request.sent_ms + model.prefill_ms(1, ticket.input_len)
            if now >= first:
                step = model.decode_ms(len(self._running), ticket.input_len, 1)
                self._advance(ticket, int(min(1 + (now - first) / step, ticket.max_tokens)), first)

    def _take_stock(self, now: float) -> None:
        for ticket in self._running:
            self._estimate(ticket, now)
        self.dispatcher.update(self._running, now)

    def _pump(self) -> None:
        dispatcher, now = self.dispatcher, now_ms()
        if self._timer:
            self._timer.cancel()
        if len(self._running) == len(self._tickets):
            return
        self._timer = asyncio.get_running_loop().call_later(TICK_SECONDS, self._pump)
        self._take_stock(now)
        dispatcher.keep_planning(now)
        for ticket in dispatcher.decide(now).chunks:
            if ticket.resident:
                continue
            if not self._prefilling:
                self._pace.restart(now)
            ticket.resident, ticket.request.sent_ms = True, now
            self._running[ticket] = self._prefilling[ticket] = None
            if not ticket.request.turn.done():
                ticket.request.turn.set_result(None)
