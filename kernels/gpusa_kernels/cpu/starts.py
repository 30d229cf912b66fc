"""What the builders of starting plans share, and the last round's plan as a start."""

import numpy as np

from gpusa_kernels.cpu.jit import Array, compiled, unsigned
from gpusa_kernels.cpu.scoring import energy, score_plan
from gpusa_kernels.problem import COUNT, FOREVER, MAX_BATCH


@compiled
def even_cut(jobs: Array, terms: Array, weight: float, batch: Array) -> tuple[int, float]:
    """The best single batch size for cost order, and the total that a met job is worth there."""
    count, size = int(terms[COUNT]), int(terms[MAX_BATCH])
    lowest, best, worth, misses = FOREVER, size, 0.0, 0
    while size and misses < 2:
        for i in range(count):
            batch[i] = unsigned(i) // unsigned(size)
        met, total = score_plan(jobs, terms, batch)
        misses += 1
        if energy(met, total, weight) < lowest:
            lowest, misses = energy(met, total, weight), int(met > 0)
            best, worth = size, weight * total / max(met, 1.0)
        size = size * 2 // 3
    return best, worth


@compiled
def adapt(previous: Array, max_batch: int) -> Array:
    """Complete an old plan. `previous` [N] holds each job's old batch, or -1 for an arrival.

    An arrival takes a free seat in the cheapest batch that it would not lengthen. The rest form
    new batches, each placed before the first old batch that holds only costlier jobs.
    """
    count, old = len(previous), previous.max() + 1
    size, cheapest = np.zeros(old, np.int64), np.zeros(old, np.int64)
    for i in range(count - 1, -1, -1):
        if previous[i] >= 0:
            size[previous[i]] += 1
            cheapest[previous[i]] = i

    key, seen, room, rooms = np.full(count, -1), np.zeros(old, np.bool_), np.empty(old, np.int64), 0
    for i in range(count - 1, -1, -1):
        k = previous[i]
        if k >= 0 and not seen[k] and size[k] < max_batch:
            seen[k], room[rooms] = True, k
            rooms += 1
        elif k < 0 and rooms:
            k = room[rooms - 1]
            size[k] += 1
            rooms -= size[k] == max_batch
        key[i] = k

    number, batch = np.zeros(old, np.int32), np.empty(count, np.int32)
    made, k, seats = 0, 0, 0
    for i in range(count + 1):
        if i < count and key[i] >= 0:
            continue
        if seats == 0 or i == count:
            while k < old and (cheapest[k] < i or size[k] == 0):
                number[k] = made
                made += size[k] > 0
                k += 1
            made, seats = made + 1, max_batch
        if i < count:
            batch[i], seats = made - 1, seats - 1
    for i in range(count):
        if key[i] >= 0:
            batch[i] = number[key[i]]
    return batch
