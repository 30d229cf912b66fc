"""The queue and planner of one backend. It is a plain object in one process, or a Ray actor."""

import asyncio
import logging
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpusa.client import Usage
from gpusa.latency import LatencyModel
from gpusa.online import (
    Annealing,
    Capacity,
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
from gpusa_gateway.contention import Contention
from gpusa_gateway.pace import Pace, Traffic
from gpusa_gateway.protocol import Ask
from gpusa_gateway.tally import Tally

log = logging.getLogger("gpusa.gateway")

TICK_SECONDS = 0.01  # while requests wait, how often to look for a plan or the end of a hold
SILENT = 2.0, 250.0  # a stream is silent after this many times the expected wait, plus ms
PATIENCE_MS = 2000.0  # for a first token, of a request that has no SLO on it


class StationLost(Exception):
    """A station that lives in another process has died, and its queue with it."""


class Quote(NamedTuple):
    load: Load
    in_time: bool  # the request would meet its SLO here, as far as is known
    model: LatencyModel | None  # once the backend's speed has been learned


@dataclass(eq=False)
class _Visit:
    ask: Ask
    seq: SeqState
    turn: asyncio.Future[bool]
    others: list[SeqState] = field(default_factory=list)  # its further prompts and choices
    events: int = 0
    sent_ms: float = 0.0
    heard_ms: float = 0.0
    found: Traffic = field(default_factory=Traffic)  # at the backend, when it was sent


class Station:
    """Requests pass straight through until holding some back is known to help: the backend's slots
    are full, or its speed has been learned and its requests were seen to delay one another."""

    def __init__(self, backend: Backend, options: Options) -> None:
        self._backend, self._metrics = backend, Metrics(backend.url, log)
        # Two steps' worth of prompts may be in flight: the second covers the round trip.
        capacity = Capacity(backend.slots or USUAL_SLOTS, 2 * backend.token_budget, admit_only=True)
        warm_up()
        self.dispatcher = LiveDispatcher(
            options, capacity, Annealing(options).warm_up(), self._metrics
        )
        self.dispatcher.set_kv_tokens(backend.kv_tokens)
        self._pace = Pace(self.dispatcher.timing, backend.token_budget)
        self._contention, self._trusts_model = Contention(), not options.learn_latency
        self._visits: dict[str, _Visit] = {}
        self._sent: dict[_Visit, None] = {}
        self._prefilling: dict[_Visit, None] = {}
        self._prompts = self._prompt_tokens = 0  # sent so far
        self._hooked, self.tally = False, Tally(self._mark)
        self._timer: asyncio.TimerHandle | None = None

    @property
    def holding(self) -> bool:
        known = self._trusts_model or (self._contention.shown and self.dispatcher.timing.settled)
        return known and not self._hooked

    async def quote(self, ask: Ask) -> Quote:
        dispatcher, seq, self._hooked = self.dispatcher, self._seq(ask), ask.hooked
        dispatcher.timing.follow(ask.latency)
        dispatcher.refit()
        self._take_stock(now := now_ms())
        load = assignment.load(dispatcher, seq, self._backend.kv_tokens, now, ask.pooled)
        load = load._replace(tokens=max(load.tokens, ask.input_len))
        load = load.plus(sum(visit.seq.row < 0 for visit in self._sent))
        queued = [v for v in self._visits.values() if v in self._prefilling or v not in self._sent]
        ttft_ms = self._prefill_ms(sum(_uncached(v.ask) for v in queued) + _uncached(ask))
        due_ms = min(seq.slo.ttft_ms, seq.slo.e2e_ms / 2)
        in_time = ttft_ms <= (due_ms if due_ms < float("inf") else PATIENCE_MS)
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
        visit = self._visits[key] = _Visit(ask, self._seq(ask), turn)
        visit.seq.request = visit
        if ask.terms.malformed:
            self._metrics.malformed()
        self.dispatcher.add(visit.seq)
        self._pump()
        return turn

    async def wait_turn(self, key: str, ask: Ask) -> bool:
        """`join`, for a caller in another process."""
        return await self.join(key, ask)

    def progress(self, key: str, events: int) -> None:
        """The request has just streamed the last of this many events with output."""
        if not (visit := self._visits.get(key)) or events <= visit.events:
            return
        if visit.events:
            self.tally.left -= events - visit.events
            self._count(visit, events, now_ms())
            if self.tally.left <= 0:
                self._mark()
            return
        self.catch_up()
        seq, now = visit.seq, now_ms()
        self._prefilling.pop(visit, None)
        self._contention.first_token(_uncached(visit.ask), visit.found.ahead, now - visit.sent_ms)
        seq.first_token_ms = now
        self._pace.first_token(seq, bool(self._prefilling), now)
        self._count(visit, events, now)
        self.tally.left = self._pace.events_a_window
        self._pump()

    def catch_up(self) -> None:
        """With the events in `tally`."""
        now = now_ms()
        for key, count in self.tally.streams.items():
            if (visit := self._visits.get(key)) and (events := count()) > visit.events:
                self._count(visit, events, now)

    def progress_many(self, events: dict[str, int]) -> None:
        for key, count in events.items():
            self.progress(key, count)

    def finish(self, key: str, usage: Usage | None) -> None:
        """The request is over; with None, it did not complete."""
        if visit := self._leave(key):
            seq, now = visit.seq, now_ms()
            if usage:
                self._learn(visit, usage, now)
            if seq.row < 0 and visit.sent_ms:
                self.dispatcher.add(seq)  # so that it is counted like any other
            self.dispatcher.finish(seq, now, completed=usage is not None)
            self._pump()

    def withdraw(self, key: str) -> None:
        """The request goes to another backend, and is counted there."""
        if visit := self._leave(key):
            self._set_aside([visit.seq])
            self._pump()

    async def series(self) -> list[Any]:
        return list(self._metrics.registry.collect())

    def close(self) -> None:
        self.dispatcher.close()

    def _count(self, visit: _Visit, events: int, now: float) -> None:
        seq, each = visit.seq, self._pace.tokens_an_event / visit.ask.sequences
        self._pace.tokens(seq, (events - visit.events) * each, first=not visit.events)
        visit.events, visit.heard_ms, seq.generated = events, now, max(int(events * each), 1)
        if seq.row < 0:  # it was silent
            self.dispatcher.add(seq)

    def _mark(self) -> None:
        """An event has only just come, so this is a moment to time the steps by."""
        self.catch_up()
        self._pace.mark(bool(self._prefilling), now_ms())
        self.tally.left = self._pace.events_a_window

    def _seq(self, ask: Ask) -> SeqState:
        terms = ask.terms
        # An estimate that is over the KV cache's size must not wait for room for ever.
        input_len = int(min(ask.input_len, self._backend.kv_tokens))
        name = self.dispatcher.lengths.register(terms.task_class)
        given = input_len, terms.slo, name, ask.max_tokens, terms.hint, ask.priority, terms.tenant
        return SeqState(
            None, now_ms() - ask.waited_ms, *given, prefilled=min(ask.cached, input_len - 1)
        )

    def _leave(self, key: str) -> _Visit | None:
        if visit := self._visits.pop(key, None):
            self._sent.pop(visit, None)
            self._prefilling.pop(visit, None)
            self._pace.leave(visit.seq)
            self._set_aside(visit.others)
            visit.turn.cancel()
        return visit

    def _set_aside(self, seqs: list[SeqState]) -> None:
        for seq in seqs:
            if seq.row >= 0:
                self.dispatcher.withdraw(seq)

    def _learn(self, visit: _Visit, usage: Usage, now: float) -> None:
        seq, ask, ms = visit.seq, visit.ask, now - visit.sent_ms
        seq.generated = max((usage.completion_tokens or usage.chunks) // ask.sequences, 1)
        if usage.completion_tokens and ask.streams and usage.chunks > 16 * ask.sequences:
            self._pace.streamed(usage.completion_tokens, usage.chunks)
        elif usage.completion_tokens and not ask.streams:
            prompt = _uncached(ask)
            self._pace.reply(prompt, seq.generated, visit.found, self._traffic(), ms)
            self._contention.whole_reply(prompt, seq.generated, visit.found.context, ms)
            first = visit.sent_ms + self._prefill_ms(visit.found.ahead + prompt)
            seq.first_token_ms = min(first, now) if self.dispatcher.timing.settled else None

    def _traffic(self) -> Traffic:
        return Traffic(
            sum(_uncached(visit.ask) for visit in self._prefilling),
            sum(visit.ask.sequences for visit in self._sent),
            sum(visit.ask.input_len for visit in self._sent),
            self._prompts,
            self._prompt_tokens,
        )

    def _prefill_ms(self, tokens: float) -> float:
        budget, model = self._backend.token_budget, self.dispatcher.timing.model
        return tokens // budget * model.prefill_ms(1, budget) + model.prefill_ms(1, tokens % budget)

    def _take_stock(self, now: float) -> None:
        """A reply that is not streamed shows nothing until its end, so the model stands in. A
        silent stream is left out of the plan, or it would stop all that come after it."""
        self.catch_up()
        engine, seqs, holding = self.dispatcher.engine, [], self.holding
        context = sum(visit.seq.input_len for visit in self._sent)
        step_ms = engine.decode_fixed + engine.per_decode * len(self._sent)
        step_ms += engine.per_context * context
        longest_ms = step_ms + self._prefill_ms(self._backend.token_budget)
        for visit in self._sent:
            seq, wait_ms = visit.seq, longest_ms
            if not visit.events:
                wait_ms = self._prefill_ms(visit.found.ahead + _uncached(visit.ask)) + step_ms
            if not visit.ask.streams and now > visit.sent_ms + wait_ms:
                seq.first_token_ms = visit.sent_ms + wait_ms
                seq.generated = 1 + int((now - seq.first_token_ms) / max(step_ms, 1e-3))
                self._prefilling.pop(visit, None)
            elif holding and now - visit.heard_ms > SILENT[0] * wait_ms + SILENT[1]:
                self._set_aside([seq])
                self._prefilling.pop(visit, None)
            for part in (seq, *visit.others):
                if seq.generated:
                    part.generated, part.first_token_ms = seq.generated, seq.first_token_ms
                    part.prefilled = part.input_len + part.generated
                seqs += [part] * (part.row >= 0)
        self.dispatcher.update(seqs, now)

    def _pump(self) -> None:
        """Send what may go now."""
        if self._timer:
            self._timer.cancel()
        if len(self._sent) == len(self._visits):
            return
        dispatcher, now = self.dispatcher, now_ms()
        self._take_stock(now)
        for seq in dispatcher.shed(now):
            _answer(seq.request, False)
        busy = sum(visit.ask.sequences for visit in self._sent)
        limit = None if self._hooked else self._backend.slots
        if limit is None:  # it has at least as many slots as it has streamed at once
            dispatcher.set_slots(
                max(dispatcher.capacity.slots, sum(v.events > 0 for v in self._sent))
            )
        free = len(self._visits) if limit is None else max(limit - busy, 0)
        if self.holding or free < len(self._visits) - len(self._sent):
            dispatcher.keep_planning(now)
        chosen = dispatcher.decide(now).chunks
        waiting = [t for t in (chosen if self.holding else dispatcher.order()) if not t.resident]
        for seq in waiting[:free]:
            self._admit(seq.request, now)
        if len(self._sent) < len(self._visits):
            self._timer = asyncio.get_running_loop().call_later(TICK_SECONDS, self._pump)

    def _admit(self, visit: _Visit, now: float) -> None:
        if not self._prefilling:
            self._pace.restart(now)
        seq, visit.found = visit.seq, self._traffic()
        seq.resident, visit.sent_ms, visit.heard_ms = True, now, now
        self._sent[visit] = self._prefilling[visit] = None
        self._prompts += 1
        self._prompt_tokens += _uncached(visit.ask)
        for _ in range(visit.ask.sequences - 1):
            other = SeqState(visit, now, 1, task_class=seq.task_class, max_tokens=seq.max_tokens)
            self.dispatcher.add(other)
            other.resident = True
            visit.others.append(other)
        _answer(visit, True)


def _uncached(ask: Ask) -> int:
    return ask.input_len - ask.cached


def _answer(visit: _Visit, admitted: bool) -> None:
    if not visit.turn.done():
        visit.turn.set_result(admitted)
