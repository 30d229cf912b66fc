"""Fixed batches as a problem for the annealer: its starts, its mix of moves and its energy."""

import time

import numpy as np
import torch
from gpusa_kernels.batches import cpu
from gpusa_kernels.batches.problem import Problem
from gpusa_kernels.batches.starts.even import even_batches
from gpusa_kernels.batches.starts.horizons import horizon_plans
from gpusa_kernels.batches.starts.warm import add_arrivals
from gpusa_kernels.parameters import PARAMETERS, Sweep
from gpusa_kernels.threads import spread
from torch import Tensor

from gpusa.checks import Array
from gpusa.queue import Columns
from gpusa.search import costs, loop
from gpusa.search.backends import Backend
from gpusa.search.effort import Effort
from gpusa.search.loop import energy
from gpusa.settings import Settings

MOST_STARTS = 32
CLOSING = 0.5  # of the time of the set-up, that is kept for the result
# Pairs keep a slot for every job that a batch may hold. So no batch is searched that is over the
# first of these and over the second times the best even size, though a baseline's may still win.
WIDEST = 32, 3


class Batches:
    """`plans` give the jobs, in cost order, their batch numbers."""

    def __init__(self, problem: Problem, backend: Backend, warm: Array | None) -> None:
        """`problem` holds an array. `warm` [N] is the last round's plan, with -1 for an arrival."""
        self.backend, self.size, self._warm = backend, len(problem.jobs), warm
        self._even = even_batches(problem)
        widest = max(WIDEST[0], WIDEST[1] * self._even.size)
        if warm is not None:
            widest = max(widest, int(np.bincount(warm + 1)[1:].max()))
        self._problem = problem._replace(max_batch=min(problem.max_batch, widest))
        self._sent = self._problem._replace(jobs=backend.send(problem.jobs))
        self._kernels = backend.kernels("batches")

    def starts(self, moves: float) -> Array:
        problem, count = self._problem, int(min(max(moves / self.size, 1), MOST_STARTS))
        plans = np.empty((count, self.size), np.int32)
        spread(horizon_plans, count, self.size, problem, self._even, plans)
        others = [np.arange(self.size, dtype=np.int32) // self._even.size]
        if self._warm is not None:
            add_arrivals(problem, warm := self._warm.astype(np.int32))
            others.append(warm)
        return np.concatenate((others, plans))

    def sweep(
        self, plans: Tensor, heat: Tensor, sweep: Sweep, moves: float
    ) -> tuple[Tensor, Tensor]:
        """A search cools twice: by rounds of pairs, and then by single moves. A short one runs
        cooler, so as not to melt its starts. Heat loses SLOs, so a hot one values them more."""
        each, turn, best = self.backend.round_moves(self.size), 1 - self._pairs_share(moves), plans
        heated = min(moves / self.size / PARAMETERS.full_heat_moves, 1) ** 0.2
        weight = self._problem.weight * (1 + PARAMETERS.hot_weight * heated**2 * sweep.end)
        problem = self._sent._replace(weight=weight)
        if pairs := _between(sweep, 1.0, turn):
            scale = min((1 - turn) * moves / each / PARAMETERS.full_heat_rounds, 1) ** 0.5
            rounds = pairs._replace(steps=max(round(pairs.steps / each), 1))
            plans = best = self._kernels.resample_pairs(problem, plans, scale * heat, rounds)
        if singles := _between(sweep, turn, 0.0):
            # In a plan of few batches, a move changes more.
            scale = heated * turn**0.2 * (1 + 8 * self._even.size / self.size) ** 0.5
            plans, best = self._kernels.single_moves(problem, plans, scale * heat, singles)
        return plans, best

    def _pairs_share(self, moves: float) -> float:
        """Pairs settle a long plan soonest. But they take start times as fixed, which is far from
        true in a plan of few batches, and given time single moves find more."""
        batches = self.size / self._even.size
        share = float(np.interp(batches, PARAMETERS.pairs_from_batches, (0, 1)))
        share *= self._problem.max_batch > 1
        return min(share, PARAMETERS.pairs_moves * self.size / max(moves, 1))

    def energies(self, plans: Tensor) -> Array:
        return energy(self._kernels.score(self._sent, plans).cpu().numpy(), self._problem.weight)

    def exact_energies(self, plans: Array) -> Array:
        return energy(scores(self._problem, plans), self._problem.weight)


def _between(sweep: Sweep, high: float, low: float) -> Sweep | None:
    """The part of a sweep that lies between these, which cools as if they were 1 and 0."""
    begin, end = min(sweep.begin, high), max(sweep.end, low)
    if begin <= end:
        return None
    steps = round(sweep.steps * (begin - end) / (sweep.begin - sweep.end))
    return Sweep(steps, (begin - low) / (high - low), (end - low) / (high - low), sweep.seed)


def scores(problem: Problem, plans: Array) -> Array:
    """[C, 2] on the CPU: the met jobs and the total latency."""
    tensors = problem._replace(jobs=torch.from_numpy(problem.jobs)), torch.from_numpy(plans)
    return cpu.score(*tensors).numpy()


def search(
    queue: Columns,
    problem: Problem,
    kv_tokens: float,
    effort: Effort,
    backend: Backend,
    settings: Settings,
    seed: int,
    previous: Array | None = None,
) -> Array:
    """[N]: each request's batch, in a plan that is no worse than a baseline's. `problem` has the
    jobs in the queue's order, and `previous` their batches in the last plan or -1.

    The moves know nothing of memory. So they keep to batches that fit with requests of the mean
    length, and a batch that then overflows passes its costliest requests on to the next.
    """
    count, began = len(problem.jobs), time.monotonic()
    if count < 2:
        return np.zeros(count, np.int32)
    plans = [costs.baseline_plan(rule, queue, problem, kv_tokens) for rule in costs.BASELINES]
    to_beat = energy(scores(problem, np.array(plans)), problem.weight)
    tokens = queue.input_len + queue.output_len
    fitting = int(min(problem.max_batch, kv_tokens / max(tokens.mean(), 1)))
    rows = costs.cost_order(problem.jobs, fitting)
    ordered = problem._replace(jobs=problem.jobs.take(rows, 0), max_batch=fitting)
    if previous is not None and np.bincount(previous + 1)[1:].max() > fitting:
        previous = None
    batches = Batches(ordered, backend, None if previous is None else previous[rows])
    plan = np.empty(count, np.int32)
    plan[rows] = loop.anneal(batches, effort.less_closing(began, CLOSING), settings, seed)
    if np.bincount(plan, tokens).max() > kv_tokens:
        order = rows[plan[rows].argsort(kind="stable")]
        plan = costs.fill(order, plan, queue, problem.max_batch, kv_tokens)
    found = energy(scores(problem, plan[None]), problem.weight)[0]
    return plan if found <= to_beat.min() else plans[to_beat.argmin()]
