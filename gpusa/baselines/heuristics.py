"""Sort by one key and fill each batch."""

import numpy as np
from gpusa_kernels.cpu.jit import compiled, unsigned
from gpusa_kernels.cpu.scoring import cost, latest

from gpusa import checks, costs, latency
from gpusa.checks import Array
from gpusa.latency import LatencyModel
from gpusa.plan import Plan, from_numbers, make_plan
from gpusa.queue import MAX_REQUESTS, Columns, Queue

COST, ARRIVAL, LATEST_START, DEADLINE = range(4)  # what a heuristic sorts by
ROW_MASK = (1 << (MAX_REQUESTS - 1).bit_length()) - 1


def fcfs(queue: Queue, model: LatencyModel | str, max_batch: int) -> Plan:
    """Longest wait first, then row order."""
    return _sorted_plan(ARRIVAL, queue, model, max_batch)


def sjf(queue: Queue, model: LatencyModel | str, max_batch: int) -> Plan:
    """Shortest execution time in a full batch first."""
    return _sorted_plan(COST, queue, model, max_batch)


def edf(queue: Queue, model: LatencyModel | str, max_batch: int) -> Plan:
    """Earliest deadline first, a deadline being the latest on-time start in a full batch."""
    return _sorted_plan(LATEST_START, queue, model, max_batch)


def starts(queue: Columns, jobs: Array, max_batch: Array, cut: int) -> tuple[Array, Array]:
    """The rows [N] in cost order, and for those rows each heuristic's batch numbers [4, N].

    `max_batch` is [1] or, where it differs by row, [N]. A new batch begins every `cut` rows.
    """
    table = _keys(queue.slo_e2e_ms, queue.slo_ttft_ms, queue.waited_ms, jobs, max_batch)
    table.sort()
    return _cut(table, cut)


@compiled
def _keys(e2e: Array, ttft: Array, waited: Array, jobs: Array, max_batch: Array) -> Array:
    """[4, N] integers that sort as the keys do, with the row in place of a key's last bits.

    NumPy sorts values several times faster than it sorts indices, and this makes the sort stable.
    Keys that agree to ten digits count as tied.
    """
    table = np.empty((4, len(jobs)))
    for i in range(len(jobs)):
        size = max_batch[min(i, len(max_batch) - 1)]
        table[COST, i], table[LATEST_START, i] = cost(jobs, i, size), latest(jobs, i, size)
        table[ARRIVAL, i], table[DEADLINE, i] = -waited[i], min(e2e[i], ttft[i]) - waited[i]
    words = table.view(np.int64)
    for k in range(len(words)):
        for i in range(len(jobs)):
            magnitude = words[k, i] & (2**63 - 1 - ROW_MASK)
            words[k, i] = (-magnitude if words[k, i] < 0 else magnitude) | i
    return words


@compiled
def _cut(table: Array, max_batch: int) -> tuple[Array, Array]:
    rows, plans = table[COST] & ROW_MASK, np.empty(table.shape, np.int32)
    job = np.empty(len(rows), np.uint32)
    for at, row in enumerate(rows):
        job[row] = at
    for k in range(len(table)):
        for at in range(len(rows)):
            plans[k, job[table[k, at] & ROW_MASK]] = unsigned(at) // unsigned(max_batch)
    return rows, plans


def _sorted_plan(key: int, queue: Queue, model: LatencyModel | str, max_batch: int) -> Plan:
    queue, model = checks.instance("queue", queue, Queue), latency.resolve(model)
    max_batch = costs.batch_limit(max_batch, len(queue))
    jobs = costs.job_table(queue._columns, model, max_batch)
    *_, e2e, ttft, _, waited = queue._columns
    order = np.sort(_keys(e2e, ttft, waited, jobs, np.array([max_batch]))[key]) & ROW_MASK
    return make_plan(queue._columns, jobs, *from_numbers(order, np.arange(len(jobs)) // max_batch))
