"""Between a plan's batch numbers and its seats, the form that pairs work on."""

import numpy as np

from gpusa_kernels.cpu.jit import Array, compiled
from gpusa_kernels.problem import COUNT

SPARE = 0.03  # empty batches that a chain is given, as a share of those in use


@compiled
def to_seats(batch: Array, terms: Array, width: int) -> Array:
    """[P, C, batches, width] from batch numbers [P, C, N], with a few batches to spare."""
    used = 0
    for p in range(batch.shape[0]):
        for c in range(batch.shape[1]):
            for i in range(int(terms[p, COUNT])):
                used = max(used, batch[p, c, i] + 1)
    count = int(used * (1 + SPARE)) + 2
    seats = np.full((*batch.shape[:2], count, width), batch.shape[2], np.int32)
    for p in range(batch.shape[0]):
        for c in range(batch.shape[1]):
            size = np.zeros(count, np.int64)
            for i in range(int(terms[p, COUNT])):
                seats[p, c, batch[p, c, i], size[batch[p, c, i]]] = i
                size[batch[p, c, i]] += 1
    return seats


@compiled
def from_seats(seats: Array, jobs: int) -> Array:
    batch = np.zeros((*seats.shape[:2], jobs), np.int32)
    for p in range(seats.shape[0]):
        for c in range(seats.shape[1]):
            number = 0
            for row in seats[p, c]:
                for i in row:
                    if i < jobs:
                        batch[p, c, i] = number
                number += row[0] < jobs
    return batch
