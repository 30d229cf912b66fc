"""Plans laid out in time."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpusa_kernels.batches import problem as col
from gpusa_kernels.batches.problem import Problem

Jobs = tuple[Tensor, ...]  # by column


class Layout(NamedTuple):
    size: Tensor  # [C, N] of each job's batch
    start: Tensor  # [C, N]
    met: Tensor  # [C]
    total: Tensor  # [C]


def slack(job: Jobs, size: Tensor, start: Tensor) -> Tensor:
    by_end = job[col.END_BY] - job[col.COST_SLOPE] * size
    return by_end.minimum(job[col.FIRST_BY] - job[col.FIRST_SLOPE] * size) - start


def layout(problem: Problem, plans: Tensor) -> Layout:
    job, plans = problem.jobs.unbind(-1), plans.long()
    zeros = torch.zeros_like(plans, dtype=problem.jobs.dtype)
    size = zeros.scatter_add(-1, plans, torch.ones_like(zeros)).gather(-1, plans)
    cost = job[col.COST] + job[col.COST_SLOPE] * size
    length = zeros.scatter_reduce(-1, plans, cost, "amax")
    start = (length.cumsum(-1) - length).gather(-1, plans)
    fits = (job[col.MIN_SIZE] <= size) & (size <= job[col.MAX_SIZE])
    met = (fits & (slack(job, size, start) >= 0)).sum(-1).to(zeros.dtype)
    return Layout(size, start, problem.base_met + met, problem.base_total + (start + cost).sum(-1))


def score(problem: Problem, plans: Tensor) -> Tensor:
    """[C, 2]: the met jobs and the total latency of `plans` [C, N]."""
    return torch.stack(layout(problem, plans)[2:], -1)


def energy(met: Tensor, total: Tensor, weight: float) -> Tensor:
    return total.clamp(min=col.TINY).log() - weight * met.clamp(min=col.TINY).log()


def renumber(plans: Tensor, below: int) -> Tensor:
    """Close the gaps between batch numbers, which are all `below` a bound."""
    used = plans.new_zeros(len(plans), below).scatter_(-1, plans.long(), 1)
    return (used.cumsum(-1) - 1).gather(-1, plans.long()).int()
