"""The operations of `reference` in Triton, on a GPU's tensors.

In float32 a near tie may go the other way, and that chain then takes its own course.
"""

import functools

import torch
from torch import Tensor

from gpusa_kernels.batches.problem import JOB_COLUMNS, MET_LEVELS, Problem
from gpusa_kernels.batches.reference.moves import temperatures
from gpusa_kernels.batches.reference.pairs import Batches, Round, run_rounds
from gpusa_kernels.batches.reference.scoring import energy, layout, renumber
from gpusa_kernels.batches.triton import moves, pairs, scoring
from gpusa_kernels.parameters import Sweep
from gpusa_kernels.triton_shared import on_device

# Single moves times jobs in one launch, so that other work on the device never waits long, and so
# that float32 times are laid out afresh before they drift.
LAUNCH_WORK = 1 << 18


def prepare(device: torch.device, max_batch: int) -> None:
    """Compile the widths that a search with this limit may need, and no others."""
    for block in pairs.WARPS:
        _compile(device, block // 2)
        if block >= 2 * max_batch:
            break


@functools.cache
def _compile(device: torch.device, max_batch: int) -> None:
    problem = Problem(torch.ones(2, JOB_COLUMNS, dtype=torch.float64, device=device), max_batch)
    given = problem, torch.arange(2, device=device).int()[None], problem.jobs.new_ones(1)
    resample_pairs(*given, Sweep(1, 1.0, 1.0, 0))
    single_moves(*given, Sweep(1, 1.0, 1.0, 0))[0].cpu()


def score(problem: Problem, plans: Tensor) -> Tensor:
    numbers, order = plans.sort()
    sizes = torch.zeros_like(plans).scatter_add_(-1, numbers.long(), torch.ones_like(plans))
    scores = problem.jobs.new_empty(len(plans), 2)
    arrays = (t.int().contiguous() for t in (order, numbers, sizes))
    with on_device(plans.device):
        scoring.score_kernel[(len(plans),)](
            problem.jobs, *arrays, scores, plans.shape[1], scoring.TILE, num_warps=scoring.WARPS
        )
    return torch.stack((scores[:, 0] + problem.base_met, scores[:, 1] + problem.base_total), -1)


def resample_pairs(problem: Problem, plans: Tensor, heat: Tensor, sweep: Sweep) -> Tensor:
    with on_device(plans.device):
        return run_rounds(problem, plans, heat, sweep, _reassign)


def _reassign(problem: Problem, batches: Batches, now: Round) -> None:
    (chains, rows, width), count = batches.slots.shape, now.pairs.shape[1]
    block = min(block for block in pairs.WARPS if block >= 2 * width)
    sizes = len(problem.jobs), rows, width, count, now.seed, now.number
    factors = now.cooling, MET_LEVELS * min(problem.weight, 1.0)
    arrays = problem.jobs, *batches, now.pairs.contiguous(), now.start, now.behind
    if count:
        kernel = pairs.pairs_kernel[(chains * count,)]
        kernel(*arrays, *sizes, *factors, block, num_warps=pairs.WARPS[block])


def single_moves(
    problem: Problem, plans: Tensor, heat: Tensor, sweep: Sweep
) -> tuple[Tensor, Tensor]:
    count, best, pace = plans.shape[1], plans, (sweep.end - sweep.begin) / max(sweep.steps, 1)
    part = max(LAUNCH_WORK // max(count, moves.TILE), 1)
    for done in range(0, sweep.steps, part):
        timed, steps = layout(problem, plans), min(sweep.steps - done, part)
        states = torch.stack((timed.size, timed.start), 1).float()
        hot = temperatures(heat, timed.met, count)
        scores = torch.stack((timed.met, timed.total, hot), -1).float()
        plans, found = (plans.clone(memory_format=torch.contiguous_format) for _ in range(2))
        sizes = count, problem.max_batch, steps, (sweep.seed + done) % 2**31
        factors = problem.weight, sweep.begin + pace * done, pace
        with on_device(plans.device):
            moves.moves_kernel[(len(plans),)](
                problem.jobs,
                states,
                scores,
                plans,
                found,
                *sizes,
                *factors,
                moves.TILE,
                num_warps=moves.WARPS,
            )
        plans, found = (renumber(t, count + 2 * steps) for t in (plans, found))
        met, totals = score(problem, torch.cat((found, best))).unbind(-1)
        new, old = energy(met, totals, problem.weight).chunk(2)
        best = found.where((new < old)[:, None], best)
    return plans, best
