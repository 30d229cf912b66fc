"""Sort by one key and fill each batch."""

import numpy as np

from gpusa import checks, latency
from gpusa.latency import LatencyModel
from gpusa.plan import Plan, from_numbers, make_plan
from gpusa.queue import Queue
from gpusa.search import costs, fleet


def fcfs(queue: Queue, model: LatencyModel | str, max_batch: int) -> Plan:
    """Longest wait first, then row order."""
    return _sorted_plan("fcfs", queue, model, max_batch)


def sjf(queue: Queue, model: LatencyModel | str, max_batch: int) -> Plan:
    """Shortest execution time in a full batch first."""
    return _sorted_plan("sjf", queue, model, max_batch)


def edf(queue: Queue, model: LatencyModel | str, max_batch: int) -> Plan:
    """Earliest deadline first, a deadline being the latest on-time start in a full batch."""
    return _sorted_plan("edf", queue, model, max_batch)


def _sorted_plan(rule: str, queue: Queue, model: LatencyModel | str, max_batch: int) -> Plan:
    queue, model = checks.instance("queue", queue, Queue), latency.resolve(model)
    columns, kv_tokens = queue._columns, latency.kv_tokens(model)
    fleet.refuse_oversize(columns, kv_tokens)
    max_batch = costs.batch_limit(max_batch, len(queue))
    jobs = costs.job_table(columns, model, max_batch)
    order = costs.baseline_order(rule, columns, jobs, max_batch)
    plan = costs.fill(order, np.zeros(len(order), np.int32), columns, max_batch, kv_tokens)
    return make_plan(columns, jobs, *from_numbers(order, plan[order]))
