"""The online planner behind a torch interface."""

import math
import os
import time
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpusa import checks
from gpusa.latency import LatencyModel
from gpusa.online.annealing import Annealing
from gpusa.online.dispatcher import Dispatcher
from gpusa.online.lengths import Lengths
from gpusa.online.options import Options
from gpusa.online.snapshot import Capacity
from gpusa.online.ticket import Slo, Ticket
from gpusa.online.timing import Step, Timing
from gpusa.queue import Queue


@dataclass(frozen=True, eq=False)
class Admission:
    """Admit from the front of `order` while fewer than `limit` requests run."""

    order: Tensor  # [N] int64: every row of the waiting queue
    limit: int


class Planner:
    """Plans admissions for an engine that batches continuously. Call `plan` before each step.

    It follows requests by id, and searches again only when something relevant has changed. Of
    the admissions made while a request has waited over `max_wait_ms`, `overdue_share` go to the
    oldest. The other keywords are those of `gpusa.schedule`. Use it from one thread at a time.
    """

    def __init__(
        self,
        model: LatencyModel,
        slots: int,
        token_budget: int = 2048,
        *,
        attainment_weight: float = 1.0,
        max_wait_ms: float = 120_000.0,
        overdue_share: float = 0.1,
        budget_ms: float | None = None,
        steps: int | None = None,
        seed: int = 0,
        device: torch.device | str | None = None,
        backend: str = "auto",
        settings: str | os.PathLike[str] | None = None,
    ) -> None:
        options = Options.parse(
            {
                "attainment_weight": attainment_weight,
                "max_wait_ms": max_wait_ms,
                "overdue_share": overdue_share,
                "budget_ms": budget_ms,
                "steps": steps,
                "seed": seed,
                "device": None if device is None else str(device),
                "backend": backend,
                "settings": None if settings is None else os.fspath(settings),
            }
        )
        capacity = Capacity(
            checks.whole("slots", slots, 1), checks.whole("token_budget", token_budget, 1)
        )
        self._dispatcher = Dispatcher(options, capacity, Lengths(options), Timing(model))
        self._policy = Annealing(options).warm_up()
        self._tickets: dict[Hashable, Ticket] = {}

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
    ) -> None:
        """Learn from one step's time. `context_tokens` is summed over the decoding requests."""
        given = prefills, prefill_tokens, decodes, context_tokens
        step = Step(
            *(checks.whole(name, n, 0) for name, n in zip(Step._fields, given, strict=True))
        )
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
        to the first of them, and (until then) prompt tokens done. `now_ms` replaces the clock.
        """
        now = 1000 * time.monotonic() if now_ms is None else checks.real("now_ms", now_ms, 0, 1e15)
        free = checks.real("free_kv_tokens", free_kv_tokens)
        running = Queue([], []) if running is None else running
        made, first, done = (
            _each(name, values, len(running))
            for name, values in (
                ("generated", generated),
                ("ttft_ms", ttft_ms),
                ("prefilled", prefilled),
            )
        )
        dispatcher, previous = self._dispatcher, self._tickets
        self._tickets = {}
        busy = self._follow(running, True, previous, now)
        queued = self._follow(waiting, False, previous, now)
        for ticket in previous.values():
            dispatcher.finish(ticket, now, completed=not ticket.waiting)

        tokens, chunking = float(dispatcher.capacity.token_budget), False
        for ticket, count, ttft, prompt in zip(busy, made, first, done, strict=True):
            dispatcher.start(ticket, ticket.arrived_ms + ttft if count else now)
            ticket.generated, ticket.prefilled = (
                int(count),
                ticket.input_len if count else int(prompt),
            )
            ticket.first_token_ms = ticket.arrived_ms + ttft if count else None
            tokens -= max(ticket.input_len - ticket.prefilled, 1)
            chunking |= not count
        if dispatcher.due(now):
            dispatcher.adopt(dispatcher.planning(self._policy, now, free)())

        chosen = dispatcher.admissions(now, max(tokens, 1), free, chunking)
        row = {ticket: k for k, ticket in enumerate(queued)}
        order = [row[ticket] for ticket in dict.fromkeys(chosen + dispatcher.order)]
        return Admission(
            torch.tensor(order, dtype=torch.int64, device=waiting._device),
            max(len(busy) + len(chosen), 1),
        )

    def _follow(
        self, queue: Queue, running: bool, previous: dict[Hashable, Ticket], now: float
    ) -> list[Ticket]:
        """The queue's tickets, taken out of `previous` where a request is still the same one."""
        tickets, fresh = [], []
        for name, row in zip(queue.ids, np.stack(queue._columns, 1).tolist(), strict=True):
            inputs, outputs, e2e, ttft, tpot, waited = row
            # Default ids are row numbers, which the two queues share.
            key = (running, name) if isinstance(queue.ids, range) or name in self._tickets else name
            old, slo = previous.get(key), Slo(e2e, ttft, tpot)
            if old and (old.input_len, old.slo) == (inputs, slo) and (running or old.waiting):
                ticket = previous.pop(key)
                self._dispatcher.revise(ticket, now - waited, max(outputs, 1))
            else:
                fresh.append(
                    ticket := Ticket(name, now - waited, int(inputs), slo, hint=max(outputs, 1))
                )
            tickets.append(self._tickets.setdefault(key, ticket))
        for ticket in sorted(fresh, key=lambda ticket: ticket.arrived_ms):
            self._dispatcher.add(ticket)
        return tickets


def _each(name: str, values: Any, count: int) -> list[float]:
    array = checks.numbers(name, values)
    if array.ndim and len(array) != count:
        raise ValueError(f"{name} has {len(array)} values for {count} running requests")
    array = np.broadcast_to(array, count)
    checks.within(name, array, checks.MAX_MS)
    return array.tolist()
