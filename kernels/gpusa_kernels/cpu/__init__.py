"""The Numba backend: the functions of `reference` and `windows`, on CPU tensors. It has `polish`
in place of `exchange`."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpusa_kernels.cpu import cycles, windows
from gpusa_kernels.cpu.beam import OUTLOOKS, beam_rows
from gpusa_kernels.cpu.crews import MOST_THREADS
from gpusa_kernels.cpu.cutting import cut_plans
from gpusa_kernels.cpu.cycles import MOST_PASSES as MOST_PASSES
from gpusa_kernels.cpu.cycles import resequencing
from gpusa_kernels.cpu.greedy import RECIPES as GREEDY
from gpusa_kernels.cpu.greedy import greedy_rows
from gpusa_kernels.cpu.horizons import RECIPES, horizon_rows, recipes_for
from gpusa_kernels.cpu.jit import Array
from gpusa_kernels.cpu.orders import likely_size
from gpusa_kernels.cpu.pairs import repartition_rows, workspace
from gpusa_kernels.cpu.rebuilding import Tries, callees, rebuild_rows
from gpusa_kernels.cpu.scoring import rank_plans, score_rows
from gpusa_kernels.cpu.seats import from_seats, to_seats
from gpusa_kernels.cpu.sequencing import EXACT, SOFT, resequence
from gpusa_kernels.cpu.stepping import anneal_rows
from gpusa_kernels.cpu.threads import CORES, spread
from gpusa_kernels.cpu.warm import draft, refit
from gpusa_kernels.problem import COUNT, JOB_COLUMNS, MAX_BATCH, Problem, Sweep

if TYPE_CHECKING:
    from torch import Tensor

WIDTHS = PAIR_WIDTHS = (4,)
HORIZONS = RECIPES

# Less work than this is done before another thread has woken.
LANE_SECONDS, LANE_STEPS, LANE_JOBS, LANE_GREEDY, LANE_BEAMS = 4e-4, 10_000, 50_000, 500, 50
LANE_HORIZONS, LANE_REFITS = 8000, 1000
CREW_JOBS = 1024  # for each thread that shares a plan
JOBS_A_MOVE = 3  # a round of `repartition` takes as long as one move of `anneal` for so many jobs
COMPACT_BATCHES = 12  # with fewer, each is too much of a plan's shape to be given up


def missing_on_disk(kernel: Any) -> bool:
    """Whether compiling this kernel in another process would spare this one the work."""
    folder, source = kernel.stats.cache_path, kernel.py_func
    name = f"{source.__module__.rpartition('.')[2]}.{source.__name__}-*.nbi"
    return bool(folder) and not any(Path(folder).glob(name))


def _tensor(array: Array) -> Tensor:
    """Kernels can be compiled while torch is still to be imported, so that waits for this call."""
    import torch

    return torch.from_numpy(array)


def score(problem: Problem, batch: Tensor) -> tuple[Tensor, Tensor]:
    met, total = np.empty(batch.shape[:2]), np.empty(batch.shape[:2])
    lanes = min(met.size, batch.numel() // LANE_JOBS)
    jobs, terms = problem.jobs.numpy(), problem.terms.numpy()
    spread(score_rows, lanes, jobs, terms, batch.numpy(), met, total)
    return _tensor(met), _tensor(total)


def evaluate(problem: Problem, order: Tensor, number: Tensor) -> tuple[Tensor, Tensor]:
    batch = _tensor(np.empty(order.shape, np.int32)).scatter_(-1, order, number.int())
    met, total = score(problem, batch[None])
    return met[0], total[0]


def anneal(
    problem: Problem, batch: Tensor, heat: Tensor, sweep: Sweep
) -> tuple[Tensor, Tensor, int]:
    last, best, rows = batch.numpy().copy(), batch.numpy().copy(), heat.numel()
    arrays = problem.jobs.numpy(), problem.terms.numpy(), problem.weight, last, best, heat.numpy()
    steps = spread(anneal_rows, _lanes(sweep, rows, 1), *arrays, tuple(sweep))
    return _tensor(last), _tensor(best), sweep.steps or steps // rows


def repartition(
    problem: Problem, seats: Tensor, heat: Tensor, sweep: Sweep, shadow: bool = False
) -> tuple[Tensor, Tensor, int]:
    last, scores, rows = seats.numpy().copy(), np.empty((*heat.shape, 2)), heat.numel()
    given = problem.jobs.numpy(), problem.terms.numpy(), problem.weight, shadow
    arrays = *given, last, scores, heat.numpy()
    jobs = problem.jobs.shape[1]
    lanes = _lanes(sweep, rows * largest_crew(jobs), jobs // JOBS_A_MOVE)
    shared = workspace(max(min(lanes, rows, CORES), 1), seats.shape[2])
    rounds = spread(repartition_rows, lanes, *arrays, tuple(sweep), shared)
    return _tensor(last), _tensor(scores), sweep.steps or rounds // rows


def largest_crew(jobs: int) -> int:
    """Of threads that can share a round of `repartition` to advantage."""
    return min(max(jobs // CREW_JOBS, 1), MOST_THREADS)


def rebuild(problem: Problem, batch: Array, tries: Tries, sweep: Sweep) -> None:
    """Improve the plans `batch` [P, C, N] in place, by iterated local search."""
    arrays = problem.jobs.numpy(), problem.terms.numpy(), problem.weight, batch, compacts(problem)
    lanes = _lanes(sweep, batch[..., 0].size, tries.most * batch.shape[2] // JOBS_A_MOVE)
    kernels = callees(tries.inserted > 0) if tries.most else (0,) * 6
    spread(rebuild_rows, lanes, *arrays, tuple(tries), tuple(sweep), kernels)


def polish(problem: Problem, batch: Array, passes: int, deadline: float) -> None:
    """Improve the plans `batch` [P, C, N] in place, by carrying batches and by cyclic exchanges.
    Batches are carried once, however late it is."""
    jobs, terms, rows = problem.jobs.numpy(), problem.terms.numpy(), batch[..., 0].size

    def run(lane: int, lanes: int) -> int:
        for row in range(lane, rows, lanes):
            (p, c), now = divmod(row, batch.shape[1]), time.monotonic()
            until = deadline and now + (deadline - now) / len(range(row, rows, lanes))
            arrays = jobs[p], terms[p], problem.weight, batch[p, c]
            cycles.exchange(*arrays, passes, until, resequencing())
        return 0

    spread(run, _lanes(Sweep(passes, deadline, 0.0, 0.0, 0), rows, batch.shape[2]))


def carry_batches(problem: Problem, batch: Array) -> None:
    """Improve the order of the batches of each plan in `batch` [P, C, N], in place."""
    for jobs, terms, plans in zip(problem.jobs.numpy(), problem.terms.numpy(), batch, strict=True):
        for plan in plans:
            resequence(jobs, terms, problem.weight, plan, EXACT)


def likely_size_in(problem: Problem) -> float:
    """Of a batch, over all its problems."""
    jobs = problem.jobs.numpy()
    return likely_size(jobs.reshape(-1, JOB_COLUMNS), len(jobs))


def compacts(problem: Problem) -> bool:
    """Whether free seats are waste, as they are among many full batches."""
    most = max(problem.terms.numpy()[:, MAX_BATCH].tolist())
    return problem.jobs.shape[1] >= COMPACT_BATCHES * most and likely_size_in(problem) >= most


def mend(problem: Problem, previous: Array, passes: int) -> Array:
    """Plans [1 + passes, N] for one problem, from each job's batch in an old plan, or -1 for an
    arrival. The first only adds batches, and each pass carries batches and deals the jobs anew."""
    arrays = problem.jobs.numpy()[0], problem.terms.numpy()[0]
    plans = np.empty((1 + passes, len(previous)), np.int32)
    plans[0] = previous
    draft(*arrays, plans[0])
    compact = compacts(problem)
    for k in range(1, 1 + passes):
        plans[k] = plans[k - 1]
        resequence(*arrays, problem.weight, plans[k], SOFT)
        plans[k] = refit(*arrays, problem.weight, plans[k], compact)
    return plans


def refitted(problem: Problem, batch: Array) -> Array:
    """[P, 1, N]: the plans `batch` [P, N] after a pass of `mend`."""
    jobs, terms, plans = problem.jobs.numpy(), problem.terms.numpy(), batch.copy()
    compact = compacts(problem)

    def run(lane: int, lanes: int) -> int:
        for p in range(lane, len(plans), lanes):
            if terms[p, COUNT]:
                given = jobs[p], terms[p], problem.weight, plans[p]
                resequence(*given, SOFT)
                plans[p] = refit(*given, compact)
        return 0

    spread(run, min(len(plans), plans.size // LANE_REFITS))
    return plans[:, None]


def _lanes(sweep: Sweep, rows: int, moves_a_step: int) -> int:
    if sweep.deadline:
        return min(int((sweep.deadline - time.monotonic()) / LANE_SECONDS) + 1, rows)
    return min(sweep.steps * moves_a_step * rows // LANE_STEPS, rows)


def improve(problem: Problem, start: Array, heat: Array, sweep: Sweep) -> Array:
    """[P, N]: `start` [P, 1, N], or the best plan of a chain from it, in the fewest calls."""
    arrays, best = (problem.jobs.numpy(), problem.terms.numpy(), problem.weight), start.copy()
    anneal_rows(0, 1, *arrays, start.copy(), best, heat, (*sweep,))
    return rank_plans(*arrays, np.concatenate((start, best), 1), 1)[0][:, 0]


def improve_by_pairs(problem: Problem, starts: Array, max_batch: int, sweep: Sweep) -> Array:
    """[P, 2, N]: the best of `starts` [P, S, N], and where a chain of pairs from it ends."""
    jobs, terms, groups = problem.jobs.numpy(), problem.terms.numpy(), len(starts)
    start = rank_plans(jobs, terms, problem.weight, starts, 1)[0]
    seats, scores = to_seats(start, terms, max_batch + 1), np.empty((groups, 1, 2))
    heat, shared = np.ones((groups, 1)), workspace(1, seats.shape[2])
    chains = seats, scores, heat
    repartition_rows(0, 1, jobs, terms, problem.weight, True, *chains, (*sweep,), shared)
    return np.concatenate((start, from_seats(seats, start.shape[2])), 1)


def split(
    problem: Problem, batch: Tensor, stride: int, offset: int, width: int
) -> tuple[Problem, Tensor, Tensor]:
    arrays = problem.jobs.numpy(), problem.terms.numpy(), batch.numpy()
    jobs, terms, local, slot = map(_tensor, windows.split(*arrays, stride, offset, width))
    return Problem(jobs, terms, problem.weight), local, slot


def join(local: Tensor, slot: Tensor) -> Tensor:
    return _tensor(windows.join(local.numpy(), slot.numpy()))


def greedily(problem: Problem, recipes: int, deadline: float) -> Array:
    """Starting plans [P, recipes, N] of one job a batch."""
    groups, count, _ = problem.jobs.shape
    batch = np.zeros((groups, recipes, count), np.int32)
    arrays = problem.jobs.numpy(), problem.terms.numpy(), problem.weight, GREEDY[:recipes]
    spread(greedy_rows, min(groups * recipes, batch.size // LANE_GREEDY), *arrays, deadline, batch)
    return batch


def by_horizons(problem: Problem, recipes: int, deadline: float) -> Array:
    """Starting plans [P, recipes, N] that cost a few passes each."""
    groups, count, _ = problem.jobs.shape
    batch = np.zeros((groups, recipes, count), np.int32)
    terms = problem.terms.numpy()
    suited = recipes_for(count / terms[:, MAX_BATCH].max())
    arrays = problem.jobs.numpy(), terms, problem.weight, suited[:recipes]
    spread(
        horizon_rows, min(groups * recipes, batch.size // LANE_HORIZONS), *arrays, deadline, batch
    )
    return batch


def unevenly(problem: Problem, sizes: int) -> Array:
    """Starting plans [P, 1, N]: cost order at its best cuts, of about so many `sizes` of batch."""
    return cut_plans(problem.jobs.numpy(), problem.terms.numpy(), problem.weight, sizes)


def beam(problem: Problem, outlooks: int, width: int, grain: int, deadline: float) -> Array:
    """Starting plans [P, outlooks * width, N] by beam search."""
    groups, count, _ = problem.jobs.shape
    batch = np.zeros((groups, outlooks, width, count), np.int32)
    arrays = problem.jobs.numpy(), problem.terms.numpy(), problem.weight, OUTLOOKS[:outlooks]
    lanes = min(groups * outlooks, batch.size // LANE_BEAMS)
    spread(beam_rows, lanes, *arrays, grain, deadline, batch)
    return batch.reshape(groups, -1, count)


def best(problem: Problem, batch: Array) -> Array:
    """[P, N] of `batch` [P, C, N]."""
    return rank(problem, batch, 1)[0][:, 0]


def rank(problem: Problem, batch: Array, keep: int) -> tuple[Array, Array]:
    """The best `keep` of `batch` [P, C, N] in order, repeats last, and the best one's met [P]."""
    return rank_plans(problem.jobs.numpy(), problem.terms.numpy(), problem.weight, batch, keep)
