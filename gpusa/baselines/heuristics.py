"""Sort by one key and fill each batch."""

import numpy as np
from gpusa_kernels.cpu.jit import compiled, unsigned
from gpusa_kernels.cpu.scoring import cost, latest

from gpusa import costs
from gpusa.checks import Array
from gpusa.latency import LatencyModel
from gpusa.plan import Plan, from_numbers, make_plan
from gpusa.queue import Columns, Queue

COST, ARRIVAL, LATEST_START, DEADLINE = range(4)  # what a heuristic sorts by


def fcfs(queue: Queue, model: LatencyModel, max_batch: int) -> Plan:
    """Longest wait first, then row order."""
    return _sorted_plan(ARRIVAL, queue, model, max_batch)


def sjf(queue: Queue, model: LatencyModel, max_batch: int) -> Plan:
    """Shortest execution time in a full batch first."""
    return _sorted_plan(COST, queue, model, max_batch)


def edf(queue: Queue, model: LatencyModel, max_batch: int) -> Plan:
    """Earliest deadline first, a deadline being the latest on-time start in a full batch."""
    return _sorted_plan(LATEST_START, queue, model, max_batch)


def starts(queue: Columns, jobs: Array, max_batch: Array, cut: int) -> tuple[Array, Array]:
    """The rows [N] in cost order, and for those rows each heuristic's batch numbers [4, N].

    `max_batch` is [1] or, where it differs by row, [N]. A new batch begins every `cut` rows.
    """
    table = _keys(queue.slo_e2e_ms, queue.slo_ttft_ms, queue.waited_ms, jobs, max_batch)
    return _cut(table, table.argsort(), cut)


@compiled
def _keys(e2e: Array, ttft: Array, waited: Array, jobs: Array, max_batch: Array) -> Array:
    table = np.empty((4, len(jobs)))
    for i in range(len(jobs)):
        size = max_batch[min(i, len(max_batch) - 1)]
        table[COST, i], table[LATEST_START, i] = cost(jobs, i, size), latest(jobs, i, size)
        table[ARRIVAL, i], table[DEADLINE, i] = -waited[i], min(e2e[i], ttft[i]) - waited[i]
    return table


@compiled
def _cut(table: Array, orders: Array, max_batch: int) -> tuple[Array, Array]:
    """`orders` sorts each row of `table`, with ties in any order; here they go by row number.

    NumPy's stable sort would do that, at several times the cost of its vectorised one.
    """
    count = table.shape[1]
    plans, rows = np.empty(table.shape, np.int32), np.empty(count, np.int64)
    tie, place, taken = np.empty((3, count), np.int64)
    for k in range(len(table)):
        head = 0
        for at in range(count):
            head = head if table[k, orders[k, at]] == table[k, orders[k, head]] else at
            tie[orders[k, at]], taken[at] = head, 0
        for row in range(count):
            place[row] = tie[row] + taken[tie[row]]
            taken[tie[row]] += 1
            if k == 0:
                rows[place[row]] = row
        for at in range(count):
            plans[k, at] = unsigned(place[rows[at]]) // unsigned(max_batch)
    return rows, plans


def _sorted_plan(key: int, queue: Queue, model: LatencyModel, max_batch: int) -> Plan:
    max_batch = costs.batch_limit(max_batch, len(queue))
    jobs = costs.job_table(queue._columns, model, max_batch)
    *_, e2e, ttft, _, waited = queue._columns
    order = _keys(e2e, ttft, waited, jobs, np.array([max_batch]))[key].argsort(kind="stable")
    return make_plan(queue._columns, jobs, *from_numbers(order, np.arange(len(jobs)) // max_batch))
