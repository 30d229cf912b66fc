"""The orders of the sorting heuristics."""

import numpy as np

from gpusa_kernels.cpu.jit import Array, compiled, unsigned
from gpusa_kernels.cpu.scoring import cost, latest

COST, ARRIVAL, LATEST_START, DEADLINE = range(4)  # what a heuristic sorts by
ROW_MASK = (1 << 17) - 1  # holds the row of the longest queue


@compiled
def sort_keys(e2e: Array, ttft: Array, waited: Array, jobs: Array, max_batch: Array) -> Array:
    """[4, N] integers that sort as the keys do, with the row in place of a key's last bits.

    NumPy sorts values several times faster than it sorts indices, and this makes the sort stable.
    Keys that agree to ten digits count as tied.
    """
    table = np.empty((4, len(jobs)))
    for i in range(len(jobs)):
        size = float(max_batch[min(i, len(max_batch) - 1)])
        table[COST, i], table[LATEST_START, i] = cost(jobs, i, size), latest(jobs, i, size)
        table[ARRIVAL, i], table[DEADLINE, i] = -waited[i], min(e2e[i], ttft[i]) - waited[i]
    words = np.empty(table.shape, np.int64)
    for k in range(len(words)):
        for i in range(len(jobs)):
            bits = np.float64(table[k, i]).view(np.int64)
            magnitude = bits & (2**63 - 1 - ROW_MASK)
            words[k, i] = (-magnitude if bits < 0 else magnitude) | i
    return words


@compiled
def cut_orders(table: Array, max_batch: int) -> tuple[Array, Array]:
    rows, plans = np.empty(table.shape[1], np.int64), np.empty(table.shape, np.int32)
    job = np.empty(len(rows), np.uint32)
    for at in range(len(rows)):
        rows[at] = table[COST, at] & ROW_MASK
        job[rows[at]] = at
    for k in range(len(table)):
        for number, first in enumerate(range(0, len(rows), max_batch)):
            for at in range(unsigned(first), unsigned(min(first + max_batch, len(rows)))):
                plans[k, job[table[k, at] & ROW_MASK]] = number
    return rows, plans
