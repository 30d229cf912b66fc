"""A timed search in which each core takes a start of its own to the end.

It serves plans whose G hangs on a few batches. There a start's G says little about where it leads,
and exact moves find what pairs and exchanges cannot, since those take start times as fixed.
"""

import numpy as np
from gpusa_kernels import cpu
from gpusa_kernels.cpu.threads import CORES, spread
from gpusa_kernels.problem import Problem

from gpusa.checks import Array
from gpusa.search import chains, large, pairs, rebuilding
from gpusa.search import starts as builders
from gpusa.search.backends import Backend
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort
from gpusa.search.regimes import has_pairs
from gpusa.settings import Settings

# The jobs that a large queue's best start meets must fill fewer batches than this, as they do under
# overload; and all its jobs, fewer than this.
FEW_BATCHES, MOST_BATCHES = 16, 256
# It pays from so many seconds on a small queue, and so many rounds on a large one: cold, and warm.
LEAST_SECONDS, LEAST_ROUNDS = (7e-4, cpu.LANE_SECONDS), (200, 1000)
SETTLED_SECONDS = 1.2e-5  # for each job squared: with more, many chains of moves do as well
BEAM, HORIZONS = 0.75, 0.5  # these starts are those of a search with this share of the time
COOLING, REBUILDING = 0.3, 0.65  # each of the time that is then left
LAST_HEAT = 0.3  # of the usual, for the closing moves


def suits(
    problem: Problem,
    starts: Array,
    warm: bool,
    effort: Effort,
    backend: Backend,
    settings: Settings,
) -> bool:
    if backend.name != "cpu" or CORES < 2 or not settings._is_default or not effort.deadline:
        return False
    problems, jobs, max_batch = sizes = Sizes.of(problem)
    if problems > 1 or not has_pairs(jobs, max_batch, 0):
        return False
    if not large.serves(sizes):
        return LEAST_SECONDS[warm] <= effort.seconds() < SETTLED_SECONDS * jobs**2
    if jobs >= MOST_BATCHES * max_batch or pairs.rounds_in(sizes, effort) < LEAST_ROUNDS[warm]:
        return False
    return bool(cpu.rank(problem, starts, 1)[1][0] < FEW_BATCHES * max_batch)


def search(problem: Problem, starts: Array, warm: Array | None, effort: Effort, seed: int) -> Array:
    """[P, N], never worse than any of `starts` [P, S, N], which begin with `warm`."""
    sizes, seconds = Sizes.of(problem), effort.seconds()
    cores = min(max(int(seconds / pairs.LANE_SECONDS), 2), CORES)
    fresh = starts if warm is None else starts[:, warm.shape[1] :]
    found = np.empty((len(starts), cores, starts.shape[2]), starts.dtype)

    def run(core: int, _: int) -> int:
        own_seed, plans = hash((seed, core)), warm if core % 2 else None
        if plans is None:
            plans = _starts(sizes, seconds, core).add_to(fresh, problem, builders.deadline(effort))
        cooling = effort.split(COOLING)[0]
        if core and large.serves(sizes):
            plans = pairs.one_chain(problem, plans, cooling, plans is warm, own_seed)
        else:
            plans = chains.one_chain(problem, plans, cooling, 0, own_seed)[:, None]
        until = effort.split(REBUILDING)[0].deadline
        plans = rebuilding.in_one_call(problem, plans, until, own_seed)[:, None]
        found[:, core] = chains.one_chain(problem, plans, effort, 0, ~own_seed, LAST_HEAT)
        return 0

    spread(run, cores)
    return cpu.best(problem, found)


def _starts(sizes: Sizes, seconds: float, core: int) -> builders.Starts:
    if not core:
        return builders.for_one_chain(sizes, BEAM * seconds)
    return builders.without_beam(sizes, seconds, HORIZONS)
