"""Cut long plans into windows that anneal at once, and join them again (torch).

A window is a run of whole batches, and a `Problem` of its own: the rest of the plan enters as its
base terms, and each job after it as one unit of price on its length.
"""

import torch
from torch import Tensor

from gpusa_kernels import problem as col
from gpusa_kernels.problem import Problem
from gpusa_kernels.reference import layout, present


def split(
    problem: Problem, batch: Tensor, stride: int, offset: int, width: int
) -> tuple[Problem, Tensor, Tensor]:
    """Cut `batch` [P, C, N] at every `stride` jobs, the first time after `stride - offset`.

    A batch goes where its first job falls, so `width` must be `stride + max_batch - 1` or more.
    Returns P * C * K problems, their plans [P * C * K, 1, width], and each job's place among
    its chain's K * width slots [P, C, N].
    """
    groups, chains, size = batch.shape
    count = (size - 1 + offset) // stride + 1
    real = present(problem).expand_as(batch)
    batch = batch.long()
    plan = layout(problem, batch)

    sizes = torch.zeros_like(batch).scatter_add(-1, batch, real.long())
    before = (sizes.cumsum(-1) - sizes).gather(-1, batch)
    window = torch.where(real, (before + offset) // stride, count)  # padding gets a spare window

    def reduce(values: Tensor, how: str) -> Tensor:
        empty = values.new_zeros(groups, chains, count + 1)
        return empty.scatter_reduce(-1, window, values, how, include_self=False)

    members = reduce(real.long(), "sum")
    origin = reduce(plan.start, "amin")
    start = plan.start - origin.gather(-1, window)
    rank = window.argsort(dim=-1, stable=True).argsort(dim=-1)
    slot = window * width + rank - (members.cumsum(-1) - members).gather(-1, window)
    slot = slot.where(real, count * width)

    source = problem.jobs[:, None].repeat(1, chains, 1, 1)
    source[..., col.END_BY : col.FIRST_BY + 1] -= origin.gather(-1, window)[..., None]
    jobs = source.new_zeros(groups, chains, count * width + 1, col.JOB_COLUMNS)
    jobs.scatter_(2, slot[..., None].expand_as(source), source)
    local = batch.new_zeros(jobs.shape[:-1])
    local.scatter_(-1, slot, batch - reduce(batch, "amin").gather(-1, window))

    terms = problem.terms[:, None, None].repeat(1, chains, count + 1, 1)
    terms[..., col.PRICE] += terms[..., col.COUNT] - members.cumsum(-1)
    terms[..., col.COUNT] = members
    terms[..., col.BASE_MET] = plan.met[..., None] - reduce(plan.on_time.long(), "sum")
    terms[..., col.BASE_TOTAL] = (
        plan.total[..., None]
        - reduce(start + plan.cost, "sum")
        - terms[..., col.PRICE] * reduce(start + plan.cost, "amax")
    )
    pieces = Problem(
        jobs[:, :, :-1].reshape(-1, width, col.JOB_COLUMNS).contiguous(),
        terms[:, :, :-1].reshape(-1, col.TERM_COLUMNS).contiguous(),
        problem.weight,
    )
    return pieces, local[..., :-1].reshape(-1, 1, width).int(), slot


def join(local: Tensor, slot: Tensor) -> Tensor:
    """The whole plans [P, C, N] from their windows' plans and the `slot` that `split` gave."""
    local = local.view(*slot.shape[:2], -1, local.shape[-1])
    spare = local.shape[2] * local.shape[3]
    window = torch.arange(local.shape[2], device=local.device)[:, None]
    key = (window * local.shape[3] + local).flatten(2).gather(-1, slot.clamp(max=spare - 1))
    return renumber(key, slot < spare)


def renumber(key: Tensor, real: Tensor) -> Tensor:
    """Number the distinct keys of each plan 0, 1, ... in rising order; padding gets 0."""
    ordered, where = key.masked_fill(~real, torch.iinfo(key.dtype).max).sort(-1)
    number = (ordered.diff(prepend=ordered[..., :1]) != 0).cumsum(-1)
    return (torch.empty_like(number).scatter_(-1, where, number) * real).int()
