"""Ruin and recreate, from the best plan so far. It runs on the CPU."""

from typing import NamedTuple

import numpy as np
from gpusa_kernels import cpu
from gpusa_kernels.problem import Problem

from gpusa.checks import Array
from gpusa.search import pairs
from gpusa.search.backends import Backend
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort
from gpusa.search.starts import BEAM_JOBS
from gpusa.settings import Settings

# Its share of the pairs' effort, by the number of batches. With few, new starts earn more.
BATCHES, SHARES = (24, 64), (0.35, 0.75)
# The search before it keeps this share of the rounds, within these bounds. The upper one lets a
# chain start with room.
FIRST_SHARE, FIRST_ROUNDS = 0.55, (100, 1.05 * pairs.FILLING_ROUNDS)
# With this range of rounds the start is mended first, which takes as long as the least of them.
MENDING = 10, 120
TRIES, MOST_SWEEPS = 6, 8  # after a sweep of at least so many tries, all go on from the best plan


class Try(NamedTuple):
    rounds: int
    heat: float


AFTER_PAIRS = Try(60, pairs.WARM_HEAT)


def serves(sizes: Sizes) -> bool:
    many = sizes.jobs > max(BEAM_JOBS, BATCHES[0] * sizes.max_batch)
    return pairs.serve(sizes) and many and sizes.max_batch > 2


def mended(problem: Problem, starts: Array, effort: Effort) -> Array | None:
    """The best of `starts` with its jobs dealt anew [P, 1, N], where that is worth its time."""
    sizes = Sizes.of(problem)
    many = serves(sizes) and sizes.jobs >= BATCHES[1] * sizes.max_batch
    if not (many and MENDING[0] <= pairs.rounds_in(sizes, effort) < MENDING[1]):
        return None
    return cpu.ruins(problem, cpu.best(problem, starts), 1, 0)


def share(sizes: Sizes, effort: Effort, backend: Backend) -> float:
    """Of the effort for pairs."""
    if backend.name != "cpu" or not serves(sizes):
        return 0.0
    rounds = max(pairs.rounds_in(sizes, effort), 1)
    first = float(np.clip(FIRST_SHARE * rounds, *FIRST_ROUNDS))
    first /= pairs.crew(sizes, effort.split(min(first / rounds, 1))[0], backend)
    part = float(min(1 - first / rounds, np.interp(sizes.jobs / sizes.max_batch, BATCHES, SHARES)))
    return part if part * rounds >= AFTER_PAIRS.rounds else 0.0


def search(
    problem: Problem,
    starts: Array,
    effort: Effort,
    backend: Backend,
    settings: Settings,
    seed: int,
    each: Try = AFTER_PAIRS,
) -> Array:
    """Candidates [P, a few, N], the best of which is no worse than any of `starts`."""
    sizes = Sizes.of(problem)
    rounds = pairs.rounds_in(sizes, effort)
    tries = max(int(rounds / each.rounds), 1)
    count, sweeps = pairs.at_once(sizes, effort, backend), min(max(tries // TRIES, 1), MOST_SWEEPS)
    count = min(settings.chains or count, count)
    effort = effort if effort.deadline else Effort(0.0, min(each.rounds, int(rounds)) * sweeps)
    for sweep in effort.sweeps(sweeps, 0.0, ~seed):
        starts = cpu.rank(problem, starts, 1)[0].repeat(count, 1)
        cpu.rebuild(problem, starts, tries // sweeps, sweep._replace(begin=each.heat, end=0.0))
    return starts
