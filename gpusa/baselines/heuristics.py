"""Sort by one key and fill each batch."""

from collections.abc import Callable

import numpy as np
from gpusa_kernels.cpu.jit import compiled, unsigned

from gpusa import costs
from gpusa.checks import Array
from gpusa.latency import LatencyModel
from gpusa.plan import Plan, from_numbers, make_plan
from gpusa.queue import Columns, Queue

Key = Callable[[Columns, Array, Array | int], Array]


def _arrival(queue: Columns, jobs: Array, max_batch: Array | int) -> Array:
    return -queue.waited_ms


def _cost(queue: Columns, jobs: Array, max_batch: Array | int) -> Array:
    return costs.cost(jobs, max_batch)


def _latest_start(queue: Columns, jobs: Array, max_batch: Array | int) -> Array:
    return costs.latest_start(jobs, max_batch)


def _deadline(queue: Columns, jobs: Array, max_batch: Array | int) -> Array:
    return np.minimum(queue.slo_e2e_ms, queue.slo_ttft_ms) - queue.waited_ms


def fcfs(queue: Queue, model: LatencyModel, max_batch: int) -> Plan:
    """Longest wait first, then row order."""
    return _sorted_plan(_arrival, queue, model, max_batch)


def sjf(queue: Queue, model: LatencyModel, max_batch: int) -> Plan:
    """Shortest execution time in a full batch first."""
    return _sorted_plan(_cost, queue, model, max_batch)


def edf(queue: Queue, model: LatencyModel, max_batch: int) -> Plan:
    """Earliest deadline first, a deadline being the latest on-time start in a full batch."""
    return _sorted_plan(_latest_start, queue, model, max_batch)


def starts(queue: Columns, jobs: Array, max_batch: Array | int, cut: int) -> tuple[Array, Array]:
    """The rows [N] in cost order, and for those rows the batch numbers [4, N] of each heuristic,
    cut every `cut` rows. Cost order is the first and arrival order the second."""
    keys = _cost, _arrival, _latest_start, _deadline
    table = np.array([key(queue, jobs, max_batch) for key in keys])
    return _cut(table, table.argsort(), cut)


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


def _sorted_plan(key: Key, queue: Queue, model: LatencyModel, max_batch: int) -> Plan:
    max_batch = costs.batch_limit(max_batch, len(queue))
    jobs = costs.job_table(queue._columns, model, max_batch)
    order = key(queue._columns, jobs, max_batch).argsort(kind="stable")
    return make_plan(queue._columns, jobs, *from_numbers(order, np.arange(len(jobs)) // max_batch))
