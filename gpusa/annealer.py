"""Planning a queue under the batched engine model."""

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
from gpusa.instance import Instance
from gpusa.latency import LatencyModel
from gpusa.plan import Plan, from_numbers, make_plan
from gpusa.queue import Columns, Queue
from gpusa.search import backends, batches, costs, fleet, warming
from gpusa.search.effort import Effort
from gpusa.settings import Settings

SPREAD = 32  # integer ids in a range of up to so many times their count are matched by a table


class Annealer:
    """Plans one queue a round, starting from the last round's plan for the ids that remain.

    The arguments are those of `schedule`. Use it from one thread at a time.
    """

    def __init__(
        self,
        model: LatencyModel | str,
        max_batch: int,
        *,
        seed: int = 0,
        chains: int | None = None,
        device: torch.device | str | None = None,
        backend: str = "auto",
        attainment_weight: float = 1.0,
        settings: Settings | str | os.PathLike[str] | None = None,
        instances: int | Sequence[Instance] | None = None,
        assign: str = "work",
    ) -> None:
        self._model = model = latency.resolve(model)
        self._max_batch = checks.whole("max_batch", max_batch, 1)
        self._seed = checks.whole("seed", seed, 0, 2**64)
        self._weight = checks.weight(attainment_weight)
        self._settings = stored_settings.resolve(settings)
        if chains is not None:
            self._settings = dataclasses.replace(self._settings, chains=chains)
        self._fleet = (
            None if instances is None else fleet.Fleet.of(instances, model, max_batch, assign)
        )
        self._backend = backend
        self._device = None if device is None else backends.find_device(device)
        self._last: tuple[Queue, Array] | None = None  # and each request's batch

    def schedule(
        self, queue: Queue, *, budget_ms: float | None = None, steps: int | None = None
    ) -> Plan:
        """Search for `budget_ms` (50 by default), or for `steps` moves on each chain."""
        checks.instance("queue", queue, Queue)
        max_batch, columns = costs.batch_limit(self._max_batch, len(queue)), queue._columns
        backend = backends.choose(self._backend, self._device, queue._device)
        warming.prepare_batches(backend, max_batch)
        effort, device = Effort.of(budget_ms, steps), self._device or queue._device
        seed, self._seed = self._seed, self._seed + 1

        def search(
            part: Columns, problem: Problem, share: float, warm: Array | None = None
        ) -> Array:
            how = effort.part(share), backend, self._settings, seed
            return batches.search(part, problem, *how, warm)

        if self._fleet:
            return fleet.plan_fleet(columns, self._fleet, self._weight, search, device)
        jobs = costs.job_table(columns, self._model, max_batch)
        problem = costs.problem_of(columns, jobs, max_batch, self._weight)
        numbers = search(columns, problem, 1.0, self._last and _previous(*self._last, queue))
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
    max_batch: int,
    *,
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
    """Order `queue` and cut it into batches, maximising met ** attainment_weight / latency.

    `budget_ms` (50 by default) covers the whole call once the kernels are compiled. `steps` is
    the moves of each chain instead, and with `seed` gives the same plan every time. `backend` is
    "auto", "triton", "cpu" or "torch"; `device` defaults to that of the queue's tensors, and is
    where the plan's tensors go. `settings` is a `Settings` or the file that `gpusa tune` saved.
    `instances` spreads the queue over several engines, by predicted "work" or by "memory".
    """
    annealer = Annealer(
        model,
        max_batch,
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
