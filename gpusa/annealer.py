"""Planning a queue under the batched engine model."""

import dataclasses
import itertools
import os
import time
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from gpusa_kernels import cpu
from gpusa_kernels.problem import Problem

from gpusa import checks, latency
from gpusa import settings as stored_settings
from gpusa.checks import Array
from gpusa.instance import Instance
from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.plan import Plan, from_numbers, make_plan
from gpusa.queue import Queue
from gpusa.search import backends, costs, crossover, fleet, large
from gpusa.search.effort import check_effort, effort_left
from gpusa.search.solve import search
from gpusa.search.warming import prepare
from gpusa.settings import Settings

WARM_SHARE = 0.7  # of a queue that the last plan must have held, for the search to build on it
PASSES = 2  # of mending the last plan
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
        seconds, moves = check_effort(budget_ms, steps)
        max_batch = costs.batch_limit(self._max_batch, len(queue))
        sizes = len(queue), max_batch, bool(self._fleet)
        backend = ready(self._backend, self._device, queue._device, *sizes)
        return self._search(queue, max_batch, backend, seconds, moves)

    def _search(
        self,
        queue: Queue,
        max_batch: int,
        backend: backends.Backend,
        seconds: float | None,
        moves: int,
        both: bool = True,
    ) -> Plan:
        """`backend` has the kernels ready that this queue needs. `both` is that of `search`."""
        columns = queue._columns
        began, device = time.monotonic(), self._device or queue._device
        seed, self._seed = self._seed, self._seed + 1

        def improve(problem: Problem, starts: Array) -> Array:
            effort = effort_left(began, seconds, moves)
            return search(problem, starts, effort, backend, self._settings, seed)

        if self._fleet:
            return fleet.plan_fleet(columns, self._fleet, self._weight, improve, device)
        jobs = costs.job_table(columns, self._model, max_batch)
        problem, rows, starts = costs.sorted_problem(columns, jobs, max_batch, self._weight)
        jobs = problem.jobs.numpy()[0]  # lets go of the table in row order
        effort = effort_left(began, seconds, moves)  # first: matching ids adds nothing to the end
        warm = None
        if self._last and (previous := _previous(*self._last, queue)) is not None:
            passes = 1 if large.serves(costs.Sizes.of(problem)) else PASSES
            mended = cpu.mend(problem, previous[rows], passes if max_batch > 1 else 0)
            starts = np.concatenate((mended, starts))
            held = np.count_nonzero(previous >= 0) / len(previous)
            warm = mended[None] if held >= WARM_SHARE else None
        batch = search(problem, starts[None], effort, backend, self._settings, seed, warm, both)[0]

        job_of = np.empty_like(rows)
        job_of[rows] = np.arange(len(rows))
        self._last = queue, batch[job_of]
        return make_plan(columns, jobs, *from_numbers(rows, batch), device, job_of=job_of)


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


def ready(
    name: str,
    device: torch.device | None,
    home: torch.device,
    count: int,
    max_batch: int,
    several: bool,
) -> backends.Backend:
    """The backend for a queue of `count` requests whose tensors are at `home`, compiled."""
    backend = backends.choose(name, device, home)
    _warm_up(backend, several)
    if name == "auto" and backend != backends.CPU:
        pays = crossover.pays(crossover.ratios(backend), count) and backend.has_pairs(max_batch)
        return backend if pays else backends.CPU
    return backend


@cache
def _warm_up(backend: backends.Backend, several: bool) -> None:
    """Compile or load the search and the code around it, so that no budget pays for that."""
    prepare(backend)
    queue, model = Queue(1, 1), LatencyModel.preset(DEFAULT_PRESET)
    if backend.name == "triton" and backend.device.type == "cuda":
        crossover.calibrate(backend)
    for rule in fleet.RULES if several else ():
        engines = fleet.Fleet.of(1, model, 1, rule)
        fleet.plan_fleet(queue._columns, engines, 1.0, lambda _, starts: starts[:, 0])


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
