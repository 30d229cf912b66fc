"""The online planner behind a torch interface."""

import math
import os
import time
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpusa import checks, latency
from gpusa.latency import LatencyModel
from gpusa.online.dispatcher import Capacity, Decision, Dispatcher
from gpusa.online.lengths import Lengths
from gpusa.online.options import Options
from gpusa.online.replanning import Replanner
from gpusa.online.sequence import SeqState, Slo
from gpusa.online.timing import Step, Timing
from gpusa.online.warming import warm_up
from gpusa.queue import Queue


def _none() -> Tensor:
    return torch.zeros(0, dtype=torch.int64)


@dataclass(frozen=True, eq=False)
class Admission:
    """The next step. Admit from the front of `order` while fewer than `limit` requests run.

    An engine that takes whole decisions (`admit_only=False`) first evicts, then prefills the
    chunks, and decodes every other running request that has its prompt done and is not paused.
    """

    order: Tensor  # [N] int64: every row of the waiting queue
    limit: int
    chunks: Tensor = field(default_factory=_none)  # [N] tokens to prefill, by waiting row
    running_chunks: Tensor = field(default_factory=_none)  # [R] the same, by running row
    pauses: Tensor = field(default_factory=_none)  # running rows that make no token in this step
    evictions: Tensor = field(default_factory=_none)  # running rows that go back to waiting
    shed: Tensor = field(default_factory=_none)  # waiting rows to refuse, if `shed` is on


