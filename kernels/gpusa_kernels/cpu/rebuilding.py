"""Ruin and recreate: break up a few batches, deal all jobs anew, and anneal the result briefly.

Pairs leave a plan with free seats scattered over batches that are far apart, and with batches that
no longer earn their place. Neither goes by a small move.
"""

from functools import cache

import numba
import numpy as np

from gpusa_kernels import moves
from gpusa_kernels.cpu.addresses import address_of, caller
from gpusa_kernels.cpu.jit import Array, allocating, compiled, mix, monotonic, signed
from gpusa_kernels.cpu.pairs import repartition_rows, workspace
from gpusa_kernels.cpu.scoring import energy, score_plan
from gpusa_kernels.cpu.seats import from_seats, to_seats
from gpusa_kernels.cpu.sequencing import resequence
from gpusa_kernels.cpu.warm import adapt
from gpusa_kernels.problem import COUNT, JOB_COLUMNS, MAX_BATCH, TERM_COLUMNS

MOST_RUINED = 3  # batches, in one try

_adapt, _repartition = caller(numba.int32[:, ::1]), caller(numba.int64)
_resequence = caller(numba.int64)


@cache
def callees() -> tuple[int, int, int]:
    """The addresses of `adapt`, `repartition_rows` and `resequence`, for `rebuild_rows`."""
    jobs, terms, rows = (
        np.ones((1, 1, JOB_COLUMNS)),
        np.ones((1, TERM_COLUMNS)),
        np.ones(1, np.int64),
    )
    chains = np.ones((1, 1, 1, 1), np.int32), np.ones((1, 1, 2)), np.ones((1, 1))
    sweep, space = (0, 0.0, 0.0, 0.0, 0), workspace(1, 1)
    return (
        address_of(adapt, jobs[0], rows, rows, 1, 1.0, 1.0),
        address_of(repartition_rows, 0, 1, jobs, terms, 1.0, *chains, sweep, space),
        address_of(resequence, jobs[0], terms[0], 1.0, chains[0][0, 0, 0]),
    )


@compiled
def rebuild_rows(
    lane: int,
    lanes: int,
    jobs: Array,
    terms: Array,
    weight: float,
    batch: Array,
    tries: int,
    fields: tuple[int, float, float, float, int],
    kernels: tuple[int, int, int],
) -> int:
    """Improve this lane's share of `batch` [P, C, N] in place, in `tries` tries for each plan.
    They share the sweep's time, or each has its rounds, and each cools as it does. `kernels` are
    the `callees`."""
    rounds, deadline, begin, end, seed = fields
    rows, heat, scores = batch.shape[0] * batch.shape[1], np.empty((1, 1)), np.empty((1, 1, 2))
    trial, previous = np.empty((1, 1, batch.shape[2]), np.int32), np.empty(batch.shape[2], np.int64)
    left, heat[0, 0] = tries * len(range(lane, rows, lanes)), 1.0
    for row in range(lane, rows, lanes):
        p, c = divmod(row, batch.shape[1])
        count, most, plan = int(terms[p, COUNT]), int(terms[p, MAX_BATCH]), batch[p, c]
        met, total = score_plan(jobs[p], terms[p], plan)
        lowest = energy(met, total, weight)
        for turn in range(tries if count else 0):
            now, word = monotonic(), signed(mix(mix(seed + row * moves.ROW_STRIDE) + turn))
            if deadline and now >= deadline:
                return 0
            until, left = now + (deadline - now) / left if deadline else 0.0, left - 1
            sizes = _ruin(plan[:count], word, previous)
            dealt = _adapt(
                kernels[0], (jobs[p][:count], previous[:count], sizes, most, weight, 1.0)
            )[-1]
            for i in range(count):
                trial[0, 0, i] = dealt[i]
            own_jobs, own_terms = jobs[p : p + 1], terms[p : p + 1]
            seats = to_seats(trial, own_terms, most + 1)
            sweep, space = (rounds, until, begin, end, word), workspace(1, seats.shape[2])
            chains = own_jobs, own_terms, weight, seats, scores, heat
            _repartition(kernels[1], (0, 1, *chains, sweep, space))
            found = from_seats(seats, len(plan))[0, 0]
            _resequence(kernels[2], (jobs[p], terms[p], weight, found))
            met, total = score_plan(jobs[p], terms[p], found)
            if energy(met, total, weight) < lowest:
                lowest = energy(met, total, weight)
                for i in range(count):
                    plan[i] = found[i]
    return 0


@allocating
def _ruin(plan: Array, word: int, previous: Array) -> Array:
    """Fill `previous` as `adapt` takes it, with a few batches as arrivals. Returns the sizes."""
    batches = 0
    for k in plan:
        batches = max(batches, k + 1)
    sizes, broken = np.zeros(batches, np.int64), np.zeros(batches, np.int64)
    for draw in range(word % (MOST_RUINED + 1)):
        broken[mix(word + 1 + draw) % batches] = 1
    for i in range(len(plan)):
        sizes[plan[i]] += 1
        previous[i] = -1 if broken[plan[i]] else plan[i]
    return sizes
