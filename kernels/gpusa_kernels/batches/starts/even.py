"""Cost order in equal batches, which the other starts measure themselves by."""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.batches.cpu.scoring import energy, latest, score_plan
from gpusa_kernels.batches.problem import FOREVER, Problem
from gpusa_kernels.jit import compiled, unsigned
from gpusa_kernels.parameters import PARAMETERS

LEAST_ROOM = 0.04


class Even(NamedTuple):
    size: int  # the best for all batches alike
    worth: float  # of a met job, in ms of total latency
    room: float  # 1, or less under overload: how many are met of the jobs that could be


@compiled
def even_batches(problem: Problem) -> Even:
    jobs, weight = problem.jobs, problem.weight
    plan, size = np.empty(len(jobs), np.int32), problem.max_batch
    lowest, best, worth, own_met, misses = FOREVER, size, 0.0, 0.0, 0
    while size and misses < 2:
        for i in range(len(jobs)):
            plan[i] = unsigned(i) // unsigned(size)
        met, total = score_plan(problem, plan)
        misses += 1
        if energy(met, total, weight) < lowest:
            lowest, misses = energy(met, total, weight), int(met > 0)
            best, worth, own_met = size, weight * total / max(met, 1.0), met - problem.base_met
        size = size * 2 // 3
    feasible = 0
    for i in range(unsigned(len(jobs))):
        feasible += latest(jobs, i, float(best)) >= 0
    room = own_met / max(PARAMETERS.least_met * feasible, 1.0)
    return Even(best, worth, min(max(room, LEAST_ROOM), 1.0))
