"""Planning one queue over several instances: assign the requests, and then anneal each one's."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpusa_kernels.batches.fleets import least_work, most_memory
from gpusa_kernels.batches.problem import Problem

from gpusa import checks, latency
from gpusa.checks import Array, RowError
from gpusa.instance import MAX_INSTANCES, Instance
from gpusa.latency import LatencyModel
from gpusa.plan import Plan, from_numbers, make_plan
from gpusa.queue import MAX_REQUESTS, Columns
from gpusa.search import batches, costs

RULES = "work", "memory"


class Fleet(NamedTuple):
    models: list[LatencyModel]  # distinct
    kind: Array  # [K] each instance's place in `models`
    max_batch: Array  # [K]
    kv_tokens: Array  # [K]
    rule: str

    @classmethod
    def of(
        cls,
        instances: int | Sequence[Instance],
        model: LatencyModel,
        max_batch: int,
        rule: str = "work",
        kv_tokens: float | None = None,
    ) -> "Fleet":
        """The other arguments serve the instances that have none of their own."""
        if not isinstance(instances, Sequence):
            instances = [Instance()] * checks.whole("instances", instances, 1, MAX_INSTANCES)
        if not all(isinstance(instance, Instance) for instance in instances):
            raise checks.WrongType.of("instances", "a count, or a list of Instance", instances)
        if not 0 < len(instances) <= MAX_INSTANCES:
            raise ValueError(f"instances must be a count, or 1 to {MAX_INSTANCES} gpusa.Instance")
        if rule not in RULES:
            raise ValueError(f"assign must be one of {', '.join(RULES)}, not {rule!r}")
        kinds: dict[LatencyModel, int] = {}
        kind, slots, memory = [], [], []
        for instance in instances:
            own = latency.resolve(instance.model or model)
            kind.append(kinds.setdefault(own, len(kinds)))
            slots.append(min(instance.max_batch or max_batch, MAX_REQUESTS))
            memory.append(instance.kv_tokens or kv_tokens or latency.kv_tokens(own))
        return cls(list(kinds), np.array(kind), np.array(slots), np.array(memory, np.float64), rule)


def plan_fleet(
    queue: Columns,
    fleet: Fleet,
    weight: float,
    improve: Callable[[Columns, Problem, float, float], Array],
    device: torch.device | None = None,
) -> Plan:
    """`improve` takes one instance's requests, problem and KV tokens, and its share of the requests
    that are yet to be planned. It returns their batch numbers."""
    home, jobs, limit = assign(queue, fleet)
    members = np.split(
        home.argsort(kind="stable"), np.bincount(home, minlength=len(limit)).cumsum()
    )
    busy = [(k, rows, queue.take(rows)) for k, rows in enumerate(members) if len(rows)]
    problems = [costs.problem_of(part, jobs[rows], limit[k], weight) for k, rows, part in busy]
    # G is one ratio over all instances, so each problem carries the others' scores as its base.
    scores = np.array(
        [_shortest_first(part, p) for (*_, part), p in zip(busy, problems, strict=True)]
    )
    numbers, homes, left = np.zeros(len(home), np.int64), list[int](), len(home)
    for (k, rows, part), problem, own in zip(busy, problems, scores, strict=True):
        met, total = (scores.sum(0) - own).tolist()
        problem = problem._replace(base_met=met, base_total=problem.base_total + total)
        plan, left = improve(part, problem, fleet.kv_tokens[k], len(rows) / left), left - len(rows)
        numbers[rows] = len(homes) + plan
        homes += [k] * (int(plan.max()) + 1)
    order, sizes = from_numbers(np.arange(len(home)), numbers)
    return make_plan(queue, jobs, order, sizes, device, np.array(homes, np.int64))


def baseline(rule: str, queue: Columns, fleet: Fleet) -> Plan:
    """Each instance runs its requests by one of `costs.BASELINES`."""
    return plan_fleet(queue, fleet, 1.0, lambda *part: costs.baseline_plan(rule, *part[:3]))


def _shortest_first(queue: Columns, problem: Problem) -> Array:
    return batches.scores(problem, costs.baseline_plan("sjf", queue, problem, np.inf)[None])[0]


def job_tables(queue: Columns, fleet: Fleet) -> list[Array]:
    """[N, JOB_COLUMNS] for each model. Refuses a request that no instance can run."""
    refuse_oversize(queue, fleet.kv_tokens.max())
    largest = costs.batch_limit(int(fleet.max_batch.max()), len(queue.input_len))
    return [costs.job_table(queue, model, largest) for model in fleet.models]


def refuse_oversize(queue: Columns, most: float) -> None:
    tokens = queue.input_len + queue.output_len
    if (over := tokens > most).any():
        row = int(over.argmax())
        cause = f"{tokens[row]:.0f} tokens is too large for every instance (at most {most:.0f})"
        raise RowError(row, "input_len", cause)


def assign(queue: Columns, fleet: Fleet) -> tuple[Array, Array, Array]:
    """Each request's instance [N] and job there [N, JOB_COLUMNS], and the batch limits [K]."""
    tables, tokens = np.array(job_tables(queue, fleet)), queue.input_len + queue.output_len
    limit = np.minimum(fleet.max_batch, max(len(tokens), 1))
    if fleet.rule == "memory":
        home = most_memory(tokens, fleet.kv_tokens, np.zeros(len(limit)))
    else:
        order = costs.cost(tables[0], limit.max()).argsort(kind="stable")
        home = least_work(tables, fleet.kind, order, tokens, fleet.kv_tokens, limit)
    jobs = tables[0] if len(tables) == 1 else tables[fleet.kind[home], np.arange(len(home))]
    return home, jobs, limit