class Planner:
    """Plans for an engine that batches continuously. Call `plan` before each step.

    With `admit_only` it plans for an engine that follows `order` and `limit` and does the rest its
    own way. It follows requests by id. Nobody waits for a token longer than `max_wait_ms` plus
    three times the longest wait under FCFS, and no running request longer than `max_pause_ms`.
    A long queue is ordered by the annealer on a thread of its own, with the prefixes of `waiting`.
    Any other keyword is a setting of the online configuration. Use it from one thread at a time.
    """

    def __init__(
        self,
        model: LatencyModel | str,
        slots: int,
        token_budget: int = 2048,
        *,
        admit_only: bool = True,
        attainment_weight: float = 1.0,
        max_wait_ms: float = 60_000.0,
        max_pause_ms: float = 2000.0,
        **settings: Any,
    ) -> None:
        named = torch.device | os.PathLike  # the configuration has these as text
        options = Options.parse(
            {
                "attainment_weight": attainment_weight,
                "max_wait_ms": checks.in_ms("max_wait_ms", max_wait_ms),
                "max_pause_ms": checks.in_ms("max_pause_ms", max_pause_ms),
                **{key: str(x) if isinstance(x, named) else x for key, x in settings.items()},
            }
        )
        if unused := sorted(options.model_fields_set & {"mode", "config_file", "request_log"}):
            raise ValueError(f"{unused[0]} is a setting of the hook and the gateway alone")
        capacity = Capacity(
            checks.whole("slots", slots, 1),
            checks.whole("token_budget", token_budget, 1),
            bool(admit_only),
        )
        timing = Timing(latency.resolve(model), options.learn_latency)
        self._dispatcher = Dispatcher(options, capacity, Lengths(options), timing)
        self._replanner = Replanner(options)
        warm_up()
        self._replanner.prepare()
        self._seqs: dict[Hashable, SeqState] = {}
        self._last_ms = -math.inf  # of the latest call

    @property
    def model(self) -> LatencyModel:
        """The latency model, refitted to the steps observed."""
        return self._dispatcher.timing.refit()

    def observe(
        self,
        step_ms: float,
        *,
        prefills: int,
        prefill_tokens: int,
        decodes: int,
        context_tokens: int,
        attended: float = 0,
    ) -> None:
        """Learn from one step's time. `context_tokens` is summed over the decoding requests, and
        `attended` is `chunk * (already prefilled + chunk / 2)` summed over the chunks."""
        given = prefills, prefill_tokens, decodes, context_tokens
        counts = (checks.whole(name, n, 0) for name, n in zip(Step._fields, given, strict=False))
        step = Step(*counts, attended=checks.real("attended", attended, 0, 1e30))  # type: ignore[misc]
        self._dispatcher.timing.observe(step, checks.real("step_ms", step_ms))

    def plan(
        self,
        waiting: Queue,
        running: Queue | None = None,
        *,
        generated: Any = 0,
        ttft_ms: Any = 0,
        prefilled: Any = 0,
        free_kv_tokens: float = math.inf,
        now_ms: float | None = None,
    ) -> Admission:
        """In both queues `waited_ms` is the time since arrival, and `output_len` the prediction.

        The next three have a value for each running request: tokens made, the time from arrival
        to the first of them, and (until then, or again after an eviction) tokens prefilled.
        `free_kv_tokens` is what the running requests leave once each has its whole prompt and
        its next token. `now_ms` replaces the clock.
        """
        now = 1000 * time.monotonic() if now_ms is None else checks.real("now_ms", now_ms, 0, 1e15)
        free = checks.real("free_kv_tokens", free_kv_tokens, -checks.MAX_TOKENS)
        checks.instance("waiting", waiting, Queue)
        running = Queue([], []) if running is None else checks.instance("running", running, Queue)
        made, first, done = (
            _each(name, values, len(running))
            for name, values in (
                ("generated", generated),
                ("ttft_ms", ttft_ms),
                ("prefilled", prefilled),
            )
        )
        dispatcher, previous = self._dispatcher, self._seqs
        self._seqs = {}
        busy = self._follow(running, True, previous, now)
        queued = self._follow(waiting, False, previous, now)
        self._last_ms = now
        for seq in previous.values():
            dispatcher.finish(seq, now, completed=seq.resident)

        for seq, count, ttft, prompt in zip(busy, made, first, done, strict=True):
            whole = seq.input_len + int(count)
            resuming = 0 < count == seq.generated and seq.prefilled < whole - 1
            seq.prefilled = whole if count and not resuming else int(prompt)
            seq.resident, seq.generated = True, int(count)
            seq.first_token_ms = seq.arrived_ms + ttft if count else None
        evicted = [seq for seq in queued if seq.resident]
        for seq in evicted:
            seq.resident, seq.prefilled = False, 0
        dispatcher.update(busy + evicted, now)
        dispatcher.set_free_kv_tokens(free)
        dispatcher.refit()
        self._replanner.collect(dispatcher)
        decision = dispatcher.decide(now)
        self._replan(waiting, queued, now, wait=now_ms is not None)
        if decision.shed:
            self._seqs = {key: seq for key, seq in self._seqs.items() if seq.row >= 0}
        return self._admission(decision, queued, busy, waiting._device)

    def _replan(self, waiting: Queue, queued: list[SeqState], now: float, wait: bool) -> None:
        """A caller's own clock stands still while a plan is made, so that runs repeat."""
        if snapshot := self._replanner.snapshot(self._dispatcher, now):
            row = {seq: k for k, seq in enumerate(queued)}
            rows = np.array([row[seq] for seq in self._dispatcher.seqs_of(snapshot.rows)])
            self._replanner.begin(snapshot, partial(waiting._prefixes.take, rows))
            if wait:
                self._replanner.wait()

    def _admission(
        self, decision: Decision, queued: list[SeqState], busy: list[SeqState], device: torch.device
    ) -> Admission:
        def tensor(values: list[int]) -> Tensor:
            return torch.tensor(values, dtype=torch.int64, device=device)

        def rows(seqs: list[SeqState], among: list[SeqState]) -> Tensor:
            row = {seq: k for k, seq in enumerate(among)} if seqs else {}
            return tensor([row[seq] for seq in dict.fromkeys(seqs) if seq in row])

        chunks, paused, evicted, shed = decision
        if self._dispatcher.capacity.admit_only:
            evicted = []
        admitted = sum(not seq.resident for seq in chunks)
        return Admission(
            rows([*chunks, *self._dispatcher.order(), *shed], queued),
            max(len(busy) - len(evicted) + admitted, 1),
            tensor([chunks.get(seq, 0) for seq in queued]),
            tensor([chunks.get(seq, 0) for seq in busy]),
            rows(paused, busy),
            rows(evicted, busy),
            rows(shed, queued),
        )

    def _follow(
        self, queue: Queue, running: bool, previous: dict[Hashable, SeqState], now: float
    ) -> list[SeqState]:
        """The queue's states, taken out of `previous` where a request is still the same one."""
        seqs, fresh = [], []
        for name, row in zip(queue.ids, np.stack(queue._columns, 1).tolist(), strict=True):
            inputs, outputs, e2e, ttft, tpot, waited = row
            # Default ids are row numbers, which the two queues share.
            key = (running, name) if isinstance(queue.ids, range) or name in self._seqs else name
            old, slo = previous.get(key), Slo(e2e, ttft, tpot)
            same = old and (old.input_len, old.slo) == (inputs, slo)
            # One that ran and now waits was evicted, unless it is a newcomer with the same id.
            if old and same and (running or not old.resident or now - waited < self._last_ms):
                seq = previous.pop(key)
                self._dispatcher.revise(seq, now - waited, max(outputs, 1))
            else:
                fresh.append(
                    seq := SeqState(name, now - waited, int(inputs), slo, hint=max(outputs, 1))
                )
            seqs.append(self._seqs.setdefault(key, seq))
        for seq in sorted(fresh, key=lambda seq: seq.arrived_ms):
            self._dispatcher.add(seq)
        return seqs


def _each(name: str, values: Any, count: int) -> list[float]:
    array = checks.numbers(name, values)
    if array.ndim and len(array) != count:
        raise ValueError(f"{name} has {len(array)} values for {count} running requests")
    array = np.broadcast_to(array, count)
    checks.within(name, array, checks.MAX_MS)
    return array.tolist()
