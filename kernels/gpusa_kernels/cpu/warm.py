"""The last round's plan as a start."""

import numpy as np

from gpusa_kernels.cpu.dealing import deal
from gpusa_kernels.cpu.jit import Array, allocating, compiled, inlined
from gpusa_kernels.cpu.scoring import cost, latest
from gpusa_kernels.problem import FOREVER, MAX_SIZE

KEEP = 3  # small batches are hard to make, so a TPOT that one saves counts as so many met jobs
CHOICES = 48  # batches with a free seat that an arrival looks at, the nearest in cost
# Rows of a table of the old batches. LIMIT is the size up to which the members keep their TPOTs,
# and PRICE what a seat costs: the wait for it, and its share of the delay to those behind. EACH is
# the least length for each job, of this batch and all later ones.
SIZE, LIMIT, EACH, START, PRICE = range(5)


@compiled
def adapt(
    jobs: Array, previous: Array, sizes: Array, max_batch: int, weight: float, fill: float
) -> Array:
    """Plans [1 or 2, N] from an old one, whose batches had these `sizes`. `previous` [N] holds each
    job's old batch, or -1 for an arrival. The second is the first with every job dealt anew.

    In the first, an arrival takes the best free seat in a batch that it would not lengthen. The
    rest form new batches, each after the last old one that takes less time for each of its jobs,
    and only `fill` full if any job needs a small batch.
    """
    count, batches = len(previous), len(sizes)
    old, scratch = np.zeros((5, batches)), np.zeros((2, batches), np.int64)
    seated, plans = np.empty(count, np.int64), np.empty((min(max_batch, 2), count), np.int32)
    worth = weight * _survey(jobs, previous, sizes, max_batch, old)
    _seat(jobs, previous, old, worth, scratch[0], scratch[1], seated)
    size = max_batch
    for i in range(count):
        if 1 <= jobs[i, MAX_SIZE] < max_batch:
            size = int(fill * max_batch + 0.5)
            break
    made = _number(jobs, seated, old, size, scratch[0], plans[0])
    if max_batch > 1:
        seats = np.full(made, float(size))
        for i in range(count):
            if seated[i] >= 0:
                seats[plans[0, i]] = old[LIMIT, seated[i]]
        _lift_limits(jobs, plans[0], max_batch, KEEP * worth, seats)
        deal(jobs, plans[0], previous, seats, worth, plans[1])
    return plans


@allocating
def _lift_limits(jobs: Array, plan: Array, max_batch: int, worth: float, seats: Array) -> None:
    """A batch keeps fewer than `max_batch` seats only if the TPOTs that this saves are worth the
    delay to the jobs behind it. Otherwise small batches would pile up from round to round."""
    length, fixed, size = np.zeros(len(seats)), np.zeros(len(seats)), np.zeros(len(seats))
    start, saved = np.zeros(len(seats) + 1), np.zeros(len(seats))
    for i in range(len(plan)):
        k, own = plan[i], cost(jobs, i, seats[plan[i]])
        fixed[k] = cost(jobs, i, 0.0) if own > length[k] else fixed[k]
        length[k], size[k] = max(length[k], own), size[k] + 1
    for k in range(len(seats)):
        start[k + 1] = start[k] + length[k]
    for i in range(len(plan)):
        k = plan[i]
        saved[k] += (jobs[i, MAX_SIZE] < max_batch) & (start[k] <= latest(jobs, i, seats[k]))
    behind = float(len(plan))
    for k in range(len(seats)):
        behind -= size[k]
        if worth * saved[k] <= behind * fixed[k] * (1 - seats[k] / max_batch):
            seats[k] = max_batch


@inlined
def _survey(jobs: Array, previous: Array, sizes: Array, max_batch: int, old: Array) -> float:
    """Fill the table, as if the free seats were taken. Returns the total for each met job."""
    for i in range(len(previous)):
        k = previous[i]
        if k >= 0:
            old[SIZE, k], old[LIMIT, k] = old[SIZE, k] + 1, max_batch
    for i in range(len(previous)):
        k = previous[i]
        if k >= 0 and jobs[i, MAX_SIZE] >= sizes[k]:
            old[LIMIT, k] = min(old[LIMIT, k], np.floor(jobs[i, MAX_SIZE]))
    for i in range(len(previous)):
        k = previous[i]
        if k >= 0:
            old[START, k] = max(old[START, k], cost(jobs, i, old[LIMIT, k]))
    now, behind, met, total = 0.0, float(len(previous)), 0, 0.0
    for k in range(old.shape[1]):
        length, behind = old[START, k], max(behind - old[LIMIT, k], 0.0)
        old[START, k], old[PRICE, k] = now, now + length * behind / max(old[LIMIT, k], 1.0)
        old[EACH, k], now = length / old[LIMIT, k] if length else FOREVER, now + length
    for k in range(old.shape[1] - 1, 0, -1):
        old[EACH, k - 1] = min(old[EACH, k - 1], old[EACH, k])
    for i in range(len(previous)):
        k = previous[i]
        if k >= 0:
            met += old[START, k] <= latest(jobs, i, old[LIMIT, k])
            total += old[START, k] + cost(jobs, i, old[LIMIT, k])
    return total / max(met, 1)


@inlined
def _seat(
    jobs: Array, previous: Array, old: Array, worth: float, seen: Array, free: Array, seated: Array
) -> None:
    """From the costliest job down, so that no batch in `free` would be lengthened."""
    count = 0
    for i in range(len(previous) - 1, -1, -1):
        k = seated[i] = previous[i]
        if k >= 0 and not seen[k] and old[SIZE, k] < old[LIMIT, k]:
            seen[k], free[count], count = 1, k, count + 1
        elif k < 0 and count:
            lowest, chosen = FOREVER, 0
            for at in range(max(count - CHOICES, 0), count):
                k = free[at]
                price = old[PRICE, k] + worth * (old[START, k] > latest(jobs, i, old[LIMIT, k]))
                if price <= lowest:
                    lowest, chosen = price, at
            k = seated[i] = free[chosen]
            old[SIZE, k] += 1
            if old[SIZE, k] == old[LIMIT, k]:
                count -= 1
                for at in range(chosen, count):
                    free[at] = free[at + 1]


@inlined
def _number(
    jobs: Array, seated: Array, old: Array, max_batch: int, number: Array, batch: Array
) -> int:
    """Counts back from the last batch, so that the one that is not full is the cheapest. Returns
    how many there are."""
    made, k, seats, left = 0, len(number) - 1, 0, 0
    for i in range(len(seated)):
        left += seated[i] < 0
    for i in range(len(seated) - 1, -2, -1):
        if i >= 0 and seated[i] >= 0:
            continue
        if seats == 0:
            seats = min(left, max_batch)
            each = cost(jobs, i, float(seats)) / seats if seats else -FOREVER
            while k >= 0 and (old[EACH, k] > each or old[SIZE, k] == 0):
                made += old[SIZE, k] > 0
                number[k], k = made, k - 1
            made += seats > 0
        if i >= 0:
            batch[i], seats, left = made, seats - 1, left - 1
    for i in range(len(seated)):
        batch[i] = made - (batch[i] if seated[i] < 0 else number[seated[i]])
    return made
