"""Iterated local search: a try anneals the best plan briefly, and ends with cyclic exchanges.

Some tries first break up a few batches and deal all jobs anew. Pairs leave free seats scattered
over batches that are far apart, and batches that no longer earn their place. Neither goes by a
small move. Other tries first insert a new batch.
"""

from functools import cache
from typing import NamedTuple

import numba
import numpy as np

from gpusa_kernels import moves
from gpusa_kernels.cpu.addresses import address_of, caller
from gpusa_kernels.cpu.cycles import MOST_PASSES, exchange, resequencing
from gpusa_kernels.cpu.insertion import insert_batch
from gpusa_kernels.cpu.jit import Array, allocating, compiled, mix, monotonic, signed
from gpusa_kernels.cpu.pairs import repartition_rows, workspace
from gpusa_kernels.cpu.scoring import energy, score_plan
from gpusa_kernels.cpu.seats import from_seats, to_seats
from gpusa_kernels.cpu.sequencing import SOFT
from gpusa_kernels.cpu.warm import draft, refit
from gpusa_kernels.problem import COUNT, JOB_COLUMNS, MAX_BATCH, TERM_COLUMNS

MOST_RUINED = 3  # batches, in one try

_count, _plan = caller(numba.int64), caller(numba.int32[::1])  # by what a kernel returns


class Tries(NamedTuple):
    most: int  # for each plan
    seconds: float  # of pairs in each, given a deadline
    passes: int  # of cyclic exchanges in each
    ruined: float  # the share of them that begin with a ruin, and then have twice the pairs
    inserted: float = 0.0  # the share that begin with a new batch, before any is chosen for a ruin
    opening: int = 0  # passes of exchanges alone, which replace the first plan's first try


@cache
def callees(inserting: bool) -> tuple[int, ...]:
    """The addresses of the kernels that `rebuild_rows` calls."""
    jobs, terms = np.ones((1, 1, JOB_COLUMNS)), np.ones((1, TERM_COLUMNS))
    chains = np.ones((1, 1, 1, 1), np.int32), np.ones((1, 1, 2)), np.ones((1, 1))
    sweep, space, plan = (0, 0.0, 0.0, 0.0, 0), workspace(1, 1), np.ones(1, np.int32)
    return (
        address_of(draft, jobs[0], terms[0], plan),
        address_of(insert_batch, jobs[0], terms[0], 1.0, plan, 0, plan) if inserting else 0,
        resequencing(),
        address_of(refit, jobs[0], terms[0], 1.0, plan, True),
        address_of(repartition_rows, 0, 1, jobs, terms, 1.0, True, *chains, sweep, space),
        address_of(exchange, jobs[0], terms[0], 1.0, plan, 0, 0.0, 0),
    )


@compiled
def rebuild_rows(
    lane: int,
    lanes: int,
    jobs: Array,
    terms: Array,
    weight: float,
    batch: Array,
    compact: bool,
    tries: tuple[int, float, int, float, float, int],
    fields: tuple[int, float, float, float, int],
    kernels: tuple[int, ...],
) -> int:
    """Improve this lane's share of `batch` [P, C, N] in place. `tries` are `Tries`, each of which
    has the sweep's rounds and cools as it does. `kernels` are the `callees`, and `compact` goes to
    `refit`."""
    most_tries, seconds, passes, ruined, inserted, opening = tries
    rounds, deadline, begin, end, seed = fields
    rows, heat, scores = batch.shape[0] * batch.shape[1], np.empty((1, 1)), np.empty((1, 1, 2))
    at_draft, at_insert, at_resequence, at_refit, at_pairs, at_exchange = kernels
    trial, heat[0, 0] = np.zeros(batch.shape[2], np.int32), 1.0
    for row in range(lane, rows, lanes):
        (p, c), began = divmod(row, batch.shape[1]), monotonic()
        until = began + (deadline - began) / len(range(row, rows, lanes)) if deadline else 0.0
        count, most, plan = int(terms[p, COUNT]), int(terms[p, MAX_BATCH]), batch[p, c]
        met, total = score_plan(jobs[p], terms[p], plan)
        lowest = energy(met, total, weight)
        for turn in range(most_tries if count else 0):
            now, word = monotonic(), signed(mix(mix(seed + row * moves.ROW_STRIDE) + turn))
            if until and now + (now - began) / max(turn, 1) >= until:
                if now < until:
                    _count(
                        at_exchange,
                        (jobs[p], terms[p], weight, plan, MOST_PASSES, until, at_resequence),
                    )
                break
            if opening and c == turn == 0:
                _count(
                    at_exchange, (jobs[p], terms[p], weight, plan, opening, until, at_resequence)
                )
                met, total = score_plan(jobs[p], terms[p], plan)
                lowest = energy(met, total, weight)
                continue
            start, longer = plan, 1
            if mix(~word) < inserted * 2**32:
                _count(at_insert, (jobs[p], terms[p], weight, plan, word, trial))
                _count(at_draft, (jobs[p], terms[p], trial))
                start = trial
            elif mix(word) < ruined * 2**32:
                _ruin(plan[:count], word, trial)
                _count(at_draft, (jobs[p], terms[p], trial))
                _count(at_resequence, (jobs[p], terms[p], weight, trial, SOFT))
                start, longer = _plan(at_refit, (jobs[p], terms[p], weight, trial, compact)), 2
            own_jobs, own_terms = jobs[p : p + 1], terms[p : p + 1]
            seats = to_seats(start[None, None], own_terms, most + 1)
            cooled = min(now + longer * seconds, (now + until) / 2) if until else 0.0
            sweep, space = (longer * rounds, cooled, begin, end, word), workspace(1, seats.shape[2])
            chains = own_jobs, own_terms, weight, True, seats, scores, heat
            _count(at_pairs, (0, 1, *chains, sweep, space))
            found = from_seats(seats, len(plan))[0, 0]
            _count(at_exchange, (jobs[p], terms[p], weight, found, passes, until, at_resequence))
            met, total = score_plan(jobs[p], terms[p], found)
            if energy(met, total, weight) < lowest:
                lowest = energy(met, total, weight)
                for i in range(count):
                    plan[i] = found[i]
    return 0


@allocating
def _ruin(plan: Array, word: int, trial: Array) -> None:
    """Copy `plan` to `trial`, with the jobs of a few batches as arrivals."""
    batches = 0
    for k in plan:
        batches = max(batches, k + 1)
    broken = np.zeros(batches, np.int64)
    for draw in range(word % (MOST_RUINED + 1)):
        broken[mix(word + 1 + draw) % batches] = 1
    for i in range(len(plan)):
        trial[i] = -1 if broken[plan[i]] else plan[i]
