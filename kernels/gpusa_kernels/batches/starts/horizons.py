"""Starting plans in a few passes over the jobs.

Cost order gives the least latency, but leaves long and urgent jobs late. Time is cut at horizons
that grow geometrically. Before each one runs a group of the jobs that are due by then, would miss
in cost order, and are worth the delay to the jobs that they pass; cost order fills the time left.
"""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.batches.cpu.scoring import cost, latest
from gpusa_kernels.batches.problem import FOREVER, MAX_SIZE, TINY, Problem
from gpusa_kernels.batches.starts.even import Even
from gpusa_kernels.hashing import mix
from gpusa_kernels.jit import Array, compiled, inlined, internal, unsigned

STRETCH = 4.0  # a job is safe if it can afford this many times its wait in cost order


class Recipe(NamedTuple):
    """How one start is built. The first is the usual best, and the others are drawn around it."""

    worth: float  # of a job that is met by running it early, in ms of total latency
    first: float  # the first horizon, as a share of the last deadline that matters
    growth: float  # each horizon over the one before
    size: int  # of a batch
    small: float  # the size of batches for jobs with tight TPOTs, as a share of their mean limit


@compiled
def horizon_plans(first: int, stride: int, problem: Problem, even: Even, plans: Array) -> None:
    """Fill `plans` [S, N]."""
    tables, places = np.empty((4, plans.shape[1])), np.empty((2, plans.shape[1]), np.uint32)
    for number in range(first, len(plans), stride):
        _build(problem.jobs, _recipe(problem, even, number), tables, places, plans[number])


@inlined
def _recipe(problem: Problem, even: Even, number: int) -> Recipe:
    """Under overload, a long job that runs early takes scarce time from many short ones. So its
    worth falls with the room, and the deadlines that matter lie within a few batches."""
    worth = 0.3 * even.worth * even.room ** min(1.35 + 0.045 * even.size, 2.3)
    worth *= max(problem.weight, 1.0) ** (even.room - 1) * 1.8 ** _spread(number, 0)
    first = min(0.05 * 3 ** _spread(number, 1) / even.room**1.2, 0.5)
    # A horizon's group must fill several batches, so the more batches, the closer horizons can be.
    growth = min(9 / (len(problem.jobs) / even.size) ** 0.62, 1.0) * 1.8 ** _spread(number, 2)
    # Free slots vanish easily and are hard to make, yet a small batch for tight TPOTs needs many.
    size = int(np.ceil(even.size * (1 - 0.22 * max(_spread(number, 3), 0.0))))
    return Recipe(worth, first, 1.05 + growth, size, 0.85 + 0.15 * _spread(number, 4))


@inlined
def _spread(number: int, part: int) -> float:
    """From -1 to 1, and 0 for the first recipe."""
    return (mix(8 * number + part) / 2**31 - 1) * (number > 0)


@internal
def _build(jobs: Array, recipe: Recipe, tables: Array, places: Array, batch: Array) -> None:
    share, due, small_share, small_due = tables[0], tables[1], tables[2], tables[3]
    waiting, group, left, usual = places[0], places[1], len(jobs), recipe.size
    span = reach = tight = limits = 0.0
    for i in range(unsigned(left)):
        share[i], due[i] = cost(jobs, i, float(usual)) * (1 / usual), latest(jobs, i, float(usual))
        span, waiting[i] = span + share[i], i
        reach = max(reach, due[i] if due[i] < FOREVER / 2 else 0.0)
        needy = (jobs[i, MAX_SIZE] >= 1) & (jobs[i, MAX_SIZE] < usual)
        tight, limits = tight + needy, limits + (jobs[i, MAX_SIZE] if needy else 0.0)
    small = max(int(recipe.small * limits / tight), 1) if tight else 0
    for i in range(unsigned(left if small else 0)):
        small_share[i] = cost(jobs, i, float(small)) * (1 / small)
        small_due[i] = latest(jobs, i, float(small)) if jobs[i, MAX_SIZE] < usual else -FOREVER
        reach = max(reach, small_due[i])

    reach = min(reach, span)
    horizon, now, head, number = max(recipe.first * reach, TINY), 0.0, 0, 0
    while head < left:
        for kind in range(1 + (small > 0)):
            size = small if kind else usual
            behind = left - head
            taken = kept = slot = 0
            start, turn = now, 0.0
            for k in range(unsigned(head), unsigned(left)):
                i = waiting[k]
                if kind:
                    own, by = small_share[i], small_due[i]
                    wanted = min(by, now + turn) < horizon
                else:
                    own, by = share[i], due[i]
                    wanted = by < min(horizon, start + STRETCH * turn)
                price = share[i] * kept + (own - share[i]) * behind - turn
                if wanted & (start <= by) & (price < recipe.worth):
                    group[unsigned(taken)], taken, slot = i, taken + 1, slot + 1
                    if slot == size:
                        start, slot = start + own * size, 0
                else:
                    waiting[unsigned(kept)], kept, turn = i, kept + 1, turn + share[i]

            # The cheapest of the waiting take the group's spare slots, in its first batch.
            left, head = kept, min(-taken % size, kept)
            for k in range(head):
                batch[waiting[k]] = number
            slot = head
            for k in range(taken):
                batch[group[k]], slot = number, slot + 1
                if slot == size or k == taken - 1:
                    now, number, slot = now + cost(jobs, group[k], float(size)), number + 1, 0

        while head < left and (now < 0.95 * horizon or horizon >= reach):
            stop = min(head + usual, left)
            for k in range(unsigned(head), unsigned(stop)):
                batch[waiting[k]] = number
            now, number, head = now + usual * share[waiting[stop - 1]], number + 1, stop
        horizon = max(horizon, now) * recipe.growth
