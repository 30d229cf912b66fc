"""The rounds of `reference.pairs`, for one chain at a time."""

import numpy as np

from gpusa_kernels.batches.cpu.pair import Batches, Pool, Prices, reassign
from gpusa_kernels.batches.cpu.scoring import cost, score_plan
from gpusa_kernels.batches.problem import BY_TIME, JOB_COLUMNS, LEVELS, MET_LEVELS, TINY, Problem
from gpusa_kernels.hashing import CHAIN_STRIDE, mix
from gpusa_kernels.jit import Array, compiled, inlined, internal, signed, unsigned
from gpusa_kernels.parameters import PARAMETERS, Sweep


@compiled
def resample_chains(
    first: int, stride: int, problem: Problem, plans: Array, rows: int, heat: Array, sweep: Sweep
) -> None:
    """In place, on `rows` batches of which the last few are empty."""
    count, width = plans.shape[1], problem.max_batch
    times, places = np.empty((3, rows)), np.empty((2, rows + 1), np.uint32)
    slots, owner = np.empty((rows, width + 1), np.int32), np.zeros(count + rows, np.uint32)
    batches = Batches(slots, places[0], times[0], times[1], times[2], places[1], owner)
    jobs, levels = np.empty((2, 2 * width), np.uint32), np.empty((3, 2 * width + LEVELS), np.int32)
    pool = Pool(jobs[0], jobs[1], np.empty((JOB_COLUMNS, 2 * width)), levels, levels[2])
    for chain in range(first, len(plans), stride):
        met, total = score_plan(problem, plans[chain])
        total, key = max(total, TINY), mix(sweep.seed + chain * CHAIN_STRIDE)
        hot = PARAMETERS.temperature * total / max(met, PARAMETERS.least_met * count)
        quantum = max(problem.weight, 1.0) * total / max(met, 0.5) / MET_LEVELS
        _gather(batches, problem.jobs, plans[chain])
        for number in range(sweep.steps):
            now = heat[chain] * (sweep.begin + (sweep.end - sweep.begin) * number / sweep.steps)
            softness = PARAMETERS.deadline_softness * now, PARAMETERS.size_softness * now
            prices = Prices(hot * now, quantum, MET_LEVELS * min(problem.weight, 1.0), *softness)
            _round(batches, pool, problem, prices, mix(sweep.seed + number), mix(key + number))
        _scatter(batches, plans[chain])


@internal
def _gather(batches: Batches, jobs: Array, plan: Array) -> None:
    for k in range(len(batches.slots)):
        batches.size[k], batches.length[k] = 0, 0.0
        for slot in range(batches.slots.shape[1]):
            batches.slots[k, slot] = len(jobs)
    for i, k in enumerate(plan):
        batches.slots[k, batches.size[k]] = i
        batches.size[k] += 1
    for i, k in enumerate(plan):
        batches.length[k] = max(batches.length[k], cost(jobs, i, float(batches.size[k])))


@internal
def _scatter(batches: Batches, plan: Array) -> None:
    number = 0
    for k in range(len(batches.slots)):
        for slot in range(batches.size[k]):
            plan[batches.slots[k, slot]] = number
        number += batches.size[k] > 0


@internal
def _round(
    batches: Batches, pool: Pool, problem: Problem, prices: Prices, word: int, counter: int
) -> None:
    rows, word = len(batches.slots), signed(word)
    now, behind = 0.0, float(len(problem.jobs))
    for k in range(unsigned(rows)):
        behind -= batches.size[k]
        batches.start[k], batches.behind[k], now = now, behind, now + batches.length[k]
    _order(batches, len(problem.jobs), (word & 255) < BY_TIME)
    reach = 1 << (word >> 8 & 3)
    distance = (reach + (word >> 10 & reach - 1) - 1) % (rows // 2) + 1
    for first in range(-((word >> 16) % (2 * distance)), rows - distance, 2 * distance):
        for at in range(max(first, 0), min(first + distance, rows - distance)):
            pair = signed(batches.order[at]), signed(batches.order[at + distance])
            reassign(batches, pool, problem.jobs, pair, problem.max_batch, prices, counter)


@inlined
def _order(batches: Batches, count: int, by_time: bool) -> None:
    """A counting sort by each batch's costliest job, with the empty batches last."""
    for k in range(unsigned(len(batches.slots))):
        size = signed(batches.size[k])
        costliest = signed(batches.slots[k, size - 1]) if size else count + signed(k)
        batches.owner[unsigned(signed(k) if by_time else costliest)] = k + 1
    found = 0
    for key in range(unsigned(len(batches.owner))):
        owner, batches.owner[key] = batches.owner[key], 0
        batches.order[unsigned(found)] = owner - 1
        found += owner > 0
