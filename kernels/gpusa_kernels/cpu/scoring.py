"""Score whole plans."""

import numpy as np

from gpusa_kernels.cpu.jit import Array, allocating, compiled, inlined, unsigned
from gpusa_kernels.cpu.vectors import Vector, minimum
from gpusa_kernels.problem import (
    BASE_MET,
    BASE_TOTAL,
    COST,
    COST_SLOPE,
    COUNT,
    END_BY,
    FIRST_BY,
    FIRST_SLOPE,
    FOREVER,
    MAX_SIZE,
    MIN_SIZE,
    PRICE,
    TINY,
)

REPEAT = 1e6  # more than any difference in energy


@inlined
def cost(jobs: Array, i: int, size: float) -> float:
    return jobs[i, COST] + jobs[i, COST_SLOPE] * size


@inlined
def due_by(jobs: Array, i: int, size: float) -> float:
    """As `latest`, but for the limits on size."""
    by_end = jobs[i, END_BY] - jobs[i, COST_SLOPE] * size
    return min(by_end, jobs[i, FIRST_BY] - jobs[i, FIRST_SLOPE] * size)


@inlined
def _fits(jobs: Array, i: int, size: float) -> bool:
    return (jobs[i, MIN_SIZE] <= size) & (size <= jobs[i, MAX_SIZE])


@inlined
def latest(jobs: Array, i: int, size: float) -> float:
    """The latest start at which job i is on time in a batch of this size."""
    due, fits = due_by(jobs, i, size), _fits(jobs, i, size)
    return due if fits else -FOREVER


@inlined
def on_time(jobs: Array, i: int, size: float, start: float) -> bool:
    """As `start <= latest`, with no branch."""
    return _fits(jobs, i, size) & (start <= due_by(jobs, i, size))


@inlined
def on_time_in(job: Array, size: Vector, start: Vector) -> Vector:
    """As `on_time`, for one job in several batches."""
    due = minimum(job[END_BY] - job[COST_SLOPE] * size, job[FIRST_BY] - job[FIRST_SLOPE] * size)
    return (start <= due) & (job[MIN_SIZE] <= size) & (size <= job[MAX_SIZE])


@inlined
def energy(met: float, total: float, weight: float) -> float:
    return np.log(max(total, TINY)) - weight * np.log(max(met, TINY))


@allocating
def batch_sizes(plan: Array) -> Array:
    batches = 0
    for i in range(len(plan)):
        batches = max(batches, plan[i] + 1)
    sizes = np.zeros(batches)
    for i in range(len(plan)):
        sizes[unsigned(plan[i])] += 1
    return sizes


@allocating
def timetable(jobs: Array, count: int, batch: Array) -> tuple[Array, Array]:
    """Size and start of each batch of one plan. One more start follows, which is the end."""
    size = batch_sizes(batch[:count])
    start = np.zeros(len(size) + 1)
    for i in range(count):
        k = unsigned(batch[i])
        start[k + 1] = max(start[k + 1], cost(jobs, i, size[k]))
    for k in range(len(size)):
        start[k + 1] += start[k]
    return size, start


@allocating
def score_plan(jobs: Array, terms: Array, batch: Array) -> tuple[float, float]:
    """(met, total) of one plan."""
    count = int(terms[COUNT])
    size, start = timetable(jobs, count, batch)
    met, total = terms[BASE_MET], terms[BASE_TOTAL] + terms[PRICE] * start[-1]
    for i in range(count):
        k = unsigned(batch[i])
        met += on_time(jobs, i, size[k], start[k])
        total += start[k] + cost(jobs, i, size[k])
    return met, total


@compiled
def score_rows(
    lane: int, lanes: int, jobs: Array, terms: Array, batch: Array, met: Array, total: Array
) -> int:
    """Fill this lane's share of `met` and `total` [P, C] from `batch` [P, C, N]."""
    for row in range(lane, met.size, lanes):
        p, c = divmod(row, met.shape[1])
        met[p, c], total[p, c] = score_plan(jobs[p], terms[p], batch[p, c])
    return 0


@compiled
def rank_plans(
    jobs: Array, terms: Array, weight: float, batch: Array, keep: int
) -> tuple[Array, Array]:
    """See `cpu.rank`. On a tie the earlier plan wins."""
    groups, plans, count = batch.shape
    ranked, best_met = np.empty((groups, min(plans, keep), count), np.int32), np.empty(groups)
    met, energies = np.empty(plans), np.empty(plans)
    for p in range(groups):
        for c in range(plans):
            met[c], total = score_plan(jobs[p], terms[p], batch[p, c])
            energies[c] = energy(met[c], total, weight)
        for place in range(ranked.shape[1]):
            best = 0
            for c in range(plans):
                best = c if energies[c] < energies[best] else best
            lowest = energies[best]
            for c in range(plans):  # its equals go behind all that differ
                energies[c] += REPEAT * (energies[c] == lowest)
            energies[best] = FOREVER
            best_met[p] = best_met[p] if place else met[best]
            for i in range(count):
                ranked[p, place, i] = batch[p, best, i]
    return ranked, best_met
