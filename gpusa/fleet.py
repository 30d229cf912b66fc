"""Planning one queue over several instances: assign, then anneal all their queues in one call."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from gpusa_kernels import problem as col
from gpusa_kernels.cpu.jit import compiled
from gpusa_kernels.cpu.scoring import score_plan
from gpusa_kernels.problem import Problem

from gpusa import checks, costs, latency
from gpusa.baselines import heuristics
from gpusa.checks import Array, RowError
from gpusa.instance import Instance
from gpusa.latency import LatencyModel
from gpusa.online.assignment import MAX_INSTANCES, most_memory
from gpusa.plan import Plan, from_numbers, make_plan
from gpusa.queue import MAX_REQUESTS, Columns

RULES = "work", "memory"


class Fleet(NamedTuple):
    models: list[LatencyModel]  # distinct
    kind: Array  # [K] each instance's place in `models`
    max_batch: Array  # [K]
    kv_tokens: Array  # [K]
    rule: str

    @classmethod
    def of(
        cls, instances: int | Sequence[Instance], model: LatencyModel, max_batch: int, rule: str
    ) -> "Fleet":
        if not isinstance(instances, Sequence):
            instances = [Instance()] * checks.whole("instances", instances, 1, MAX_INSTANCES)
        if not all(isinstance(instance, Instance) for instance in instances):
            raise checks.WrongType.of("instances", "a count, or a list of Instance", instances)
        if not 0 < len(instances) <= MAX_INSTANCES:
            raise ValueError(f"instances must be a count, or 1 to {MAX_INSTANCES} gpusa.Instance")
        if rule not in RULES:
            raise ValueError(f"assign must be one of {', '.join(RULES)}, not {rule!r}")
        kinds: dict[LatencyModel, int] = {}
        kind = [kinds.setdefault(latency.resolve(i.model or model), len(kinds)) for i in instances]
        return cls(
            list(kinds),
            np.array(kind),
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
    home, jobs, limit = assign(queue, fleet)
    rows, ranks = heuristics.starts(queue, jobs, limit[home], 1)
    table, terms, starts, members = _lay_out(jobs, home, limit, rows, ranks, queue.waited_ms)
    found = improve(Problem(torch.from_numpy(table), torch.from_numpy(terms), weight), starts)
    numbers, homes = _number_through(np.ascontiguousarray(found), members, len(rows))
    return make_plan(queue, jobs, *from_numbers(rows, numbers), device, homes)


@compiled
def _lay_out(
    jobs: Array, home: Array, limit: Array, rows: Array, ranks: Array, waited_ms: Array
) -> tuple[Array, Array, Array, Array]:
    """One padded problem for each instance, from `rows` in cost order and their `ranks` [S, N].

    Returns its jobs, terms and starts, and where each job is in `rows` [K, widest], or -1.
    """
    groups, sizes = len(limit), np.zeros(len(limit), np.int64)
    for k in home:
        sizes[k] += 1
    width = max(sizes.max(), 1)
    table, terms = np.zeros((groups, width, col.JOB_COLUMNS)), np.zeros((groups, col.TERM_COLUMNS))
    starts, members = np.zeros((groups, len(ranks), width), np.int32), np.full((groups, width), -1)
    seats, order = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    for at, row in enumerate(rows):
        k = home[row]
        seats[at] = seat = int(terms[k, col.COUNT])
        members[k, seat], terms[k, col.COUNT] = at, seat + 1
        for column in range(col.JOB_COLUMNS):
            table[k, seat, column] = jobs[row, column]
    for s in range(len(ranks)):
        placed = np.zeros(groups, np.int64)
        for at in range(len(rows)):
            order[ranks[s, at]] = at
        for job in order:
            k = home[rows[job]]
            starts[k, s, seats[job]], placed[k] = placed[k] // limit[k], placed[k] + 1

    # G is one ratio over all instances, so each problem carries the others' scores as its base.
    scores = [score_plan(table[k], terms[k], starts[k, 0]) for k in range(groups)]
    all_met, all_total = 0.0, waited_ms.sum()
    for met, total in scores:
        all_met, all_total = all_met + met, all_total + total
    for k, (met, total) in enumerate(scores):
        terms[k, col.MAX_BATCH] = limit[k]
        terms[k, col.BASE_MET], terms[k, col.BASE_TOTAL] = all_met - met, all_total - total
    return table, terms, starts, members


@compiled
def _number_through(found: Array, members: Array, count: int) -> tuple[Array, Array]:
    """Batch numbers [N] that run on from one instance to the next, and each batch's instance."""
    numbers, homes, batches = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for k in range(len(members)):
        before = batches
        for seat, at in enumerate(members[k]):
            if at >= 0:
                numbers[at] = number = before + found[k, seat]
                homes[number], batches = k, max(batches, number + 1)
    return numbers, homes[:batches]


def assign(queue: Columns, fleet: Fleet) -> tuple[Array, Array, Array]:
    """Each request's instance [N] and job there [N, JOB_COLUMNS], and the batch limits [K]."""
    tokens = queue.input_len + queue.output_len
    largest = costs.batch_limit(int(fleet.max_batch.max()), len(tokens))
    limit = np.minimum(fleet.max_batch, largest)
    if (over := tokens > fleet.kv_tokens.max()).any():
        row, most = int(over.argmax()), fleet.kv_tokens.max()
        cause = f"{tokens[row]:.0f} tokens is too large for every instance (at most {most:.0f})"
        raise RowError(row, "input_len", cause)
    tables = np.array([costs.job_table(queue, model, largest) for model in fleet.models])
    if fleet.rule == "memory":
        home = most_memory(tokens, fleet.kv_tokens, np.zeros(len(limit)))
    else:
        order = costs.cost(tables[0], largest).argsort(kind="stable")
        home = _least_work(tables, fleet.kind, order, tokens, fleet.kv_tokens, limit)
    jobs = tables[0] if len(tables) == 1 else tables[fleet.kind[home], np.arange(len(home))]
    return home, jobs, limit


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
