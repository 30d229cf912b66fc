"""A search of a few milliseconds: one plan, on the caller's thread, in the fewest calls."""

from gpusa_kernels.problem import Problem

from gpusa.checks import Array
from gpusa.search import chains
from gpusa.search import starts as builders
from gpusa.search.costs import Sizes
from gpusa.search.effort import CPU_MOVES_A_SECOND, Effort

# Up to this many jobs get moves whatever the budget: so many each, and at most so many in all.
FEW_JOBS, LEAST_EACH, LEAST_MOVES = 128, 100, 2400


def least_moves(sizes: Sizes) -> int:
    return min(LEAST_EACH * sizes.jobs, LEAST_MOVES) if sizes.all_jobs <= FEW_JOBS else 0


def search(problem: Problem, starts: Array, effort: Effort, seed: int) -> Array:
    """[P, N], from `starts` [P, S, N]."""
    sizes = Sizes.of(problem)
    least = least_moves(sizes)
    seconds = max(effort.seconds(), sizes.problems * least / CPU_MOVES_A_SECOND)
    starts = builders.for_one_chain(sizes, seconds).add_to(starts, problem, 0.0)
    return chains.one_chain(problem, starts, effort, least, seed)
