"""The operations of `reference` in Numba, with the chains spread over the cores."""

import numpy as np
import torch
from torch import Tensor

from gpusa_kernels.batches.cpu.moves import move_chains
from gpusa_kernels.batches.cpu.pairs import resample_chains
from gpusa_kernels.batches.cpu.scoring import score_chains
from gpusa_kernels.batches.problem import JOBS_A_MOVE, Problem, slots_for
from gpusa_kernels.parameters import Sweep
from gpusa_kernels.threads import spread


def score(problem: Problem, plans: Tensor) -> Tensor:
    scores, moves = np.empty((len(plans), 2)), plans.shape[1] // 10
    spread(score_chains, len(plans), moves, _arrays(problem), plans.contiguous().numpy(), scores)
    return torch.from_numpy(scores)


def resample_pairs(problem: Problem, plans: Tensor, heat: Tensor, sweep: Sweep) -> Tensor:
    last, moves = plans.numpy().copy(), sweep.steps * plans.shape[1] // JOBS_A_MOVE
    rows = slots_for(int(last.max()) + 1)
    spread(resample_chains, len(plans), moves, _arrays(problem), last, rows, heat.numpy(), sweep)
    return torch.from_numpy(last)


def single_moves(
    problem: Problem, plans: Tensor, heat: Tensor, sweep: Sweep
) -> tuple[Tensor, Tensor]:
    last, best = plans.numpy().copy(), plans.numpy().copy()
    spread(move_chains, len(plans), sweep.steps, _arrays(problem), last, best, heat.numpy(), sweep)
    return torch.from_numpy(last), torch.from_numpy(best)


def _arrays(problem: Problem) -> Problem:
    return Problem(problem.jobs.numpy(), *problem[1:])
