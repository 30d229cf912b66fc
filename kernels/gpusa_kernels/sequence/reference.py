"""The score of an order and the moves on it, in plain torch."""

import torch
from torch import Tensor

from gpusa_kernels.hashing import CHAIN_STRIDE, mix_any
from gpusa_kernels.parameters import Sweep
from gpusa_kernels.sequence import problem as col
from gpusa_kernels.sequence.problem import Problem


def score(problem: Problem, plans: Tensor) -> Tensor:
    """[C, 2]: the met jobs and the total latency of `plans` [C, N]."""
    jobs, (_, ends) = problem.jobs[plans.long()], timeline(problem, plans.long())
    met = (0.5 + (jobs[..., col.DUE] - ends) * jobs[..., col.STEEPNESS]).clamp(0, 1)
    met = (met * col.MET_LEVELS).floor().sum(-1) / col.MET_LEVELS
    return torch.stack((problem.base_met + met, problem.base_total + ends.sum(-1)), -1)


def timeline(problem: Problem, plans: Tensor) -> tuple[Tensor, Tensor]:
    """[C, N] by position: what each job saves, and when its work ends."""
    low, high = plans[:, :-1].minimum(plans[:, 1:]), plans[:, :-1].maximum(plans[:, 1:])
    level = problem.levels[high - low].long()
    common = problem.common[level, low + 1].minimum(problem.common[level, high + 1 - (1 << level)])
    common, jobs = torch.nn.functional.pad(common, (1, 0)), problem.jobs[plans]
    saved = jobs[..., col.SAVING] * (common - jobs[..., col.CACHED]).clamp(min=0)
    return saved, (jobs[..., col.WORK] - saved).cumsum(-1)


def move_runs(problem: Problem, plans: Tensor, prices: Tensor, sweep: Sweep) -> Tensor:
    """Anneal `plans` [C, N]. `prices` [C, 2] are in ms of the total: what a met job is worth, and
    the temperature where the sweep's factor is 1. That falls with the factor's cube."""
    counter = mix_any(sweep.seed + torch.arange(len(plans), device=plans.device) * CHAIN_STRIDE)
    plans, scores = plans.long(), score(problem, plans)
    for step in range(sweep.steps):
        word0, word1 = mix_any(counter + 2 * step), mix_any(counter + 2 * step + 1)
        trial = _propose(problem, plans, word0[:, None], word1[:, None])
        new = score(problem, trial)
        gain, rise = (new - scores).unbind(-1)
        cooling = sweep.begin + (sweep.end - sweep.begin) * step / sweep.steps
        noise = -(((word0 >> 4 & 255) + 0.5) / 256).log()
        accept = (rise < prices[:, 0] * gain + prices[:, 1] * cooling**3 * noise)[:, None]
        plans, scores = trial.where(accept, plans), new.where(accept, scores)
    return plans.int()


def _propose(problem: Problem, plans: Tensor, word0: Tensor, word1: Tensor) -> Tensor:
    count, (saved, ends) = plans.shape[1], timeline(problem, plans)
    index = torch.arange(count, device=plans.device)

    def run_start(position: Tensor) -> Tensor:
        found = (index * ((saved == 0) & (index <= position))).amax(-1, keepdim=True)
        return found.where(position < count, count)

    at, aim, side = (word0 >> 12) * count >> 20, word0 >> 2 & 3, word1 & 1
    run_end = index.where((saved == 0) & (index > at), count).amin(-1, keepdim=True)
    first, stop = run_start(at).where(word0 & 1 > 0, at), run_end.where(word0 & 2 > 0, at + 1)

    job, scales = plans.gather(-1, at), min(max((count - 1).bit_length(), 1), col.FAR_SCALES)
    scale = (word1 >> 1 & 255) * torch.where(aim == col.RELATIVE, col.NEAR_SCALES, scales) >> 8
    reach = 1 << scale
    distance = reach + (word1 >> 12 & reach - 1)
    target = (stop + distance).where(side > 0, first - distance).clamp(0, count)
    relative = (job + distance * (2 * side - 1)).clamp(0, count - 1)
    beside = (plans == relative).int().argmax(-1, keepdim=True) + side
    own = ends.gather(-1, at) - torch.nn.functional.pad(ends, (1, 0)).gather(-1, first)
    latest = problem.jobs[job, col.DUE] - 0.5 / problem.jobs[job, col.STEEPNESS] - own
    target = (ends <= latest).sum(-1, keepdim=True).where(aim == col.IN_TIME, target)
    target = run_start(target).where(aim != col.ANYWHERE, target)
    target = beside.where(aim == col.RELATIVE, target)

    # The two stretches from a to b and from b to c change places.
    a, b, c = target.minimum(first), first.where(target < first, stop), target.maximum(stop)
    source = (index + b - a).where(index < a + c - b, index + b - c)
    return plans.gather(-1, source.where((index >= a) & (index < c), index))
