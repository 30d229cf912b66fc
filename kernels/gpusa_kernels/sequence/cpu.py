"""The operations of `reference` in Numba. A move shifts three stretches of a plan by three
constants, so its change in the total takes no pass at all, and that in met jobs a vector pass."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpusa_kernels.hashing import CHAIN_STRIDE, mix
from gpusa_kernels.jit import Array, compiled, inlined, internal, narrow, signed, unsigned
from gpusa_kernels.parameters import Sweep
from gpusa_kernels.sequence import problem as col
from gpusa_kernels.sequence.problem import MET_LEVELS, Problem
from gpusa_kernels.threads import spread

NOISE = -np.log((np.arange(256) + 0.5) / 256)


def score(problem: Problem, plans: Tensor) -> Tensor:
    scores, moves = np.empty((len(plans), 2)), plans.shape[1] // 20
    spread(_score_chains, len(plans), moves, _arrays(problem), plans.contiguous().numpy(), scores)
    return torch.from_numpy(scores)


def move_runs(problem: Problem, plans: Tensor, prices: Tensor, sweep: Sweep) -> Tensor:
    last = plans.numpy().copy()
    spread(_move_chains, len(plans), sweep.steps, _arrays(problem), last, prices.numpy(), sweep)
    return torch.from_numpy(last)


def _arrays(problem: Problem) -> Problem:
    return Problem._make((*(tensor.numpy() for tensor in problem[:3]), *problem[3:]))


class Chain(NamedTuple):
    """One plan, by position. Each array has a spare place at the end."""

    job: Array
    saved: Array
    start: Array  # of its work, and so at the next position the end
    due: Array
    steepness: Array
    position: Array  # by job
    spare: Array


@inlined
def _saved(problem: Problem, before: int, job: int) -> float:
    """What `job` saves after `before`. Either is -1 beyond the ends of the plan."""
    low, high = min(before, job), max(before, job)
    if low < 0:
        return 0.0
    level, row = problem.levels[unsigned(high - low)], unsigned(job)
    spans = problem.common[level, low + 1], problem.common[level, high + 1 - (1 << level)]
    return problem.jobs[row, col.SAVING] * max(min(spans) - problem.jobs[row, col.CACHED], 0.0)


@inlined
def _met(slack: float, steepness: float) -> int:
    return narrow(min(max(0.5 + slack * steepness, 0.0), 1.0) * MET_LEVELS)


@compiled
def _score_chains(first: int, stride: int, problem: Problem, plans: Array, scores: Array) -> None:
    for row in range(first, len(plans), stride):
        met, total, end, before = 0, 0.0, 0.0, signed(-1)
        for job in plans[row]:
            end += problem.jobs[job, col.WORK] - _saved(problem, before, signed(job))
            met += _met(problem.jobs[job, col.DUE] - end, problem.jobs[job, col.STEEPNESS])
            total, before = total + end, signed(job)
        scores[row, 0] = problem.base_met + met / MET_LEVELS
        scores[row, 1] = problem.base_total + total


@compiled
def _move_chains(
    first: int, stride: int, problem: Problem, plans: Array, prices: Array, sweep: Sweep
) -> None:
    count = plans.shape[1]
    times, places = np.zeros((4, count + 1)), np.full((3, count + 1), -1)
    chain = Chain(places[0], times[0], times[1], times[2], times[3], places[1], places[2])
    for row in range(first, len(plans), stride):
        for at in range(count):
            chain.job[at] = plans[row, at]
        _lay_out(problem, chain, 0, count)
        key = mix(sweep.seed + row * CHAIN_STRIDE)
        _run(problem, chain, prices[row, 0] / MET_LEVELS, prices[row, 1], sweep, key)
        for at in range(count):
            plans[row, at] = chain.job[at]


@internal
def _lay_out(problem: Problem, chain: Chain, first: int, stop: int) -> None:
    """Fill in all that follows from the jobs at these positions."""
    for at in range(first, stop):
        job = chain.job[at]
        chain.saved[at] = _saved(problem, chain.job[at - 1], job)
        chain.start[at + 1] = chain.start[at] + problem.jobs[job, col.WORK] - chain.saved[at]
        chain.due[at] = problem.jobs[job, col.DUE]
        chain.steepness[at], chain.position[job] = problem.jobs[job, col.STEEPNESS], at


@internal
def _run(problem: Problem, chain: Chain, worth: float, heat: float, sweep: Sweep, key: int) -> None:
    count, job, start = len(problem.jobs), chain.job, chain.start
    for step in range(sweep.steps):
        word0, word1 = signed(mix(key + 2 * step)), signed(mix(key + 2 * step + 1))
        a, b, c = _propose(problem, chain, word0, word1)
        if a == b or b == c:
            continue
        # Three jobs follow another than before, and lose this much of what they saved.
        lost_a = chain.saved[a] - _saved(problem, job[c - 1], job[a])
        lost_b = chain.saved[b] - _saved(problem, job[a - 1], job[b])
        saved_c = _saved(problem, job[b - 1], job[c])
        shift_a = start[c] - start[b] + lost_a + lost_b
        shift_b = lost_b - (start[b] - start[a])
        shift_c = lost_a + lost_b + (chain.saved[c] - saved_c)
        rise = shift_a * (b - a) + shift_b * (c - b) + shift_c * (count - c)
        cooling = sweep.begin + (sweep.end - sweep.begin) * step / sweep.steps
        excess = rise - heat * cooling**3 * NOISE[word0 >> 4 & 255]

        # Gains are counted before losses, so that counting stops as soon as the move has failed.
        stretches = (a, b, shift_a), (b, c, shift_b), (c, count, shift_c)
        for first, stop, shift in stretches:
            if shift < 0:
                excess -= worth * _gain(chain, first, stop, shift)
        for first, stop, shift in stretches:
            if shift > 0 and excess < 0:
                excess -= worth * _gain(chain, first, stop, shift)
        if excess < 0:
            for at in range(a, c):
                chain.spare[at] = job[at]
            for at in range(a, c):
                job[at] = chain.spare[at + b - (a if at < a + c - b else c)]
            _lay_out(problem, chain, a, c)
            chain.saved[c] = saved_c
            for at in range(unsigned(c + 1), unsigned(count + 1 if shift_c else 0)):
                start[at] += shift_c


@inlined
def _gain(chain: Chain, first: int, stop: int, shift: float) -> int:
    gain = narrow(0)
    for at in range(unsigned(first), unsigned(stop)):
        slack, steepness = chain.due[at] - chain.start[unsigned(at + 1)], chain.steepness[at]
        gain = narrow(gain + _met(slack - shift, steepness) - _met(slack, steepness))
    return gain


@inlined
def _propose(problem: Problem, chain: Chain, word0: int, word1: int) -> tuple[int, int, int]:
    """(a, b, c): the stretches from a to b and from b to c are to change places."""
    count = len(problem.jobs)
    at, aim, side = (word0 >> 12) * count >> 20, word0 >> 2 & 3, word1 & 1
    first, stop = _run_start(chain, at) if word0 & 1 else at, at + 1
    while word0 & 2 and chain.saved[stop]:
        stop += 1

    scales = min(problem.levels[count - 1] + 1, col.FAR_SCALES)
    reach = 1 << ((word1 >> 1 & 255) * (col.NEAR_SCALES if aim == col.RELATIVE else scales) >> 8)
    distance = reach + (word1 >> 12 & reach - 1)
    target = min(stop + distance, count) if side else max(first - distance, 0)
    if aim == col.RELATIVE:
        relative = min(max(chain.job[at] + distance * (2 * side - 1), 0), count - 1)
        target = chain.position[relative] + side
    elif aim == col.IN_TIME:
        own = chain.start[at + 1] - chain.start[first]
        latest, target = chain.due[at] - 0.5 / chain.steepness[at] - own, 0
        for level in range(problem.levels[count - 1] + 1, -1, -1):
            further = min(target + (1 << level), count)
            target = further if chain.start[further] <= latest else target
    if aim & 1:
        target = _run_start(chain, target)
    return min(target, first), first if target < first else stop, max(target, stop)


@inlined
def _run_start(chain: Chain, at: int) -> int:
    while chain.saved[at]:
        at -= 1
    return at
