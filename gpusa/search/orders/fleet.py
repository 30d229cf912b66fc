"""Planning an order for each of one or several engines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gpusa_kernels.engine.costs import Engine
from gpusa_kernels.engine.table import NEVER

from gpusa import latency
from gpusa.checks import Array
from gpusa.plan import Plan, plan_of
from gpusa.prefixes import Prefixes
from gpusa.queue import Columns
from gpusa.search import fleet
from gpusa.search.orders.backlog import Backlog
from gpusa.search.orders.starts import KIN

MAX_STEPS = 2e7  # of prefill, since each one is played
OVERSIZE = 1.1  # a family is split if it has more than this many instances' shares of the work


class Part(NamedTuple):
    """One instance's requests."""

    home: int
    rows: Array  # of the whole queue, by job
    backlog: Backlog


def engines_of(instances: fleet.Fleet, token_budget: int) -> list[Engine]:
    engines = []
    limits = instances.kind, instances.max_batch.tolist(), instances.kv_tokens.tolist()
    for kind, slots, kv_tokens in zip(*limits, strict=True):
        model = latency.for_steps(instances.models[kind])
        if slots * (1 + model.drafts) > token_budget:
            raise ValueError(
                f"max_num_batched_tokens must hold {1 + model.drafts:g} for each of {slots} slots"
            )
        known = *latency.coefficients(model), model.drafts, 1 + model.accepted, 0, 1
        capacity = slots, token_budget, NEVER, min(kv_tokens, NEVER), 0, NEVER, NEVER
        engines.append(Engine(*map(float, (*known, *capacity))))
    return engines


def split(queue: Columns, prefixes: Prefixes, engines: list[Engine]) -> list[Part]:
    """The instances that get any requests."""
    fleet.refuse_oversize(queue, max(engine.kv_tokens for engine in engines))
    if (steps := queue.input_len.sum() / engines[0].token_budget) > MAX_STEPS:
        raise ValueError(f"the prompts take {steps:.3g} steps, over the limit of {MAX_STEPS:g}")
    if not len(prefixes.rows):
        return []
    homes = _assign(queue, prefixes, engines) if len(engines) > 1 else np.zeros(len(prefixes.rows))
    parts = []
    for home in map(int, np.unique(homes)):
        rows = np.flatnonzero(homes == home)
        backlog = Backlog(queue.take(rows), prefixes.take(rows), engines[home])
        parts.append(Part(home, rows[backlog.rows], backlog))
    return parts


def _assign(queue: Columns, prefixes: Prefixes, engines: list[Engine]) -> Array:
    """[N]: each row's instance. Families go, the largest first, to where they would end soonest."""
    backlogs = {engine: Backlog(queue, prefixes, engine) for engine in set(engines)}
    first, common = backlogs[engines[0]], prefixes.common
    totals = {engine: backlog.work_ms(common).sum() for engine, backlog in backlogs.items()}
    slowness = np.array([totals[engine] / totals[engines[0]] for engine in engines])
    cold, work = first.work_ms(np.zeros(first.size)), first.work_ms(common)
    heads = np.flatnonzero(cold - work < KIN * np.minimum(cold, np.roll(cold, 1)))
    ends, most = np.r_[0, work.cumsum()], OVERSIZE * work.sum() / (1 / slowness).sum()

    families, left = [], list(zip(heads.tolist(), [*heads[1:].tolist(), first.size], strict=True))
    while left:
        begin, end = left.pop()
        if ends[end] - ends[begin] <= most / slowness.min() or end - begin < 2:
            families.append((cold[begin] + ends[end] - ends[begin + 1], begin, end))
        else:  # where least is shared, and there nearest to the middle
            inner = np.arange(begin + 1, end)
            cut = inner[np.lexsort((abs(2 * inner - begin - end), common[inner]))[0]]
            left += (begin, cut), (cut, end)

    tokens, sizes = first.inputs + first.outputs, np.array([e.kv_tokens for e in engines])
    homes, busy = np.empty(first.size, np.int64), np.zeros(len(engines))
    for ms, begin, end in sorted(families, reverse=True):
        done = np.where(
            sizes >= min(tokens[begin:end].max(), sizes.max()), busy + ms * slowness, np.inf
        )
        homes[first.rows[begin:end]] = home = done.argmin()
        busy[home] = done[home]
    return homes


def plan_parts(
    parts: list[Part],
    improve: Callable[[Part, Array, float], Array],
    device: torch.device | None = None,
) -> Plan:
    """`improve` takes a part, the [met, total latency] of the others, and its share of the requests
    that are yet to be planned. It returns an order of its jobs."""
    count = left = sum(len(part.rows) for part in parts)
    scores = np.zeros((len(parts), 2))
    for k, (*_, backlog) in enumerate(parts if len(parts) > 1 else ()):
        scores[k] = backlog.scores(backlog.play(backlog.baseline("prefix")[None]))[0]
    orders, met, times = [np.zeros(0, np.int64)], np.zeros(count, np.bool_), np.zeros((3, count))
    for part, own in zip(parts, scores, strict=True):
        _, rows, backlog = part
        jobs, left = improve(part, scores.sum(0) - own, len(rows) / left), left - len(rows)
        played = backlog.play(jobs[None])
        orders.append(rows[jobs])
        met[rows] = backlog.met(played)[0]
        times[:, rows] = played.admitted_ms[0], played.ended_ms[0], backlog.queue.waited_ms
    order, (start, finish, waited) = np.concatenate(orders), times
    sizes, homes = np.array([(len(p.rows), p.home) for p in parts], np.int64).reshape(-1, 2).T
    return plan_of((order, sizes, order.argsort(), met, start, finish, homes), waited, device)


def baseline(rule: str, parts: list[Part]) -> Plan:
    """Each instance admits its requests by one of `backlog.BASELINES`."""
    return plan_parts(parts, lambda part, *_: part.backlog.baseline(rule))
