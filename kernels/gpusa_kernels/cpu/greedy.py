"""Starting plans for a `max_batch` of 1, by a dispatching rule.

The next job is the one that would lose most if it were left to its shortest-first turn: its own
wait and, if that would lose its SLO, the worth of a met job, less its delay to those it passes.
"""

import numpy as np

from gpusa_kernels.cpu.jit import Array, compiled, inlined, monotonic, signed, unsigned
from gpusa_kernels.cpu.scoring import cost, latest
from gpusa_kernels.cpu.starts import even_cut
from gpusa_kernels.problem import COUNT, FOREVER, TINY

# Each row builds one plan: (worth of a met job, as a share of its true worth; the slack that
# counts as urgent, as a share of the plan's length; stretch of a job's shortest-first start, for
# the urgent jobs that will pass it).
RECIPES = np.array(
    [
        (0.5, 0.03, 1.5),
        (1.0, 0.03, 1.0),
        (0.7, 0.01, 1.3),
        (1.0, 0.01, 1.5),
        (0.3, 0.03, 1.2),
        (2.0, 0.01, 1.2),
        (0.5, 0.1, 1.2),
        (1.5, 0.06, 1.2),
    ]
)


@compiled
def greedy_rows(
    lane: int,
    lanes: int,
    jobs: Array,
    terms: Array,
    weight: float,
    recipes: Array,
    deadline: float,
    batch: Array,
) -> int:
    """Fill `batch` [P, len(recipes), N]. Past the deadline, jobs are left in cost order."""
    waiting, times = np.empty(jobs.shape[1], np.uint32), np.empty((2, jobs.shape[1]))
    for row in range(lane, len(terms) * len(recipes), lanes):
        r, p = divmod(row, len(terms))
        count, span, now = int(terms[p, COUNT]), 0.0, 0.0
        if not count:
            continue
        worth = recipes[r, 0] * even_cut(jobs[p], terms[p], weight, batch[p, r]).early_worth
        for i in range(count):
            waiting[i], times[0, i], times[1, i] = i, cost(jobs[p], i, 1.0), latest(jobs[p], i, 1.0)
            span += times[0, i]
        for place in range(count):
            chosen, urgent = place, recipes[r, 1] * span + TINY
            if not (deadline and monotonic() > deadline):
                chosen += _next(waiting[place:count], times, now, worth, urgent, recipes[r, 2])
            job = waiting[chosen]
            for k in range(chosen, place, -1):
                waiting[k] = waiting[k - 1]
            batch[p, r, job], now = place, now + times[0, job]
    return 0


@inlined
def _next(
    waiting: Array, times: Array, now: float, worth: float, urgent: float, stretch: float
) -> int:
    """Its place in `waiting`. `times` holds each job's cost and latest start."""
    best, chosen, turn = -FOREVER, 0, 0.0
    for k in range(unsigned(len(waiting))):
        length, slack = times[0, waiting[k]], times[1, waiting[k]] - now
        gain = turn - length * k
        if gain + worth < best:
            break
        if slack >= 0:
            doomed = min(max(0.5 + (turn * stretch - slack) / (0.8 * turn + TINY), 0.0), 1.0)
            gain += worth * doomed * urgent / (urgent + slack)
        if gain > best:
            best, chosen = gain, signed(k)
        turn += length
    return chosen
