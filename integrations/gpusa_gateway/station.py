"""The queue and planner of one backend. It is a plain object in one process, or a Ray actor."""

import asyncio
import logging
import math
from typing import Any, NamedTuple

from gpusa.client import Usage
from gpusa.latency import LatencyModel
from gpusa.online import (
    Capacity,
    Fairness,
    LiveDispatcher,
    Load,
    Metrics,
    Options,
    SeqState,
    assignment,
    now_ms,
    warm_up,
)
from gpusa_gateway.config import USUAL_SLOTS, Backend
from gpusa_gateway.in_flight import InFlight, Visit
from gpusa_gateway.protocol import Ask

log = logging.getLogger("gpusa.gateway")

TICK_SECONDS = 0.01  # while requests wait, how often to ask whether one may go
PATIENCE_MS = 2000.0  # for a first token, of a request that has no SLO on it


class StationLost(Exception):
    """A station that lives in another process has died, and its queue with it."""


class Quote(NamedTuple):
    load: Load
    in_time: bool  # the request would meet its SLO here, as far as is known
    model: LatencyModel | None  # once the backend's speed has been learned


class Station:
    """Requests pass straight through until holding some back is known to help: the backend's slots
    are full, or its speed has been learned and its requests were seen to delay one another."""

    def __init__(self, backend: Backend, options: Options, number: int = 0) -> None:
        self._backend, self._metrics = backend, Metrics(backend.url, log)
        self._metrics.in_mode(options.mode)
        self._log = self._metrics.request_log(options, number)
        if self._log and backend.slots:
            kv_tokens = backend.kv_tokens if backend.kv_tokens < math.inf else None
            self._log.about |= {"max_num_seqs": backend.slots, "kv_tokens": kv_tokens}
            self._log.about["max_num_batched_tokens"] = backend.token_budget
        # Two steps' worth of prompts may be in flight: the second covers the round trip.
        slots, budget = backend.slots or USUAL_SLOTS, 2 * backend.token_budget
        capacity = Capacity(slots, budget, admit_only=True, kv_tokens=backend.kv_tokens)
        warm_up()
        self.dispatcher = LiveDispatcher(options, capacity, self._metrics, self._log)
        assignment.load(self.dispatcher, SeqState(None, 0.0, 1), 1, 0.0)  # no request compiles it
        self._trusts_model, self._hooked = not options.learn_latency, False
        self._flight = InFlight(self.dispatcher, backend.token_budget, self._trusts_model)
        self._visits: dict[str, Visit] = {}
        self._waiting: dict[Visit, str] = {}  # with their keys
        self._fairness = Fairness()
        self._timer: asyncio.TimerHandle | None = None

    @property
    def holding(self) -> bool:
        learned = self._flight.contention.shown and self.dispatcher.timing.settled
        return (self._trusts_model or learned) and not (self._hooked or self._observing)

    @property
    def _observing(self) -> bool:
        return self.dispatcher.options.mode == "observe"

    def configure(self, options: Options) -> None:
        if options != self.dispatcher.options:
            self.dispatcher.configure(options)
            self._metrics.in_mode(options.mode)

    async def quote(self, ask: Ask) -> Quote:
        dispatcher, seq, self._hooked = self.dispatcher, self._seq(ask), ask.hooked
        dispatcher.timing.follow(ask.latency)
        if dispatcher.timing.settled and not ask.hooked:  # the request need not wait for a fit
            asyncio.get_running_loop().call_later(TICK_SECONDS, dispatcher.refit)
        else:
            dispatcher.refit()
        flight, now = self._flight, now_ms()
        flight.take_stock(now, self.holding)
        load = assignment.load(dispatcher, seq, self._backend.kv_tokens, now, ask.pooled)
        load = load._replace(tokens=max(load.tokens, ask.input_len))
        load = load.plus(sum(visit.seq.row < 0 for visit in flight.sent.values()))
        ahead = sum(visit.ask.uncached for visit in (*flight.prefilling, *self._waiting))
        ttft_ms = flight.prefill_ms(ahead + ask.uncached)
        due_ms = min(seq.slo.ttft_ms, seq.slo.e2e_ms / 2)
        in_time = ttft_ms <= (due_ms if due_ms < math.inf else PATIENCE_MS)
        # The hook reorders and pauses, so its steps cannot be inferred from its streams.
        timed = ask.latency is not None if ask.hooked else dispatcher.timing.settled
        room = load.requests < dispatcher.capacity.slots
        return Quote(
            load, room and (in_time or not timed), dispatcher.timing.model if timed else None
        )

    def join(self, key: str, ask: Ask) -> asyncio.Future[bool]:
        """Queue a request. The result is True when it may be sent, or False if it is shed.
        `finish` or `withdraw` must follow."""
        turn, self._hooked = asyncio.get_running_loop().create_future(), ask.hooked
        visit = self._visits[key] = Visit(ask, self._seq(ask), turn)
        visit.seq.request, self._waiting[visit] = visit, key
        self._fairness.joined(now_ms())
        if ask.terms.malformed:
            self._metrics.malformed(ask.terms.malformed)
        self.dispatcher.add(visit.seq)
        self._pump()
        return turn

    async def wait_turn(self, key: str, ask: Ask) -> bool:
        """`join`, for a caller in another process."""
        return await self.join(key, ask)

    def progress(self, key: str, events: int) -> None:
        """The request has just streamed the last of this many events with output."""
        if self._flight.progress(key, events):
            self._pump()

    def progress_many(self, events: dict[str, int]) -> None:
        for key, count in events.items():
            self.progress(key, count)

    def finish(self, key: str, usage: Usage | None) -> None:
        """The request is over; with None, it did not complete."""
        if visit := self._leave(key):
            seq, now = visit.seq, now_ms()
            if usage:
                self._flight.learn(visit, usage, now)
                seq.input_len = usage.prompt_tokens or seq.input_len  # for the request log
                seq.reused = usage.cached_tokens, 0
            if seq.row < 0 and visit.sent_ms:
                self.dispatcher.add(seq)  # so that it is counted like any other
            self.dispatcher.finish(seq, now, completed=usage is not None)
            self._pump()

    def learn_length(self, ask: Ask, usage: Usage) -> None:
        """Of a request that another backend served. Routing keeps some kinds from coming here."""
        seq, lengths = self._seq(ask), self.dispatcher.lengths
        if seq.max_tokens > 1:
            row = int(lengths.row(seq.task_class, seq.input_len))
            lengths.observe([row], [self._flight.output_len(ask, usage)])

    def withdraw(self, key: str) -> None:
        """The request goes to another backend, and is counted there."""
        if visit := self._leave(key):
            self._set_aside([visit.seq])
            self._pump()

    async def series(self) -> list[Any]:
        return list(self._metrics.registry.collect())

    def close(self) -> None:
        if self._log:
            self._log.close()
        if self._timer:
            self._timer.cancel()

    def _seq(self, ask: Ask) -> SeqState:
        terms = ask.terms
        # An estimate that is over the KV cache's size must not wait for room for ever.
        input_len = int(min(ask.input_len, self._backend.kv_tokens))
        name = self.dispatcher.lengths.register(terms.task_class)
        given = input_len, terms.slo, name, ask.max_tokens, terms.hint, ask.priority, terms.tenant
        seq = SeqState(None, now_ms() - ask.waited_ms, *given, claimed_ms=terms.waited_ms)
        seq.prefilled = min(ask.cached, input_len - 1)
        return seq

    def _leave(self, key: str) -> Visit | None:
        if visit := self._visits.pop(key, None):
            if self._waiting.pop(visit, None):
                self._fairness.left(now_ms(), admitted=False)
            self._flight.remove(key)
            self._set_aside(visit.others)
            visit.turn.cancel()
        return visit

    def _set_aside(self, seqs: list[SeqState]) -> None:
        for seq in seqs:
            if seq.row >= 0:
                self.dispatcher.withdraw(seq)

    def _pump(self) -> None:
        """Send what may go now."""
        if self._timer:
            self._timer.cancel()
        if not self._waiting:
            return
        dispatcher, sent, now = self.dispatcher, self._flight.sent.values(), now_ms()
        busy = sum(visit.ask.sequences for visit in sent)
        limit = None if self._hooked or self._observing else self._backend.slots
        if limit is None:  # it has at least as many slots as it has streamed at once
            streaming = sum(visit.events > 0 for visit in sent)
            dispatcher.set_capacity(slots=max(dispatcher.capacity.slots, streaming))
        free = len(self._visits) if limit is None else max(limit - busy, 0)
        sheds = dispatcher.options.shed and not self._observing
        if self.holding or sheds or free < len(self._waiting):
            chosen = self._choose(free, now)
        else:
            chosen = list(self._waiting)
        for visit in chosen:
            self._admit(visit, now)
        if self._waiting:
            self._timer = asyncio.get_running_loop().call_later(TICK_SECONDS, self._pump)

    def _choose(self, free: int, now: float) -> list[Visit]:
        dispatcher = self.dispatcher
        self._flight.take_stock(now, self.holding)
        dispatcher.refit()
        decision = dispatcher.decide(now)
        for seq in decision.shed:
            _answer(seq.request, False)
        order = decision.chunks if self.holding else dispatcher.order()
        since = now - self._fairness.overdue_ms(dispatcher.options.max_wait_ms)
        overdue = (visit for visit in self._waiting if visit.seq.row >= 0 and _came(visit) < since)
        planned = (seq.request for seq in order if not seq.resident)
        return list(dict.fromkeys((*sorted(overdue, key=_came), *planned)))[:free]

    def _admit(self, visit: Visit, now: float) -> None:
        seq, visit.seq.resident = visit.seq, True
        self._flight.add(self._waiting.pop(visit), visit, now)
        self._fairness.left(now, admitted=True)
        for _ in range(visit.ask.sequences - 1):
            other = SeqState(visit, now, 1, task_class=seq.task_class, max_tokens=seq.max_tokens)
            self.dispatcher.add(other)
            other.resident = True
            visit.others.append(other)
        _answer(visit, True)


def _came(visit: Visit) -> float:
    """To this gateway. What a client says that it waited before does not count."""
    return visit.seq.arrived_ms + visit.seq.claimed_ms


def _answer(visit: Visit, admitted: bool) -> None:
    if not visit.turn.done():
        visit.turn.set_result(admitted)
