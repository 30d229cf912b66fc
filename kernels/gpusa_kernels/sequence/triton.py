"""The operations of `reference` in Triton: one program for each chain, which walks it in tiles, so
that one compiled kernel serves any number of jobs."""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

from gpusa_kernels.parameters import Sweep
from gpusa_kernels.sequence import problem as col
from gpusa_kernels.sequence.problem import Problem
from gpusa_kernels.triton_shared import chain_key, mix, on_device

TILE, WARPS = 256, 4
LAUNCH_MOVES = 256  # in one launch, so that a model on the same device never waits long

_COLUMNS, _LEVELS = tl.constexpr(col.JOB_COLUMNS), tl.constexpr(col.MET_LEVELS)
_WORK, _SAVING, _CACHED = tl.constexpr(col.WORK), tl.constexpr(col.SAVING), tl.constexpr(col.CACHED)
_DUE, _STEEPNESS = tl.constexpr(col.DUE), tl.constexpr(col.STEEPNESS)
_RELATIVE, _IN_TIME = tl.constexpr(col.RELATIVE), tl.constexpr(col.IN_TIME)
_NEAR_SCALES, _FAR_SCALES = tl.constexpr(col.NEAR_SCALES), tl.constexpr(col.FAR_SCALES)


@functools.cache
def prepare(device: torch.device) -> None:
    jobs = torch.ones(2, col.JOB_COLUMNS, dtype=torch.float64, device=device)
    plans = torch.arange(2, device=device).int()[None]
    problem = Problem(jobs, jobs.new_zeros(1, 2), torch.zeros_like(plans[0]))
    score(problem, move_runs(problem, plans, jobs.new_ones(1, 2), Sweep(1, 1.0, 1.0, 0))).cpu()


def score(problem: Problem, plans: Tensor) -> Tensor:
    scores, given = problem.jobs.new_empty(len(plans), 2), plans.int().contiguous()
    with on_device(plans.device):
        kernel = score_kernel[(len(plans),)]
        kernel(*problem[:3], given, scores, plans.shape[1], TILE, num_warps=WARPS)
    met = scores[:, 0] / col.MET_LEVELS
    return torch.stack((met + problem.base_met, scores[:, 1] + problem.base_total), -1)


def move_runs(problem: Problem, plans: Tensor, prices: Tensor, sweep: Sweep) -> Tensor:
    (chains, count), pace = plans.shape, (sweep.end - sweep.begin) / max(sweep.steps, 1)
    places, times = plans.new_empty(chains, 3, count), problem.jobs.new_zeros(chains, 2, count + 1)
    places[:, 0], arrays = plans, (*problem[:3], places, times, prices.contiguous())
    with on_device(plans.device):
        for done in range(0, sweep.steps, LAUNCH_MOVES):
            sizes = count, done, min(done + LAUNCH_MOVES, sweep.steps), sweep.seed
            moves_kernel[(chains,)](*arrays, *sizes, sweep.begin, pace, TILE, num_warps=WARPS)
    return places[:, 0]


@triton.jit
def _saved(problem: tl.tuple, before: tl.tensor, job: tl.tensor) -> tl.tensor:
    """What `job` saves after `before`. Either is -1 beyond the ends of the plan."""
    jobs, common, levels, count = problem
    low, high = tl.minimum(before, job), tl.maximum(before, job)
    real = low >= 0
    level = tl.load(levels + high - low, real, 0)
    left = tl.load(common + level * count + low + 1, real, 0.0)
    right = tl.load(common + level * count + high + 1 - (1 << level), real, 0.0)
    beyond = tl.minimum(left, right) - tl.load(jobs + job * _COLUMNS + _CACHED, real, 0.0)
    return tl.load(jobs + job * _COLUMNS + _SAVING, real, 0.0) * tl.maximum(beyond, 0.0)


@triton.jit
def _job_at(plan: tl.tensor, at: tl.tensor, stop: tl.tensor) -> tl.tensor:
    return tl.load(plan + at, (at >= 0) & (at < stop), -1)


