"""The last round's plan as a start."""

import numpy as np

from gpusa_kernels.cpu.dealing import deal
from gpusa_kernels.cpu.jit import Array, allocating, compiled, unsigned
from gpusa_kernels.cpu.scoring import batch_sizes, cost, on_time, score_plan
from gpusa_kernels.problem import COST, COUNT, MAX_BATCH, MAX_SIZE

KEEP = 2  # small batches are hard to make, so a TPOT that one saves counts as so many met jobs
# Of the arrivals' own batches. Free seats leave with the batches that are served, and a search
# seldom makes more, so a plan would run out of the small batches that tight TPOTs need.
FILL = 0.4


@compiled
def draft(jobs: Array, terms: Array, plan: Array) -> int:
    """Give a batch to each arrival, whose place in `plan` [N] is negative, and number the batches
    anew. Returns how many there are.

    Arrivals form batches of their own, each after the last old one that is cheaper, and only FILL
    full if any job needs a small batch.
    """
    count, size, batches = int(terms[COUNT]), int(terms[MAX_BATCH]), 0
    for i in range(count):
        batches = max(batches, plan[i] + 1)
        if 1 <= jobs[i, MAX_SIZE] < terms[MAX_BATCH]:
            size = int(FILL * terms[MAX_BATCH] + 0.5)
    costliest, number = np.full(batches, count), np.zeros(batches, np.int64)
    for i in range(count):
        if plan[i] >= 0:
            costliest[plan[i]] = i
    # Counts back from the last batch, so that the one that is not full is the cheapest.
    made, k, seats = 0, batches - 1, 0
    for i in range(count - 1, -2, -1):
        if i >= 0 and plan[i] >= 0:
            continue
        if i < 0 or not seats:
            while k >= 0 and costliest[k] > i:
                made += costliest[k] < count
                number[k], k = made, k - 1
            made, seats = made + (i >= 0), size
        if i >= 0:
            plan[i], seats = -made, seats - 1
    for i in range(count):
        plan[i] = made + (plan[i] if plan[i] < 0 else -number[plan[i]])
    return made


@compiled
def refit(jobs: Array, terms: Array, weight: float, plan: Array, compact: bool) -> Array:
    """[N]: the batches of `plan`, with every job dealt anew. To `compact` it, the emptiest are
    given up; otherwise each keeps its size."""
    count, out = int(terms[COUNT]), np.zeros(len(plan), np.int32)
    met, total = score_plan(jobs, terms, plan)
    worth, sizes = weight * total / max(met, 1.0), batch_sizes(plan[:count])
    seats, most = sizes, terms[MAX_BATCH]
    if compact:
        seats = _limits(jobs, plan[:count], sizes, most)
        _lift_limits(jobs, plan[:count], sizes, most, KEEP * worth, seats)
    deal(jobs, plan[:count], sizes, seats, worth, out)
    return out


@allocating
def _limits(jobs: Array, plan: Array, sizes: Array, max_batch: float) -> Array:
    """For each batch, the size up to which its members keep their TPOTs."""
    limit = np.full(len(sizes), max_batch)
    for i in range(len(plan)):
        k = unsigned(plan[i])
        limit[k] = min(limit[k], jobs[i, MAX_SIZE] if jobs[i, MAX_SIZE] >= sizes[k] else max_batch)
    return limit


@allocating
def _lift_limits(
    jobs: Array, plan: Array, sizes: Array, max_batch: float, worth: float, seats: Array
) -> None:
    """A batch keeps fewer than `max_batch` seats only if the TPOTs that this saves are worth the
    delay to the jobs behind it. Otherwise small batches would pile up from round to round."""
    length, fixed = np.zeros(len(seats)), np.zeros(len(seats))
    start, saved = np.zeros(len(seats) + 1), np.zeros(len(seats))
    for i in range(len(plan)):
        k = unsigned(plan[i])
        own = cost(jobs, i, seats[k])
        fixed[k], length[k] = jobs[i, COST] if own > length[k] else fixed[k], max(length[k], own)
    for k in range(len(seats)):
        start[k + 1] = start[k] + length[k]
    for i in range(len(plan)):
        k = unsigned(plan[i])
        saved[k] += (jobs[i, MAX_SIZE] < max_batch) & on_time(jobs, i, seats[k], start[k])
    behind = float(len(plan))
    for k in range(len(seats)):
        behind -= sizes[k]
        if worth * saved[k] <= behind * fixed[k] * (1 - seats[k] / max_batch):
            seats[k] = max_batch
