"""The times of one job, and the score of whole plans."""

import numpy as np

from gpusa_kernels.batches.problem import (
    COST,
    COST_SLOPE,
    END_BY,
    FIRST_BY,
    FIRST_SLOPE,
    FOREVER,
    MAX_SIZE,
    MIN_SIZE,
    TINY,
    Problem,
)
from gpusa_kernels.jit import Array, allocating, compiled, inlined, unsigned


@inlined
def cost(jobs: Array, i: int, size: float) -> float:
    return jobs[i, COST] + jobs[i, COST_SLOPE] * size


@inlined
def latest(jobs: Array, i: int, size: float) -> float:
    """The latest start at which job i is on time in a batch of this size."""
    by_end = jobs[i, END_BY] - jobs[i, COST_SLOPE] * size
    due = min(by_end, jobs[i, FIRST_BY] - jobs[i, FIRST_SLOPE] * size)
    return due if (jobs[i, MIN_SIZE] <= size) & (size <= jobs[i, MAX_SIZE]) else -FOREVER


@inlined
def energy(met: float, total: float, weight: float) -> float:
    return np.log(max(total, TINY)) - weight * np.log(max(met, TINY))


@allocating
def score_plan(problem: Problem, plan: Array) -> tuple[float, float]:
    """(The met jobs, the total latency)."""
    jobs, batches = problem.jobs, 0
    for number in plan:
        batches = max(batches, number + 1)
    size, start = np.zeros(batches), np.zeros(batches + 1)
    for number in plan:
        size[unsigned(number)] += 1
    for i in range(unsigned(len(plan))):
        k = unsigned(plan[i])
        start[k + 1] = max(start[k + 1], cost(jobs, i, size[k]))
    for k in range(batches):
        start[k + 1] += start[k]
    met, total = 0, problem.base_total
    for i in range(unsigned(len(plan))):
        k = unsigned(plan[i])
        met += start[k] <= latest(jobs, i, size[k])
        total += start[k] + cost(jobs, i, size[k])
    return problem.base_met + met, total


@compiled
def score_chains(first: int, stride: int, problem: Problem, plans: Array, scores: Array) -> None:
    for chain in range(first, len(plans), stride):
        scores[chain, 0], scores[chain, 1] = score_plan(problem, plans[chain])