@triton.jit
def _met(jobs: tl.tensor, job: tl.tensor, end: tl.tensor) -> tl.tensor:
    """In levels, and 0 where there is no job."""
    slack = tl.load(jobs + job * _COLUMNS + _DUE, job >= 0, 0.0) - end
    share = 0.5 + slack * tl.load(jobs + job * _COLUMNS + _STEEPNESS, job >= 0, 0.0)
    return tl.where(job >= 0, (tl.minimum(tl.maximum(share, 0.0), 1.0) * _LEVELS).to(tl.int32), 0)


@triton.jit
def _works(problem: tl.tuple, plan: tl.tensor, at: tl.tensor, stop: tl.tensor) -> tl.tuple:
    """(The jobs at these positions, what they save, their work)."""
    job = _job_at(plan, at, stop)
    saved = _saved(problem, _job_at(plan, at - 1, stop), job)
    return job, saved, tl.load(problem[0] + job * _COLUMNS + _WORK, job >= 0, 0.0) - saved


@triton.jit(do_not_specialize=["count"])
def score_kernel(
    jobs: tl.tensor,
    common: tl.tensor,
    levels: tl.tensor,
    plans: tl.tensor,  # [C, count] int32
    scores: tl.tensor,  # [C, 2] float64: met jobs in levels, and the sum of their ends
    count: tl.int32,
    tile: tl.constexpr,
) -> None:
    row, problem = tl.program_id(0).to(tl.int64), (jobs, common, levels, count)
    clock, total, met = tl.zeros((), tl.float64), tl.zeros((), tl.float64), count * 0
    first = count * 0
    while first < count:
        job, _, work = _works(problem, plans + row * count, first + tl.arange(0, tile), count)
        end = clock + tl.cumsum(work, 0)
        met += tl.sum(_met(jobs, job, end), 0)
        total += tl.sum(tl.where(job >= 0, end, 0.0), 0)
        clock, first = clock + tl.sum(work, 0), first + tile
    tl.store(scores + 2 * row, met.to(tl.float64))
    tl.store(scores + 2 * row + 1, total)


@triton.jit
def _lay_out(
    problem: tl.tuple, chain: tl.tuple, first: tl.tensor, stop: tl.tensor, tile: tl.constexpr
) -> None:
    """Fill in all that follows from the jobs at these positions."""
    plan, position, saved, start = chain
    clock = tl.load(start + first)
    while first < stop:
        at = first + tl.arange(0, tile)
        job, own, work = _works(problem, plan, at, stop)
        tl.store(position + job, at, at < stop)
        tl.store(saved + at, own, at < stop)
        tl.store(start + at + 1, clock + tl.cumsum(work, 0), at < stop)
        clock, first = clock + tl.sum(work, 0), first + tile
    tl.debug_barrier()


@triton.jit
def _run_start(saved: tl.tensor, at: tl.tensor) -> tl.tensor:
    while tl.load(saved + at) > 0:
        at -= 1
    return at


@triton.jit
def _propose(problem: tl.tuple, chain: tl.tuple, word0: tl.tensor, word1: tl.tensor) -> tl.tuple:
    """(a, b, c): the stretches from a to b and from b to c are to change places."""
    jobs, _, levels, count = problem
    plan, position, saved, start = chain
    at = ((word0 >> 12).to(tl.int64) * count >> 20).to(tl.int32)
    aim, side = (word0 >> 2 & 3).to(tl.int32), (word1 & 1).to(tl.int32)
    first, stop, job = at, at + 1, tl.load(plan + at)
    if (word0 & 1) != 0:
        first = _run_start(saved, at)
    if (word0 & 2) != 0:
        while tl.load(saved + stop) > 0:
            stop += 1

    level = tl.load(levels + count - 1) + 1
    scales = tl.where(aim == _RELATIVE, _NEAR_SCALES, tl.minimum(level, _FAR_SCALES))
    reach = 1 << ((word1 >> 1 & 255).to(tl.int32) * scales >> 8)
    distance = reach + ((word1 >> 12).to(tl.int32) & reach - 1)
    target = tl.where(side > 0, tl.minimum(stop + distance, count), tl.maximum(first - distance, 0))
    if aim == _RELATIVE:
        relative = tl.minimum(tl.maximum(job + distance * (2 * side - 1), 0), count - 1)
        target = tl.load(position + relative) + side
    if aim == _IN_TIME:
        own, row = tl.load(start + at + 1) - tl.load(start + first), jobs + job * _COLUMNS
        latest, target = tl.load(row + _DUE) - 0.5 / tl.load(row + _STEEPNESS) - own, count * 0
        while level >= 0:
            further = tl.minimum(target + (1 << level), count)
            target, level = tl.where(tl.load(start + further) <= latest, further, target), level - 1
    if (aim & 1) != 0:
        target = _run_start(saved, target)
    return (
        tl.minimum(target, first),
        tl.where(target < first, first, stop),
        tl.maximum(target, stop),
    )


