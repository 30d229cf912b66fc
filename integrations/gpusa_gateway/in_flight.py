"""The requests that a backend has been sent, and what their replies show of it."""

import asyncio
from dataclasses import dataclass, field

from gpusa.client import Usage
from gpusa.online import LiveDispatcher, SeqState, now_ms
from gpusa_gateway.contention import Contention
from gpusa_gateway.pace import Pace, Traffic
from gpusa_gateway.protocol import Ask

SILENT = 2.0, 250.0  # a stream is silent after this many times the expected wait, plus ms


@dataclass(eq=False)
class Visit:
    """A request at one station, waiting or sent."""

    ask: Ask
    seq: SeqState
    turn: asyncio.Future[bool]
    others: list[SeqState] = field(default_factory=list)  # its further prompts and choices
    events: int = 0
    sent_ms: float = 0.0
    heard_ms: float = 0.0
    found: Traffic = field(default_factory=Traffic)  # at the backend, when it was sent


class InFlight:
    """Keeps the dispatcher's picture of the backend, and its latency model, up to date."""

    def __init__(self, dispatcher: LiveDispatcher, token_budget: int, trusts_model: bool) -> None:
        self.sent: dict[str, Visit] = {}
        self.prefilling: dict[Visit, None] = {}
        self.contention, self._events_left = Contention(), 1  # until the steps are timed again
        self._dispatcher, self._token_budget = dispatcher, token_budget
        self._pace = Pace(dispatcher.timing, token_budget, trusts_model)
        self._prompts = self._prompt_tokens = 0  # sent so far

    def add(self, key: str, visit: Visit, now: float) -> None:
        if not self.prefilling:
            self._pace.restart(now)
        visit.found, visit.sent_ms, visit.heard_ms = self._traffic(), now, now
        self.sent[key], self.prefilling[visit] = visit, None
        self._prompts += 1
        self._prompt_tokens += visit.ask.uncached

    def remove(self, key: str) -> None:
        if visit := self.sent.pop(key, None):
            self.prefilling.pop(visit, None)
            self._pace.leave(visit.seq)

    def progress(self, key: str, events: int) -> bool:
        """It has just streamed the last of this many events. Whether they are its first."""
        if not (visit := self.sent.get(key)) or events <= visit.events:
            return False
        seq, now = visit.seq, now_ms()
        if visit.events:
            self._events_left -= events - visit.events
            self._count(visit, events, now)
            if self._events_left <= 0:  # an event has only just come, so the steps can be timed
                self._pace.mark(bool(self.prefilling), now)
                self._events_left = self._pace.events_a_window
            return False
        self.prefilling.pop(visit, None)
        self.contention.first_token(visit.ask.uncached, visit.found.ahead, now - visit.sent_ms)
        seq.first_token_ms = now
        self._pace.first_token(seq, bool(self.prefilling), now)
        self._count(visit, events, now)
        self._events_left = self._pace.events_a_window
        return True

    def learn(self, visit: Visit, usage: Usage, now: float) -> None:
        """From one that has completed, and been removed."""
        seq, ask, ms = visit.seq, visit.ask, now - visit.sent_ms
        seq.generated = self.output_len(ask, usage)
        if usage.completion_tokens and ask.streams and usage.chunks > 16 * ask.sequences:
            self._pace.streamed(usage.completion_tokens, usage.chunks)
        elif usage.completion_tokens and not ask.streams:
            self._pace.reply(ask.uncached, seq.generated, visit.found, self._traffic(), ms)
            self.contention.whole_reply(ask.uncached, seq.generated, visit.found.context, ms)
            first = visit.sent_ms + self.prefill_ms(visit.found.ahead + ask.uncached)
            seq.first_token_ms = min(first, now) if self._dispatcher.timing.settled else None

    def output_len(self, ask: Ask, usage: Usage) -> int:
        """Of each of a request's sequences."""
        tokens = usage.completion_tokens or round(usage.chunks * self._pace.tokens_an_event)
        return max(tokens // ask.sequences, 1)

    def prefill_ms(self, tokens: float) -> float:
        budget, model = self._token_budget, self._dispatcher.timing.model
        return tokens // budget * model.prefill_ms(1, budget) + model.prefill_ms(1, tokens % budget)

    def take_stock(self, now: float, holding: bool) -> None:
        """A reply that is not streamed shows nothing until its end, so the model stands in. A
        silent stream is left out of the plan, or it would stop all that come after it."""
        dispatcher, seqs = self._dispatcher, []
        engine, context = dispatcher.engine, sum(v.seq.input_len for v in self.sent.values())
        step_ms = engine.decode_fixed + engine.per_decode * len(self.sent)
        step_ms += engine.per_context * context
        longest_ms = step_ms + self.prefill_ms(self._token_budget)
        for visit in self.sent.values():
            seq, wait_ms = visit.seq, longest_ms
            if not visit.events:
                wait_ms = self.prefill_ms(visit.found.ahead + visit.ask.uncached) + step_ms
            if not visit.ask.streams and now > visit.sent_ms + wait_ms:
                seq.first_token_ms = visit.sent_ms + wait_ms
                seq.generated = 1 + int((now - seq.first_token_ms) / max(step_ms, 1e-3))
                self.prefilling.pop(visit, None)
            elif holding and now - visit.heard_ms > SILENT[0] * wait_ms + SILENT[1]:
                if seq.row >= 0:
                    dispatcher.withdraw(seq)
                self.prefilling.pop(visit, None)
            for part in (seq, *visit.others):
                if seq.generated:
                    part.generated, part.first_token_ms = seq.generated, seq.first_token_ms
                    part.prefilled = part.input_len + int(part.generated)
                seqs += [part] * (part.row >= 0)
        dispatcher.update(seqs, now)

    def _count(self, visit: Visit, events: int, now: float) -> None:
        seq, each = visit.seq, self._pace.tokens_an_event / visit.ask.sequences
        self._pace.tokens(seq, (events - visit.events) * each, first=not visit.events)
        visit.events, visit.heard_ms, seq.generated = events, now, max(int(events * each), 1)
        if seq.row < 0:  # it was silent
            self._dispatcher.add(seq)

    def _traffic(self) -> Traffic:
        return Traffic(
            sum(visit.ask.uncached for visit in self.prefilling),
            sum(visit.ask.sequences for visit in self.sent.values()),
            sum(visit.ask.input_len for visit in self.sent.values()),
            self._prompts,
            self._prompt_tokens,
        )
