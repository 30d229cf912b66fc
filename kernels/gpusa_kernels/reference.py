"""The algorithm in plain torch, on any device. The other backends are checked against it."""

import time
from typing import NamedTuple

import torch
from torch import Tensor

from gpusa_kernels import moves
from gpusa_kernels import problem as col
from gpusa_kernels.exchanges import exchange as exchange
from gpusa_kernels.pairs import repartition as repartition
from gpusa_kernels.problem import Problem, Sweep, energy, progress_of

# One width for each variant of a kernel that needs compiling: here, any.
WIDTHS = PAIR_WIDTHS = (4,)


class Layout(NamedTuple):
    """Plans laid out in time. Padding has size, start and cost 0 and is not on time."""

    size: Tensor  # [P, C, N] of each job's batch
    start: Tensor  # [P, C, N]
    cost: Tensor  # [P, C, N]
    on_time: Tensor  # [P, C, N]
    met: Tensor  # [P, C]
    total: Tensor  # [P, C]


def present(problem: Problem) -> Tensor:
    """[P, 1, N], false on padding."""
    index = torch.arange(problem.jobs.shape[1], device=problem.jobs.device)
    return index < problem.terms[:, col.COUNT, None, None]


def layout(problem: Problem, batch: Tensor) -> Layout:
    """Time the plans `batch` [P, C, N]."""
    job = problem.jobs[:, None].unbind(-1)
    term = problem.terms[:, None].unbind(-1)
    real = present(problem).expand_as(batch)
    batch = batch.long()
    zeros = torch.zeros_like(batch, dtype=problem.jobs.dtype)

    size = zeros.scatter_add(-1, batch, real.to(zeros.dtype)).gather(-1, batch) * real
    cost = (job[col.COST] + job[col.COST_SLOPE] * size) * real
    length = zeros.scatter_reduce(-1, batch, cost, "amax")
    start = (length.cumsum(-1) - length).gather(-1, batch) * real
    on_time = (
        real
        & (start <= job[col.END_BY] - job[col.COST_SLOPE] * size)
        & (start <= job[col.FIRST_BY] - job[col.FIRST_SLOPE] * size)
        & (job[col.MIN_SIZE] <= size)
        & (size <= job[col.MAX_SIZE])
    )
    met = term[col.BASE_MET] + on_time.sum(-1)
    total = term[col.BASE_TOTAL] + (start + cost).sum(-1) + term[col.PRICE] * length.sum(-1)
    return Layout(size, start, cost, on_time, met, total)


def score(problem: Problem, batch: Tensor) -> tuple[Tensor, Tensor]:
    """(met, total), each [P, C], of the plans `batch` [P, C, N]."""
    return layout(problem, batch)[-2:]


def evaluate(problem: Problem, order: Tensor, number: Tensor) -> tuple[Tensor, Tensor]:
    """(met, total), each [C], where job `order[c, k]` runs in batch `number[c, k]`. P is 1."""
    met, total = score(problem, torch.empty_like(number).scatter_(-1, order, number)[None])
    return met[0], total[0]


def anneal(
    problem: Problem, batch: Tensor, heat: Tensor, sweep: Sweep
) -> tuple[Tensor, Tensor, int]:
    """Run the chains `batch` [P, C, N] at `heat` [P, C].

    Returns their last plans, their best plans, and the steps that each made.
    """
    row = torch.arange(heat.numel(), device=heat.device).view_as(heat)
    counter = moves.mix(sweep.seed + row * moves.ROW_STRIDE)
    batch = best = batch.long()
    met, total = score(problem, batch)
    lowest = energy(met, total, problem.weight)
    began, step = time.monotonic(), 0
    while (progress := progress_of(sweep, step, began)) < 1:
        word0, word1 = moves.mix(counter + 2 * step), moves.mix(counter + 2 * step + 1)
        trial, credit = _propose(problem, batch, word0[..., None], word1[..., None])
        new = layout(problem, trial)

        # Metropolis on the energy, to first order in the changes of total and met.
        temperature = heat * (sweep.begin + (sweep.end - sweep.begin) * progress) ** 2
        noise = -(((word0 >> 8 & 255) + 0.5) / 256).log()
        gain = problem.weight * (new.met - met).minimum(credit) / met.clamp(min=0.5)
        accept = new.total - total < total * (gain + temperature * noise)
        accept &= new.size.amax(-1) <= problem.terms[:, col.MAX_BATCH, None]

        batch = trial.where(accept[..., None], batch)
        met, total = new.met.where(accept, met), new.total.where(accept, total)
        now = energy(met, total, problem.weight)
        best = batch.where((now < lowest)[..., None], best)
        lowest = lowest.minimum(now)
        step += 1
    return batch.int(), best.int(), step


def _propose(
    problem: Problem, batch: Tensor, word0: Tensor, word1: Tensor
) -> tuple[Tensor, Tensor]:
    """One move per chain (see `moves`): the new plans [P, C, N] and their credit [P, C]."""
    real = present(problem)
    index = torch.arange(batch.shape[-1], device=batch.device)
    count = real.sum(-1, keepdim=True).clamp(min=1)

    i = (word0 >> 16) * count >> 16
    source = batch.gather(-1, i)
    in_source = real & (batch == source)
    i = i.where(word1 >> 2 & 3 != 0, (index * in_source).amax(-1, keepdim=True))
    scales = (1 << index[:16] < count).sum(-1, keepdim=True)
    reach = 1 << ((word1 >> 8 & 255) * scales >> 8)
    j = (i + (reach + (word1 >> 16 & reach - 1)) * (2 * (word1 & 1) - 1)).abs()
    j = j.where(j < count, (2 * count - 2 - j).abs()).minimum(count - 1)
    target = batch.gather(-1, j)

    kind = word0 & 255
    solo = problem.terms[:, col.MAX_BATCH, None, None] == 1
    kind = kind.masked_fill(solo & (kind >= moves.SOLO_SWAP), moves.CARRY)
    swap = kind < moves.SWAP
    part = (kind >= moves.ONE_JOINS) & (kind < moves.PART_LEAVES)
    movers = in_source & ((index == i) | part & (index < i) | (kind >= moves.ONE_LEAVES))

    # Old batches take the odd numbers, which leaves an even one on either side for a new batch.
    side = torch.where(kind < moves.PART_JOINS, 1, word1 & 2)
    trial = torch.where(movers, 2 * target + side, 2 * batch + 1)
    trial = torch.where(swap & (index == j), 2 * source + 1, trial) * real
    used = trial.new_zeros(*trial.shape[:2], 2 * len(index) + 1)
    used = used.scatter_add(-1, trial, real.expand_as(trial).long()) > 0
    trial = (used.cumsum(-1) - 1).gather(-1, trial) * real
    return trial, moves.CREDIT + (in_source & ~swap).sum(-1)