@triton.jit(do_not_specialize=["count", "step", "steps", "seed"])
def moves_kernel(
    jobs: tl.tensor,
    common: tl.tensor,
    levels: tl.tensor,
    places: tl.tensor,  # [C, 3, count] int32: the plan, each job's position, and scratch
    times: tl.tensor,  # [C, 2, count + 1] float64 by position: what is saved, and the start
    prices: tl.tensor,  # [C, 2] float64
    count: tl.int32,
    step: tl.int32,  # the first of this launch; at 0, the plan is all that is filled in
    steps: tl.int32,
    seed: tl.int32,
    begin: tl.float32,
    pace: tl.float32,
    tile: tl.constexpr,
) -> None:
    row, lane = tl.program_id(0).to(tl.int64), tl.arange(0, tile)
    plan, saved = places + 3 * row * count, times + 2 * row * (count + 1)
    spare, start, key = plan + 2 * count, saved + count + 1, chain_key(seed, row)
    problem, chain = (jobs, common, levels, count), (plan, plan + count, saved, start)
    worth, heat = tl.load(prices + 2 * row) / _LEVELS, tl.load(prices + 2 * row + 1)
    _lay_out(problem, chain, count * 0, tl.where(step == 0, count, 0), tile)
    while step < steps:
        word0, word1 = mix(key + 2 * step.to(tl.uint32)), mix(key + 2 * step.to(tl.uint32) + 1)
        a, b, c = _propose(problem, chain, word0, word1)
        if (a < b) & (b < c):
            lost_a = tl.load(saved + a) - _saved(problem, tl.load(plan + c - 1), tl.load(plan + a))
            saved_b = _saved(problem, _job_at(plan, a - 1, count), tl.load(plan + b))
            saved_c = _saved(problem, tl.load(plan + b - 1), _job_at(plan, c, count))
            lost_b, middle = tl.load(saved + b) - saved_b, tl.load(start + b)
            shift_a = tl.load(start + c) - middle + lost_a + lost_b
            shift_b = lost_b - (middle - tl.load(start + a))
            shift_c = lost_a + lost_b + (tl.load(saved + c) - saved_c)
            rise = shift_a * (b - a) + shift_b * (c - b) + shift_c * (count - c)

            gain, first, stop = count * 0, a, tl.where(shift_c != 0, count, c)
            while first < stop:
                at = first + lane
                job, end = _job_at(plan, at, stop), tl.load(start + at + 1, at < stop, 0.0)
                shift = tl.where(at < b, shift_a, tl.where(at < c, shift_b, shift_c))
                gain += tl.sum(_met(jobs, job, end + shift) - _met(jobs, job, end), 0)
                first += tile
            cooling = begin + pace * step
            noise = -tl.log(((word0 >> 4 & 255).to(tl.float32) + 0.5) / 256)
            if rise < worth * gain + heat * (cooling * cooling * cooling * noise):
                tl.debug_barrier()  # every thread has read what it needs of the old plan
                first = a
                while first < c:
                    at = first + lane
                    source = at + b - tl.where(at < a + c - b, a, c)
                    tl.store(spare + at, tl.load(plan + source, at < c), at < c)
                    first += tile
                tl.debug_barrier()
                first = a
                while first < c:
                    at = first + lane
                    tl.store(plan + at, tl.load(spare + at, at < c), at < c)
                    first += tile
                tl.debug_barrier()
                _lay_out(problem, chain, a, tl.minimum(stop + 1, count), tile)
        step += 1
