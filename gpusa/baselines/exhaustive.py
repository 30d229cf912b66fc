"""The best plan of a small queue, by dynamic programming over the set already served."""

import itertools
import math

import numpy as np
from gpusa_kernels.batches.problem import TINY

from gpusa import checks, latency
from gpusa.latency import LatencyModel
from gpusa.plan import Plan, make_plan
from gpusa.queue import Queue
from gpusa.search import costs

MAX_EXACT = 10

Batch = tuple[int, ...]
# A partial plan: (end, total latency charged so far, -met, its batches).
Label = tuple[float, float, int, tuple[Batch, ...]]


def exact(
    queue: Queue, model: LatencyModel | str, max_batch: int, *, attainment_weight: float = 1.0
) -> Plan:
    """The optimum, for up to 10 requests."""
    queue, model = checks.instance("queue", queue, Queue), latency.resolve(model)
    count, columns = len(queue), queue._columns
    if count > MAX_EXACT:
        raise ValueError(f"the exact search takes up to {MAX_EXACT} requests, not {count}")
    weight = checks.weight(attainment_weight)
    max_batch = costs.batch_limit(max_batch, count)
    jobs = costs.job_table(columns, model, max_batch)
    options = []
    for size in range(1, max_batch + 1):
        cost, latest = costs.cost(jobs, size).tolist(), costs.latest_start(jobs, size).tolist()
        for rows in itertools.combinations(range(count), size):
            own = [cost[row] for row in rows]
            mask = sum(1 << row for row in rows)
            options.append((mask, rows, max(own), sum(own), [latest[row] for row in rows]))

    labels: list[list[Label]] = [[] for _ in range(1 << count)]
    labels[0].append((0.0, float(columns.waited_ms.sum()), 0, ()))
    for served in range(len(labels) - 1):
        front, labels[served] = _undominated(labels[served]), []
        for mask, rows, length, own_total, dues in options:
            if not mask & served:
                charge = own_total + length * (count - (served | mask).bit_count())
                labels[served | mask] += [
                    (
                        end + length,
                        total + charge,
                        late - sum(end <= d for d in dues),
                        (*plan, rows),
                    )
                    for end, total, late, plan in front
                ]

    def energy(label: Label) -> float:
        return math.log(max(label[1], TINY)) - weight * math.log(max(-label[2], TINY))

    batches = min(labels[-1], key=energy)[3]
    order = np.array([row for batch in batches for row in batch], np.int64)
    return make_plan(columns, jobs, order, np.array([len(batch) for batch in batches], np.int64))


def _undominated(labels: list[Label]) -> list[Label]:
    """Drop each partial plan that another beats on end, total and met alike."""
    front: list[Label] = []
    for label in sorted(labels):
        if not any(kept[1] <= label[1] and kept[2] <= label[2] for kept in front):
            front.append(label)
    return front
