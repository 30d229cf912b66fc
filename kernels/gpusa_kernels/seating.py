"""A plan as `seats` [batch, max_batch + 1], in plain torch: each batch's jobs in rising order, then
N. A batch may be empty."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpusa_kernels import problem as col
from gpusa_kernels.problem import Problem

Jobs = tuple[Tensor, ...]  # by column


class Batches(NamedTuple):
    size: Tensor
    length: Tensor
    start: Tensor
    behind: Tensor  # jobs that wait for it
    score: Tensor  # (met, total) of the plan


def columns(jobs: Tensor, index: Tensor) -> Jobs:
    """Of the jobs at `index`; N is a job of no cost that is never on time."""
    padded = torch.cat((jobs, jobs.new_zeros(1, col.JOB_COLUMNS)))
    padded[-1, col.MIN_SIZE] = col.FOREVER
    return padded[index.long()].unbind(-1)


def slack(job: Jobs, size: Tensor, start: Tensor) -> Tensor:
    by_end = job[col.END_BY] - job[col.COST_SLOPE] * size
    return by_end.minimum(job[col.FIRST_BY] - job[col.FIRST_SLOPE] * size) - start


def on_time(job: Jobs, size: Tensor, start: Tensor) -> Tensor:
    """1 or 0."""
    fits = (job[col.MIN_SIZE] <= size) & (size <= job[col.MAX_SIZE])
    return (fits & (slack(job, size, start) >= 0)).long()


def lay_out(jobs: Tensor, terms: Tensor, seats: Tensor) -> Batches:
    job, size = columns(jobs, seats), (seats < len(jobs)).sum(-1, keepdim=True)
    cost = job[col.COST] + job[col.COST_SLOPE] * size
    length = cost.amax(-1, keepdim=True)
    start = torch.cat((length[:1] * 0, length[:-1].cumsum(0)))
    met = terms[col.BASE_MET] + on_time(job, size, start).sum()
    total = (start * size).sum() + cost.sum() + terms[col.PRICE] * length.sum()
    behind = terms[col.COUNT] + terms[col.PRICE] - size.cumsum(0)
    return Batches(size, length, start, behind, torch.stack((met, terms[col.BASE_TOTAL] + total)))


def scores(problem: Problem, seats: Tensor) -> Tensor:
    """(met, total) [P, C, 2] of the plans `seats` [P, C, batches, width]."""
    rows = zip(problem.jobs, problem.terms, seats, strict=True)
    each = [lay_out(jobs, terms, plan).score for jobs, terms, plans in rows for plan in plans]
    return torch.stack(each).view(*seats.shape[:2], 2)


def by_cost(seats: Tensor, none: int) -> Tensor:
    """The batches in the order of their costliest jobs, and the empty ones last."""
    costliest = seats.where(seats < none, -1).amax(-1)
    return costliest.where(costliest >= 0, none + torch.arange(len(seats)).to(seats)).argsort()
