"""Searches that go on from the last round's plan. Each returns its best [P, N], and is never worse
than any of `starts` [P, S, N], which hold that plan mended."""

import numpy as np
from gpusa_kernels import cpu
from gpusa_kernels.problem import Problem

from gpusa.checks import Array
from gpusa.search import chains
from gpusa.search import shape as shapes
from gpusa.search import starts as builders
from gpusa.search.backends import Backend
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort
from gpusa.settings import Settings

FRESH = 0.5  # fresh starts are those of a cold search with this share of the effort


def by_moves(
    problem: Problem, starts: Array, effort: Effort, backend: Backend, settings: Settings, seed: int
) -> Array:
    """Some chains go on from the best of `starts` even if fresh ones are better, since moves soon
    mend what the arrivals have spoilt."""
    sizes = Sizes.of(problem)
    wanted = builders.for_chains(sizes, effort.split(FRESH)[0])
    fresh = wanted.add_to(starts[:, :0], problem, builders.deadline(effort))
    shape = shapes.choose(backend, settings, sizes, effort)
    others = max(min(shape.chains, chains.STARTS) - 1, 1)
    starts = np.concatenate(
        (cpu.rank(problem, starts, 1)[0], cpu.rank(problem, fresh, others)[0]), 1
    )
    return cpu.best(problem, chains.search(problem, starts, effort, backend, shape, seed))
