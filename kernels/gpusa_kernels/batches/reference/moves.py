"""Single moves, judged exactly: swap two jobs, or take some of a batch's jobs elsewhere."""

import torch
from torch import Tensor

from gpusa_kernels.batches import problem as kinds
from gpusa_kernels.batches.problem import Problem
from gpusa_kernels.batches.reference.scoring import energy, layout, renumber
from gpusa_kernels.hashing import CHAIN_STRIDE, mix_any
from gpusa_kernels.parameters import PARAMETERS, Sweep


def temperatures(heat: Tensor, met: Tensor, count: int) -> Tensor:
    """[C], in units of -log G, where the sweep's factor is 1. They fall with its square."""
    return PARAMETERS.temperature * heat**2 / met.clamp(min=PARAMETERS.least_met * count)


def single_moves(
    problem: Problem, plans: Tensor, heat: Tensor, sweep: Sweep
) -> tuple[Tensor, Tensor]:
    """Anneal `plans` [C, N] at `heat` [C]. Returns each chain's last plan, and its best."""
    counter = mix_any(sweep.seed + torch.arange(len(plans), device=plans.device) * CHAIN_STRIDE)
    best, (_, _, met, total) = plans, layout(problem, plans)
    lowest, hot = energy(met, total, problem.weight), temperatures(heat, met, plans.shape[1])
    for step in range(sweep.steps):
        word0, word1 = mix_any(counter + 2 * step), mix_any(counter + 2 * step + 1)
        trial, credit = _propose(problem, plans.long(), word0[:, None], word1[:, None])
        new = layout(problem, trial)

        # The Metropolis test on the energy, to first order in the changes of total and met.
        cooling = sweep.begin + (sweep.end - sweep.begin) * step / sweep.steps
        noise = -(((word0 >> 8 & 255) + 0.5) / 256).log()
        gain = problem.weight * (new.met - met).minimum(credit) / met.clamp(min=0.5)
        accept = new.total - total < total * (gain + hot * cooling**2 * noise)
        accept &= new.size.amax(-1) <= problem.max_batch

        plans = trial.where(accept[:, None], plans)
        met, total = new.met.where(accept, met), new.total.where(accept, total)
        now = energy(met, total, problem.weight)
        best, lowest = plans.where((now < lowest)[:, None], best), lowest.minimum(now)
    return plans, best


def _propose(
    problem: Problem, plans: Tensor, word0: Tensor, word1: Tensor
) -> tuple[Tensor, Tensor]:
    """One move for each chain: the new plans [C, N], and the met jobs [C] that they may claim."""
    count = plans.shape[1]
    index = torch.arange(count, device=plans.device)

    i = (word0 >> 16) * count >> 16
    source = plans.gather(-1, i)
    in_source = plans == source
    i = i.where(word1 >> 2 & 3 != 0, (index * in_source).amax(-1, keepdim=True))
    reach = 1 << ((word1 >> 8 & 255) * (count - 1).bit_length() >> 8)
    j = (i + (reach + (word1 >> 16 & reach - 1)) * (2 * (word1 & 1) - 1)).abs()
    j = j.where(j < count, (2 * count - 2 - j).abs())
    target = plans.gather(-1, j)

    kind = word0 & 255
    if problem.max_batch == 1:
        kind = kind.masked_fill(kind >= kinds.SOLO_SWAP, kinds.CARRY)
    swap = kind < kinds.SWAP
    part = (kind >= kinds.ONE_JOINS) & (kind < kinds.PART_LEAVES)
    movers = in_source & ((index == i) | part & (index < i) | (kind >= kinds.ONE_LEAVES))

    # Old batches take the odd numbers, which leaves an even one on either side for a new batch.
    side = torch.where(kind < kinds.PART_JOINS, 1, word1 & 2)
    trial = torch.where(movers, 2 * target + side, 2 * plans + 1)
    trial = torch.where(swap & (index == j), 2 * source + 1, trial)
    return renumber(trial, 2 * count + 1), kinds.CREDIT + (in_source & ~swap).sum(-1)
