"""Modelled engines. They alone know a request's true output length."""

import heapq
import itertools
import math
import time
from collections import deque
from dataclasses import dataclass

from gpusa.latency import LatencyModel
from gpusa.online.dispatcher import Dispatcher
from gpusa.online.snapshot import Decision, Policy, Snapshot
from gpusa.online.ticket import Ticket
from gpusa.online.timing import Step


@dataclass(slots=True)
class Request:
    """The truth about a ticket, and what became of it."""

    output_len: int
    finished_ms: float = math.nan


class Engine:
    """Alternates `_begin`, which starts a step and returns its length, and `_end`."""

    def __init__(
        self,
        model: LatencyModel,
        kv_tokens: float,
        dispatcher: Dispatcher,
        policy: Policy,
        in_rounds: bool,
    ) -> None:
        """`in_rounds` plans again only once the last plan's requests have all been admitted."""
        self.dispatcher, self.kv_tokens = dispatcher, kv_tokens
        self.planning_ms: list[float] = []
        self._model, self._policy, self._in_rounds = model, policy, in_rounds
        self._round: list[Ticket] = []
        self._batch_sizes: deque[int] = deque()
        self._now, self._stepping = 0.0, False

    def run_until(self, end_ms: float) -> None:
        while self._now <= end_ms:
            if self._stepping:
                self._stepping = False
                self._end()
            if self._now == end_ms or not (self.dispatcher.order or self.dispatcher.running):
                self._now = end_ms
                return
            self._now += self._begin()
            self._stepping = True

    def _plan(self, free_kv_tokens: float) -> None:
        if not any(ticket.waiting for ticket in self._round):
            began = time.perf_counter()
            self.dispatcher.adopt(
                self.dispatcher.planning(self._decide, self._now, free_kv_tokens)()
            )
            self.planning_ms.append(1000 * (time.perf_counter() - began))
            self._round = self.dispatcher.order[::-1] if self._in_rounds else []

    def _decide(self, snapshot: Snapshot) -> Decision:
        decision = self._policy(snapshot)
        self._batch_sizes = deque(decision.batch_sizes)
        return decision

    def _finish(self, ticket: Ticket, now_ms: float) -> None:
        ticket.generated, ticket.request.finished_ms = ticket.request.output_len, now_ms
        self.dispatcher.finish(ticket, now_ms)

    def _begin(self) -> float:
        raise NotImplementedError

    def _end(self) -> None:
        raise NotImplementedError


class Continuous(Engine):
    """Each step decodes a token of every running request, and prefills within the token budget.

    When the KV cache is full the newest request is preempted, and later computed again, as in vLLM.
    """

    def __init__(
        self,
        model: LatencyModel,
        kv_tokens: float,
        dispatcher: Dispatcher,
        policy: Policy,
        in_rounds: bool,
    ) -> None:
        super().__init__(model, kv_tokens, dispatcher, policy, in_rounds)
        self._steps = self._context = 0  # steps so far; tokens of the decoding requests
        self._decoding: dict[Ticket, int] = {}  # the step at which each had made no tokens
        self._ends: list[tuple[int, int, Ticket]] = []  # heap by the step of the last token
        self._prefilling: dict[Ticket, int] = {}  # tokens left
        self._preempted: deque[Ticket] = deque()
        self._serial = itertools.count()

    def _begin(self) -> float:
        self._make_room()
        decodes, chunks = len(self._decoding), 0
        budget = tokens = max(self.dispatcher.capacity.token_budget - decodes, 0)
        if self.dispatcher.order or self._preempted:
            self._admit(budget - sum(self._prefilling.values()))
        for ticket, left in self._prefilling.items():
            if chunk := min(left, tokens):
                self._prefilling[ticket] -= chunk
                ticket.prefilled = min(ticket.prefilled + chunk, ticket.input_len)
                tokens, chunks = tokens - chunk, chunks + 1
        step = Step(chunks, budget - tokens, decodes, self._context)
        self.dispatcher.timing.observe(step, ms := step.ms(self._model))
        return ms

    def _end(self) -> None:
        self._steps += 1
        self._context += len(self._decoding)
        for ticket in [ticket for ticket, left in self._prefilling.items() if not left]:
            del self._prefilling[ticket]
            ticket.generated += 1
            if ticket.first_token_ms is None:
                ticket.first_token_ms = self._now
            base = self._decoding[ticket] = self._steps - ticket.generated
            self._context += ticket.input_len + ticket.generated
            heapq.heappush(
                self._ends, (base + ticket.request.output_len, next(self._serial), ticket)
            )
        while self._ends and self._ends[0][0] <= self._steps:
            ticket = heapq.heappop(self._ends)[2]
            self._stop_decoding(ticket)
            self._finish(ticket, self._now)

    def _free_kv(self) -> float:
        reserved = sum(ticket.input_len + ticket.generated for ticket in self._prefilling)
        return self.kv_tokens - self._context - len(self._decoding) - reserved

    def _stop_decoding(self, ticket: Ticket) -> None:
        ticket.generated = self._steps - self._decoding.pop(ticket)
        self._context -= ticket.input_len + ticket.generated

    def _make_room(self) -> None:
        while self._free_kv() < 0:
            if self._prefilling:
                ticket = self._prefilling.popitem()[0]
            else:
                self._stop_decoding(ticket := next(reversed(self._decoding)))
                self._ends = sorted(entry for entry in self._ends if entry[2] is not ticket)
            ticket.prefilled = 0
            self._preempted.appendleft(ticket)

    def _admit(self, tokens: int) -> None:
        dispatcher = self.dispatcher
        while self._preempted and tokens > 0:
            size = self._preempted[0].input_len + self._preempted[0].generated
            if size > self._free_kv():
                return
            self._prefilling[self._preempted.popleft()], tokens = size, tokens - size
        if tokens <= 0 or len(dispatcher.running) >= dispatcher.capacity.slots:
            return
        if dispatcher.due(self._now):
            for ticket, base in self._decoding.items():
                ticket.generated = self._steps - base
            self._plan(self._free_kv())
        for ticket in dispatcher.admissions(
            self._now, tokens, self._free_kv(), bool(self._prefilling)
        ):
            dispatcher.start(ticket, self._now)
            self._prefilling[ticket] = ticket.input_len


class Batched(Engine):
    """The paper's engine: a batch starts when the last has ended, and lasts as its slowest."""

    def _begin(self) -> float:
        dispatcher, batch, free = self.dispatcher, [], self.kv_tokens
        if len(dispatcher.order) > 1:
            self._plan(free)
        size = self._batch_sizes.popleft() if self._batch_sizes else dispatcher.capacity.slots
        for ticket in dispatcher.order[:size]:
            if (free := free - ticket.input_len - ticket.request.output_len) < 0:
                break
            batch.append(ticket)
        self._ends = []
        for ticket in batch:
            dispatcher.start(ticket, self._now)
            ticket.first_token_ms = self._now + self._model.prefill_ms(len(batch), ticket.input_len)
            decode = self._model.decode_ms(
                len(batch), ticket.input_len, ticket.request.output_len - 1
            )
            self._ends.append((ticket.first_token_ms + decode, ticket))
        return max(end for end, _ in self._ends) - self._now

    def _end(self) -> None:
        for end, ticket in self._ends:
            self._finish(ticket, end)
