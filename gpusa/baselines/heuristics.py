"""Sort by one key and fill each batch."""

from collections.abc import Callable

import numpy as np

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


def keys(queue: Columns, jobs: Array, max_batch: Array | int) -> list[Array]:
    """What the starting plans sort by; cost is first and arrival second."""
    return [key(queue, jobs, max_batch) for key in (_cost, _arrival, _latest_start, _deadline)]


def starts(queue: Columns, jobs: Array, max_batch: int) -> tuple[Array, Array]:
    """The rows [N] in cost order, and each heuristic's batch numbers [4, N] for those rows."""
    orders = [key.argsort(kind="stable") for key in keys(queue, jobs, max_batch)]
    plans, numbers = np.empty((len(orders), len(jobs)), np.int32), np.arange(len(jobs)) // max_batch
    for plan, order in zip(plans, orders, strict=True):
        plan[order] = numbers
    return orders[0], plans.take(orders[0], 1)


def _sorted_plan(key: Key, queue: Queue, model: LatencyModel, max_batch: int) -> Plan:
    max_batch = costs.batch_limit(max_batch, len(queue))
    jobs = costs.job_table(queue._columns, model, max_batch)
    order = key(queue._columns, jobs, max_batch).argsort(kind="stable")
    return make_plan(queue._columns, jobs, *from_numbers(order, np.arange(len(jobs)) // max_batch))
