"""The orders of the sorting heuristics, and the one in which a search holds its jobs."""

import numpy as np

from gpusa_kernels.cpu.jit import Array, compiled, unsigned
from gpusa_kernels.cpu.scoring import cost, latest
from gpusa_kernels.problem import COST as FIXED
from gpusa_kernels.problem import COST_SLOPE, TINY

COST, ARRIVAL, LATEST_START, DEADLINE, LIKELY_COST = range(5)  # what an order is sorted by
ROW_MASK = (1 << 17) - 1  # holds the row of the longest queue
LIKELY = 0.68  # of the square-root rule, since a search gains most in its smaller batches
SAMPLED = 256  # about so many jobs tell it


@compiled
def sort_keys(
    e2e: Array, ttft: Array, waited: Array, jobs: Array, max_batch: Array, likely: float
) -> Array:
    """[4 or 5, N] integers that sort as the keys do, with the row in place of a key's last bits.
    LIKELY_COST is left out where the `likely` size is a full batch, since it is then COST.

    NumPy sorts values several times faster than it sorts indices, and this makes the sort stable.
    Keys that agree to ten digits count as tied.
    """
    keys = LIKELY_COST
    for most in max_batch:
        keys = LIKELY_COST + 1 if likely < most else keys
    table = np.empty((keys, len(jobs)))
    for i in range(len(jobs)):
        size = float(max_batch[min(i, len(max_batch) - 1)])
        table[COST, i], table[LATEST_START, i] = cost(jobs, i, size), latest(jobs, i, size)
        table[ARRIVAL, i], table[DEADLINE, i] = -waited[i], min(e2e[i], ttft[i]) - waited[i]
        if keys > LIKELY_COST:
            table[LIKELY_COST, i] = cost(jobs, i, min(likely, size))
    words = np.empty(table.shape, np.int64)
    for k in range(len(words)):
        for i in range(len(jobs)):
            bits = np.float64(table[k, i]).view(np.int64)
            magnitude = bits & (2**63 - 1 - ROW_MASK)
            words[k, i] = (-magnitude if bits < 0 else magnitude) | i
    return words


@compiled
def likely_size(jobs: Array, instances: int) -> float:
    """Of a batch, were there no limit. A larger one spreads its fixed cost, which all later jobs
    wait for, and slows each of its own jobs. The two balance at sqrt(jobs * fixed / slope)."""
    fixed = slope = 0.0
    for i in range(0, len(jobs), len(jobs) // SAMPLED | 1):  # odd, since kinds of job may alternate
        fixed += np.sqrt(max(jobs[i, FIXED], 0.0))
        slope += np.sqrt(max(jobs[i, COST_SLOPE], 0.0))
    return max(LIKELY * np.sqrt(len(jobs) / instances) * fixed / max(slope, TINY), 1.0)


@compiled
def cut_orders(table: Array, max_batch: int) -> tuple[Array, Array]:
    rows, plans = np.empty(table.shape[1], np.int64), np.empty(table.shape, np.int32)
    job, key = np.empty(len(rows), np.uint32), LIKELY_COST if len(table) > LIKELY_COST else COST
    for at in range(len(rows)):
        rows[at] = table[key, at] & ROW_MASK
        job[rows[at]] = at
    for k in range(len(table)):
        for number, first in enumerate(range(0, len(rows), max_batch)):
            for at in range(unsigned(first), unsigned(min(first + max_batch, len(rows)))):
                plans[k, job[table[k, at] & ROW_MASK]] = number
    return rows, plans
