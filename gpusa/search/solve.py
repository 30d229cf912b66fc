"""One search. A small queue gets starts, pairs of batches, and single moves. One between small
and large gets those, and then the iterated local search of a large queue."""

import numpy as np
from gpusa_kernels import cpu
from gpusa_kernels.problem import Problem

from gpusa.checks import Array
from gpusa.search import brief, chains, generations, large, narrowing, pairs, portfolio, rebuilding
from gpusa.search import shape as shapes
from gpusa.search import starts as builders
from gpusa.search import warm as warm_searches
from gpusa.search.backends import Backend
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort
from gpusa.search.regimes import suits_both
from gpusa.settings import Settings

# In less time than these, threads and windows would cost the CPU more than they earn: in general,
# where a beam search builds the starts, and for each job.
SHORT_SECONDS, SHORT_WITH_BEAM, SHORT_EACH = 6e-3, 3e-3, 6e-7
CLOSING_SHARE = 0.4  # for iterated local search, where a queue gets both searches
# Both pay from so many seconds: cold, warm, and warm with a large queue.
BOTH_SECONDS = 1.5e-3, 5e-3, 20e-3
BOTH_SEATS, BOTH_ROUNDS = 8, 1000  # a large queue with so many seats a batch needs so many rounds


def search(
    problem: Problem,
    starts: Array,
    effort: Effort,
    backend: Backend,
    settings: Settings,
    seed: int,
    warm: Array | None = None,
    both: bool = True,
) -> Array:
    """The best plan [P, N] found for each problem, never worse than any of `starts` [P, S, N].

    `warm` [P, a few, N] are the first of them, made from the last round's plan. `problem` is on the
    CPU. The final choice is made there in float64, whatever the backend. Without `both`, a queue
    gets only the search for its size, with no insertions, and so needs fewer kernels.
    """
    sizes = Sizes.of(problem)
    if sizes.jobs < 2 or not (effort.seconds() or _is_short(sizes, effort, backend, settings)):
        return cpu.best(problem, starts)

    if (limit := narrowing.limit(problem, sizes)) < sizes.max_batch:
        narrow, kept, warm = narrowing.narrow(problem, starts, warm, limit)
        found = search(narrow, kept, effort, backend, settings, seed, warm, both)
        return cpu.best(problem, np.concatenate((found[:, None], starts), 1))
    if generations.suit(sizes, effort, backend):
        return generations.search(problem, starts, warm, effort, backend, settings, seed)
    if both and portfolio.suits(problem, starts, warm is not None, effort, backend, settings):
        return portfolio.search(problem, starts, warm, effort, seed)
    if both and _is_worth_both(sizes, effort, backend, warm is not None):
        first, effort = effort.split(1 - CLOSING_SHARE)
        found = _search_small(problem, starts, warm, first, backend, settings, seed)[:, None]
        found = rebuilding.search(problem, found, effort, settings, seed, cooled=False)
        return cpu.best(problem, found)
    if large.serves(sizes) and backend.has_pairs(sizes.max_batch):
        return large.search(problem, starts, warm, effort, backend, settings, seed, inserts=both)
    return _search_small(problem, starts, warm, effort, backend, settings, seed)


def _is_worth_both(sizes: Sizes, effort: Effort, backend: Backend, warm: bool) -> bool:
    if backend.name != "cpu" or not suits_both(sizes.jobs, sizes.max_batch):
        return False
    is_large = large.serves(sizes)
    if is_large and sizes.max_batch >= BOTH_SEATS and pairs.rounds_in(sizes, effort) < BOTH_ROUNDS:
        return False
    least = BOTH_SECONDS[1 + is_large if warm else 0]
    return effort.seconds() >= least * builders.sharing(sizes, effort).problems


def _search_small(
    problem: Problem,
    starts: Array,
    warm: Array | None,
    effort: Effort,
    backend: Backend,
    settings: Settings,
    seed: int,
) -> Array:
    sizes = Sizes.of(problem)
    short = _is_short(sizes, effort, backend, settings)
    one_core = short and effort.seconds() < pairs.LANE_SECONDS  # even for pairs
    share = 0.0 if one_core else pairs.share(sizes, effort, backend)
    if short and not share:
        return brief.search(problem, starts, effort, seed)
    if warm is not None and not share:
        return warm_searches.by_moves(problem, starts, effort, backend, settings, seed)
    wanted = _starts(sizes, effort, short)
    starts = wanted.add_to(starts, problem, 0.0 if short else builders.deadline(effort))
    if share:
        first, effort = effort.split(share)
        found = pairs.search(problem, starts, warm, first, backend, settings, seed)
        starts = np.concatenate((starts, found), 1)
    if share == 1:
        return cpu.best(problem, starts)
    if short or _is_short(sizes, effort, backend, settings):
        return chains.one_chain(problem, starts, effort, brief.least_moves(sizes), seed)
    shape = shapes.choose(backend, settings, sizes, effort)
    return cpu.best(problem, chains.search(problem, starts, effort, backend, shape, seed))


def _is_short(sizes: Sizes, effort: Effort, backend: Backend, settings: Settings) -> bool:
    """Whether one chain on the caller's thread is all that the time allows."""
    seconds = effort.seconds()
    own_shape = (settings.chains or settings.temperatures) and seconds > cpu.LANE_SECONDS
    if backend.name != "cpu" or own_shape or not effort.deadline:
        return False
    with_beam = sizes.max_batch > 1 and sizes.jobs <= builders.BEAM_JOBS
    return seconds < max(
        SHORT_WITH_BEAM if with_beam else SHORT_SECONDS, SHORT_EACH * sizes.all_jobs
    )


def _starts(sizes: Sizes, effort: Effort, short: bool) -> builders.Starts:
    sizes = builders.sharing(sizes, effort)
    if short:
        return builders.for_one_chain(sizes, effort.seconds())
    return builders.for_chains(sizes, effort)
