"""The search of a large queue: one cooling by pairs, and iterated local search on the CPU.

Single moves at the end would earn under 1% in the mean, and only on few batches. They are left out,
since compiling them adds a quarter to a first run.
"""

import time

import numpy as np
from gpusa_kernels import cpu
from gpusa_kernels.problem import Problem

from gpusa.checks import Array
from gpusa.search import brief, pairs, rebuilding
from gpusa.search import starts as builders
from gpusa.search.backends import Backend
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort
from gpusa.search.regimes import is_large
from gpusa.settings import Settings

LEAST_SECONDS = 2e-4
# In less time, on up to so many jobs, a cooling loses more by its calls than it earns.
COOLING_SECONDS, HURRIED_JOBS = 5e-4, 512
FIRST_SHARE, FIRST_ROUNDS = 0.25, 50  # the cooling has the more of these
# With no time for a try, cyclic exchanges alone have this share, and at least so many passes.
POLISH_SHARE, POLISH_PASSES = 0.4, 4
CARRY_ROUNDS = 2  # otherwise there is only time to carry batches
WARM_ROUNDS = 8000  # with fewer a warm search has no cooling; with more a fresh start catches up
# Below that, fresh starts seldom win, and are built for only one seed in so many. An `Annealer`
# takes the next seed each time, so no plan falls far behind.
FRESH_EVERY = 16
# With this range of rounds a cold start of so many batches is mended first, which takes as long as
# the least of them.
MENDING, MENDING_BATCHES = (10, 120), 64


def serves(sizes: Sizes) -> bool:
    return is_large(sizes.jobs, sizes.max_batch)


def search(
    problem: Problem,
    starts: Array,
    warm: Array | None,
    effort: Effort,
    backend: Backend,
    settings: Settings,
    seed: int,
    inserts: bool,
) -> Array:
    """[P, N], never worse than any of `starts` [P, S, N], which include `warm`. Unless it
    `inserts` batches, it needs one kernel fewer."""
    sizes = Sizes.of(problem)
    if effort.deadline and brief.least_moves(sizes):  # so few jobs get a search whatever the budget
        effort = Effort(max(effort.deadline, time.monotonic() + LEAST_SECONDS))
    rounds, own_shape = pairs.rounds_in(sizes, effort), settings.chains or settings.temperatures
    goes_on = warm is not None and rounds < WARM_ROUNDS and backend.name == "cpu"
    if not goes_on or own_shape or seed % FRESH_EVERY == 0:
        starts = _fresh(sizes, effort).add_to(starts, problem, builders.deadline(effort))
    if warm is None and _is_worth_mending(sizes, effort):
        warm = cpu.refitted(problem, cpu.best(problem, starts))
        starts = np.concatenate((starts, warm), 1)
    if pairs.rounds_in(sizes, effort) < pairs.LEAST_ROUNDS:
        return cpu.best(problem, starts)
    hurried = effort.deadline and sizes.jobs <= HURRIED_JOBS and effort.seconds() < COOLING_SECONDS
    if hurried and backend.name == "cpu" and not own_shape:
        return rebuilding.in_one_call(problem, starts, effort.deadline, seed, inserts)
    cools = own_shape or not goes_on
    if cools and (share := _first_share(sizes, effort, backend)):
        first, effort = effort.split(share)
        starts = _cool(problem, starts, warm, first, backend, settings, seed)
    effort = rebuilding.less_a_graph(sizes, effort)
    if backend.name == "cpu" and pairs.rounds_in(sizes, effort) >= rebuilding.TRY_ROUNDS:
        found = rebuilding.search(problem, starts, effort, settings, seed, bool(cools), inserts)
        return cpu.best(problem, found)
    return rebuilding.polished(problem, starts, effort)[:, 0]


def _fresh(sizes: Sizes, effort: Effort) -> builders.Starts:
    return builders.without_beam(builders.sharing(sizes, effort), effort.seconds(), 1 / 4)


def _is_worth_mending(sizes: Sizes, effort: Effort) -> bool:
    many = sizes.jobs >= MENDING_BATCHES * sizes.max_batch
    return many and MENDING[0] <= pairs.rounds_in(sizes, effort) < MENDING[1]


def _first_share(sizes: Sizes, effort: Effort, backend: Backend) -> float:
    rounds = pairs.rounds_in(sizes, effort)
    if backend.name == "cpu" and rounds >= FIRST_ROUNDS + rebuilding.TRY_ROUNDS:
        return max(FIRST_ROUNDS / rounds, FIRST_SHARE)
    each = rebuilding.pass_rounds(sizes)
    if rounds < CARRY_ROUNDS + each:
        return 1 - CARRY_ROUNDS / max(rounds, CARRY_ROUNDS)
    share = 1 - max(POLISH_SHARE, (CARRY_ROUNDS + POLISH_PASSES * each) / rounds)
    return share if share * rounds >= pairs.LEAST_ROUNDS else 0.0


def _cool(
    problem: Problem,
    starts: Array,
    warm: Array | None,
    effort: Effort,
    backend: Backend,
    settings: Settings,
    seed: int,
) -> Array:
    """Candidates [P, a few, N], the best of `starts` among them."""
    if backend.name == "cpu" and effort.deadline and effort.seconds() < pairs.LANE_SECONDS:
        return pairs.one_chain(problem, starts, effort, warm is not None, seed)
    found = pairs.search(problem, starts, warm, effort, backend, settings, seed)
    if found.shape[1] > 1:
        cpu.carry_batches(problem, found := np.ascontiguousarray(found))
    return np.concatenate((starts, found), 1)
