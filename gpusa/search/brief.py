"""A search of a few milliseconds: one plan, on the caller's thread, in the fewest calls."""

from gpusa_kernels import cpu
from gpusa_kernels.problem import Problem, Sweep

from gpusa.checks import Array
from gpusa.search import chains, pairs
from gpusa.search import starts as builders
from gpusa.search.costs import Sizes
from gpusa.search.effort import CPU_MOVES_A_SECOND, Effort

# Up to this many jobs get moves whatever the budget: so many each, and at most so many in all.
FEW_JOBS, LEAST_EACH, LEAST_MOVES = 128, 100, 2400
# Pairs get this share of the time, or all of it if there are fewer rounds than FEW_ROUNDS.
PAIRS_SHARE, FEW_ROUNDS = 0.7, 60
MOST_HORIZONS = 4  # before pairs, which soon make up for a worse start
# With few rounds, a fresh start costs a warm search many of them and seldom wins. One is built for
# one seed in so many, and an `Annealer` takes the next seed each time, so no plan falls far behind.
FRESH_EVERY = 4


def uses_pairs(sizes: Sizes) -> bool:
    return pairs.serve(sizes, builders.FEW_BATCHES)


def least_moves(sizes: Sizes) -> int:
    return min(LEAST_EACH * sizes.jobs, LEAST_MOVES) if sizes.all_jobs <= FEW_JOBS else 0


def search(
    problem: Problem, sizes: Sizes, starts: Array, warm: bool, effort: Effort, seed: int
) -> Array:
    """[P, N], from `starts` [P, S, N]. `warm` says that some are from the last round's plan."""
    least, seconds = least_moves(sizes), effort.seconds()
    wanted = builders.for_one_chain(
        sizes, max(seconds, sizes.problems * least / CPU_MOVES_A_SECOND)
    )
    rounds = seconds * CPU_MOVES_A_SECOND * cpu.JOBS_A_MOVE / sizes.all_jobs
    if wanted.beam or rounds < pairs.LEAST_ROUNDS or not uses_pairs(sizes):
        return chains.one_chain(problem, wanted.add_to(starts, problem, 0.0), effort, least, seed)

    if not warm or rounds >= FEW_ROUNDS or seed % FRESH_EVERY == 0:
        wanted = wanted._replace(horizons=min(wanted.horizons, MOST_HORIZONS))
        starts = wanted.add_to(starts, problem, 0.0)
    first = effort if rounds < FEW_ROUNDS else effort.split(PAIRS_SHARE)[0]
    heat = (pairs.warm_heat if warm else pairs.first_heat)(PAIRS_SHARE * rounds)
    sweep = Sweep(0, first.deadline, heat, 0.0, seed % 2**31)
    found = cpu.improve_by_pairs(problem, starts, sizes.max_batch, sweep)
    if pairs.resequenced(sizes):
        cpu.carry_batches(problem, found[:, 1:])
    if first is effort:
        return cpu.best(problem, found)
    return chains.one_chain(problem, found, effort, least, seed)
