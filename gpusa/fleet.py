"""Planning one queue over several instances: assign, then anneal all their queues in one call."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpusa_kernels import cpu
from gpusa_kernels import problem as col
from gpusa_kernels.cpu.jit import compiled
from gpusa_kernels.problem import Problem

from gpusa import checks, costs
from gpusa.baselines import heuristics
from gpusa.checks import Array, RowError
from gpusa.instance import Instance
from gpusa.latency import LatencyModel
from gpusa.online.assignment import MAX_INSTANCES, most_memory
from gpusa.plan import Plan, from_numbers, make_plan
from gpusa.queue import MAX_REQUESTS, Columns

RULES = "work", "memory"


class Fleet(NamedTuple):
    models: list[LatencyModel]
    max_batch: Array  # [K]
    kv_tokens: Array  # [K]
    rule: str

    @classmethod
    def of(
        cls, instances: int | Sequence[Instance], model: LatencyModel, max_batch: int, rule: str
    ) -> "Fleet":
        if not isinstance(instances, Sequence):
            instances = [Instance()] * checks.whole("instances", instances, 1, MAX_INSTANCES)
        if not 0 < len(instances) <= MAX_INSTANCES or not all(
            isinstance(i, Instance) for i in instances
        ):
            raise ValueError(f"instances must be a count, or 1 to {MAX_INSTANCES} gpusa.Instance")
        if rule not in RULES:
            raise ValueError(f"assign must be one of {', '.join(RULES)}, not {rule!r}")
        return cls(
            [instance.model or model for instance in instances],
            np.array(
                [min(instance.max_batch or max_batch, MAX_REQUESTS) for instance in instances]
            ),
            np.array([instance.kv_tokens for instance in instances], np.float64),
            rule,
        )


def plan_fleet(
    queue: Columns,
    fleet: Fleet,
    weight: float,
    improve: Callable[[Problem, Array], Array],
    device: torch.device | None = None,
) -> Plan:
    """`improve` takes the instances' problems and starting plans, and returns a plan for each."""
    count, groups = len(queue.input_len), len(fleet.models)
    home, jobs, limit = assign(queue, fleet)

    # Each instance's requests fill a row of a padded table, in cost order.
    sizes, limits = np.bincount(home, minlength=groups), limit[home]
    first = sizes.cumsum() - sizes
    keys = heuristics.keys(queue, jobs, limits)
    orders = np.stack([np.lexsort((key, home)) for key in keys])
    rows, group = orders[0], home[orders[0]]
    seat = np.arange(count) - first[group]
    numbers = np.empty((len(keys), count), np.int32)
    np.put_along_axis(numbers, orders, seat // limits[rows], 1)
    table = np.zeros((groups, max(sizes.max(), 1), col.JOB_COLUMNS))
    starts = np.zeros((groups, len(keys), table.shape[1]), np.int32)
    table[group, seat], starts[group, :, seat] = jobs[rows], numbers[:, rows].T

    # G is one ratio over all instances, so each problem carries the others' scores as its base.
    terms = np.zeros((groups, col.TERM_COLUMNS))
    terms[:, col.COUNT], terms[:, col.MAX_BATCH] = sizes, limit
    problem = Problem(torch.from_numpy(table), torch.from_numpy(terms), weight)
    met, total = (
        t.numpy()[:, 0] for t in cpu.score(problem, torch.from_numpy(starts[:, :1].copy()))
    )
    terms[:, col.BASE_MET] = met.sum() - met
    terms[:, col.BASE_TOTAL] = total.sum() - total + queue.waited_ms.sum()

    found = improve(problem, starts)
    batches = (found.max(1) + 1) * (sizes > 0)
    order, batch_sizes = from_numbers(
        rows, found[group, seat] + (batches.cumsum() - batches)[group]
    )
    return make_plan(queue, jobs, order, batch_sizes, device, np.arange(groups).repeat(batches))


def assign(queue: Columns, fleet: Fleet) -> tuple[Array, Array, Array]:
    """Each request's instance [N] and job there [N, JOB_COLUMNS], and the batch limits [K]."""
    tokens = queue.input_len + queue.output_len
    limit = np.minimum(fleet.max_batch, costs.batch_limit(int(fleet.max_batch.max()), len(tokens)))
    if (over := tokens > fleet.kv_tokens.max()).any():
        row, most = int(over.argmax()), fleet.kv_tokens.max()
        cause = f"{tokens[row]:.0f} tokens is too large for every instance (at most {most:.0f})"
        raise RowError(row, "input_len", cause)
    kinds = {model: number for number, model in enumerate(dict.fromkeys(fleet.models))}
    tables = np.stack([costs.job_table(queue, model, int(limit.max())) for model in kinds])
    kind = np.array([kinds[model] for model in fleet.models])
    if fleet.rule == "memory":
        home = most_memory(tokens, fleet.kv_tokens, np.zeros(len(limit)))
    else:
        order = costs.cost(tables[0], int(limit.max())).argsort(kind="stable")
        home = _least_work(tables, kind, order, tokens, fleet.kv_tokens, limit)
    return home, tables[kind[home], np.arange(len(home))], limit


@compiled
def _least_work(
    tables: Array, kind: Array, order: Array, tokens: Array, capacity: Array, limit: Array
) -> Array:
    """Deal the requests in cost order, a batch at a time, to whichever would end it soonest.

    Dealing whole batches keeps requests of like cost together, which is what makes a batch cheap.
    """
    home, work = np.empty(len(order), np.int64), np.zeros(len(limit))
    share, taken = -(-len(order) // len(limit)), 0
    while taken < len(order):
        best, best_size, soonest = 0, 0, np.inf
        for k in range(len(limit)):
            size, length = 0, 0.0
            most = min(limit[k], share, len(order) - taken)
            while size < most and tokens[order[taken + size]] <= capacity[k]:
                job = tables[kind[k], order[taken + size]]
                length = max(length, job[col.COST] + job[col.COST_SLOPE] * most)
                size += 1
            if size and work[k] + length < soonest:
                best, best_size, soonest = k, size, work[k] + length
        for i in range(taken, taken + best_size):
            home[order[i]] = best
        work[best], taken = soonest, taken + best_size
    return home
