"""Planning a queue, for a continuous engine or in fixed batches."""

import dataclasses
import itertools
import os
from collections.abc import Sequence

import numpy as np
import torch
from gpusa_kernels.batches.problem import Problem

from gpusa import checks, latency
from gpusa import settings as stored_settings
from gpusa.checks import Array
from gpusa.engine import Engine
from gpusa.instance import Instance
from gpusa.latency import LatencyModel
from gpusa.plan import Plan, from_numbers, make_plan
from gpusa.queue import Columns, Queue
from gpusa.search import backends, batches, costs, fleet, warming
from gpusa.search.backends import Backend
from gpusa.search.effort import Effort
from gpusa.search.orders import fleet as orders
from gpusa.search.orders import sequence
from gpusa.search.orders.backlog import BASELINES
from gpusa.settings import Settings

SPREAD = 32  # integer ids in a range of up to so many times their count are matched by a table


class Annealer:
    """Plans one queue a round, starting from the last round's plan for the ids that remain.

    The arguments are those of `schedule`. Use it from one thread at a time.
    """

    def __init__(
        self,
        model: LatencyModel | str,
        max_batch: int | None = None,
        *,
        engine: Engine | None = None,
        seed: int = 0,
        chains: int | None = None,
        device: torch.device | str | None = None,
        backend: str = "auto",
        attainment_weight: float = 1.0,
        settings: Settings | str | os.PathLike[str] | None = None,
        instances: int | Sequence[Instance] | None = None,
        assign: str = "work",
    ) -> None:
        if (max_batch is None) == (engine is None):
            raise checks.WrongType("give either max_batch, for fixed batches, or engine")
        self._seed = checks.whole("seed", seed, 0, 2**64)
        self._weight = checks.weight(attainment_weight)
        self._settings = stored_settings.resolve(settings)
        if chains is not None:
            self._settings = dataclasses.replace(self._settings, chains=chains)
        given = 1 if instances is None else instances, latency.resolve(model)
        if engine is None:
            self._fleet = fleet.Fleet.of(*given, checks.whole("max_batch", max_batch, 1), assign)
            self._engines = []
        else:
            slots = checks.instance("engine", engine, Engine).max_num_seqs
            self._fleet = fleet.Fleet.of(*given, slots, assign, engine.kv_tokens)
            self._engines = orders.engines_of(self._fleet, engine.max_num_batched_tokens)
            if assign != "work":
                raise ValueError(f"assign {assign!r} is for fixed batches only")
        self._backend = backend
        self._device = None if device is None else backends.find_device(device)
        self._last: tuple[Queue, Array] | None = None  # and each request's batch, or its place

    def schedule(
        self, queue: Queue, *, budget_ms: float | None = None, steps: int | None = None
    ) -> Plan:
        """Search for `budget_ms` (50 by default), or for `steps` moves on each chain."""
        backend = self._ready(queue)
        effort, self._seed = Effort.of(budget_ms, steps), self._seed + 1
        plan = self._order if self._engines else self._batch
        return plan(queue, effort, backend, self._seed - 1, self._device or queue._device)

    def prepare(self, queue: Queue) -> str:
        """Compile or load the kernels that this queue needs, and name their backend."""
        return self._ready(queue).name

    def baselines(self, queue: Queue) -> dict[str, Plan]:
        """The plans of plain sorts on the same instances, by name. None is better than ours."""
        columns = checks.instance("queue", queue, Queue)._columns
        if not self._engines:
            return {rule: fleet.baseline(rule, columns, self._fleet) for rule in costs.BASELINES}
        parts = orders.split(columns, queue._prefixes, self._engines)
        return {rule: orders.baseline(rule, parts) for rule in BASELINES}

    def _ready(self, queue: Queue) -> Backend:
        checks.instance("queue", queue, Queue)
        backend = backends.choose(self._backend, self._device, queue._device)
        if self._engines:
            warming.prepare_orders(backend)
        else:
            widest = costs.batch_limit(int(self._fleet.max_batch.max()), len(queue))
            warming.prepare_batches(backend, widest)
        return backend

    def _order(
        self, queue: Queue, effort: Effort, backend: Backend, seed: int, device: torch.device
    ) -> Plan:
        previous = self._last and _previous(*self._last, queue)

        def search(part: orders.Part, others: Array, share: float) -> Array:
            warm = None if previous is None else previous[part.rows]
            problem = sequence.Sequence(part.backlog, self._weight, backend, others, warm)
            return sequence.search(problem, effort.part(share), self._settings, seed)

        parts = orders.split(queue._columns, queue._prefixes, self._engines)
        plan = orders.plan_parts(parts, search, device)
        self._last = queue, plan.priority.cpu().numpy().copy()
        return plan

    def _batch(
        self, queue: Queue, effort: Effort, backend: Backend, seed: int, device: torch.device
    ) -> Plan:
        def search(
            part: Columns, problem: Problem, kv: float, share: float, warm: Array | None = None
        ) -> Array:
            how = effort.part(share), backend, self._settings, seed
            return batches.search(part, problem, kv, *how, warm)

        columns, (_, kind, max_batch, kv_tokens, _) = queue._columns, self._fleet
        if len(kind) > 1:
            return fleet.plan_fleet(columns, self._fleet, self._weight, search, device)
        (jobs,) = fleet.job_tables(columns, self._fleet)
        limit = costs.batch_limit(int(max_batch[0]), len(queue))
        problem = costs.problem_of(columns, jobs, limit, self._weight)
        previous = self._last and _previous(*self._last, queue)
        numbers = search(columns, problem, kv_tokens[0], 1.0, previous)
        self._last = queue, numbers
        return make_plan(columns, jobs, *from_numbers(np.arange(len(queue)), numbers), device)


def _previous(old: Queue, batch: Array, queue: Queue) -> Array | None:
    """Each request's batch in the last plan, or -1; None if all are new."""
    before, now = old._numbered, queue._numbered
    if before is None or now is None or not 0 < (span := _span(before)) <= SPREAD * len(before):
        known = dict(zip(old.ids, batch.tolist(), strict=True))
        found = map(known.get, queue.ids, itertools.repeat(-1))
        previous = np.fromiter(found, np.int64, len(queue))
    else:
        table, low = np.full(span + 1, -1), before.min()
        table[before - low] = batch
        previous = table[np.minimum(np.maximum(now - low, -1), span)]
    return previous if np.count_nonzero(previous >= 0) else None


def _span(ids: Array) -> int:
    return int(ids.max()) - int(ids.min()) + 1 if len(ids) else 0


def schedule(
    queue: Queue,
    model: LatencyModel | str,
    max_batch: int | None = None,
    *,
    engine: Engine | None = None,
    budget_ms: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    chains: int | None = None,
    device: torch.device | str | None = None,
    backend: str = "auto",
    attainment_weight: float = 1.0,
    settings: Settings | str | os.PathLike[str] | None = None,
    instances: int | Sequence[Instance] | None = None,
    assign: str = "work",
) -> Plan:
    """Order `queue`, maximising met ** attainment_weight / latency: for an `engine` that batches
    continuously, or cut into fixed batches of up to `max_batch`.

    `budget_ms` (50 by default) covers the whole call once the kernels are compiled. `steps` is
    the moves of each chain instead, and with `seed` gives the same plan every time. `backend` is
    "auto", "triton", "cpu" or "torch"; `device` defaults to that of the queue's tensors, and is
    where the plan's tensors go. `settings` is a `Settings` or the file that `gpusa tune` saved.
    `instances` spreads the queue over several engines, by predicted "work" or by "memory".
    """
    annealer = Annealer(
        model,
        max_batch,
        engine=engine,
        seed=seed,
        chains=chains,
        device=device,
        backend=backend,
        attainment_weight=attainment_weight,
        settings=settings,
        instances=instances,
        assign=assign,
    )
    return annealer.schedule(queue, budget_ms=budget_ms, steps=steps)
