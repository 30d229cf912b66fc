"""Which starting plans a search can afford, and building them. They are built on the CPU."""

import math
from typing import NamedTuple

import numpy as np
from gpusa_kernels import cpu
from gpusa_kernels.cpu.beam import OUTLOOKS
from gpusa_kernels.cpu.threads import CORES
from gpusa_kernels.problem import Problem

from gpusa.checks import Array
from gpusa.search.costs import Sizes
from gpusa.search.effort import CPU_MOVES_A_SECOND, Effort

BUILDING = 0.8  # the most of a budget that they take
# Each builder's time for one job of one start, and its share of the effort.
HORIZON_SECONDS, HORIZON_SHARE = 1e-7, 0.2
GREEDY_SECONDS, GREEDY_SHARE = 1.4e-6, 0.04  # horizons serve if one start would take more
BEAM_SECONDS, BEAM_SHARE = 3.5e-8, 0.4  # each time that it tries a batch size
UNEVEN_SECONDS, UNEVEN_SHARE = 1.1e-9, 0.12  # times the square of the sizes that it tries

GREEDY_JOBS = 1024  # beyond this, horizons lead to better plans whatever the effort
BEAM_JOBS = 160  # beyond this, the time earns more in annealing
# With fewer batches, a horizon has no room to run one early. A beam then serves more jobs, as long
# as its tables of jobs by sizes are this small.
FEW_BATCHES, BEAM_TABLE = 8, 20_000
BEAM_WIDTH, BEAM_SIZES = 16, 4  # the most partial plans a level; the fewest batch sizes tried
# Uneven cuts serve a queue of fewer batches than this (given time, than a third of their seats),
# if they hold so many; and the sizes tried.
UNEVEN_BATCHES, UNEVEN_BATCH, UNEVEN_SIZES = 24, 8, (6, 16)


class Beam(NamedTuple):
    outlooks: int  # searches
    width: int
    grain: int  # the step between batch sizes


class Starts(NamedTuple):
    """How many to build of each kind."""

    horizons: int = 0
    greedy: int = 0
    beam: Beam | None = None
    uneven: int = 0  # one, from this many sizes of batch

    def add_to(self, given: Array, problem: Problem, deadline: float) -> Array:
        """[P, more, N]. Past the deadline, the builders cut their work short."""
        plans = [given]
        if self.horizons:
            plans.append(cpu.by_horizons(problem, self.horizons, deadline))
        if self.greedy:
            plans.append(cpu.greedily(problem, self.greedy, deadline))
        if self.beam:
            plans.append(cpu.beam(problem, *self.beam, deadline))
        if self.uneven:
            plans.append(cpu.unevenly(problem, self.uneven))
        return np.concatenate(plans, 1)


def deadline(effort: Effort) -> float:
    """After which starts are cut short."""
    return effort.split(BUILDING)[0].deadline


def sharing(sizes: Sizes, effort: Effort) -> Sizes:
    """Of the problems that share the effort. They share a deadline, but each has its own moves."""
    return sizes if effort.deadline else sizes._replace(problems=1)


def for_chains(sizes: Sizes, effort: Effort) -> Starts:
    """Given a count of moves, nothing depends on the machine."""
    seconds, cores = effort.seconds(), CORES
    moves = 2 * seconds * CPU_MOVES_A_SECOND / sizes.problems  # of the first few chains
    if not effort.deadline:
        seconds, moves, cores = 4 * seconds + cpu.LANE_SECONDS, 4 * effort.steps, 2
    beam = _beam(sizes, seconds - cpu.LANE_SECONDS, cores)
    affordable = GREEDY_SECONDS * sizes.all_jobs <= GREEDY_SHARE * seconds
    if sizes.max_batch > 1 or sizes.jobs > GREEDY_JOBS or not affordable:
        # Given time, chains find better cuts of a few batches than they reach from that start.
        cuts = 0 if _few_batches(sizes) else uneven(sizes, seconds)
        return Starts(affordable_horizons(sizes, seconds), 0, beam, cuts)
    return Starts(0, int(min(max(moves / (40 * sizes.jobs), 2), len(cpu.GREEDY))))


def for_one_chain(sizes: Sizes, seconds: float) -> Starts:
    beam = _beam(sizes, seconds, 1, most=1.0 if sizes.jobs <= BEAM_JOBS else BEAM_SHARE)
    horizons = 0 if beam or _few_batches(sizes) else affordable_horizons(sizes, seconds)
    return Starts(horizons, 0, beam, uneven(sizes, seconds))


def without_beam(sizes: Sizes, seconds: float, share: float) -> Starts:
    """Uneven cuts, and the horizons of a search that has this share of the time."""
    return Starts(affordable_horizons(sizes, share * seconds), uneven=uneven(sizes, seconds))


def uneven(sizes: Sizes, seconds: float) -> int:
    """The sizes of batch to try, or 0."""
    affordable = math.sqrt(UNEVEN_SHARE * seconds / (UNEVEN_SECONDS * max(sizes.all_jobs, 1)))
    batches = max(UNEVEN_BATCHES, sizes.max_batch / 3 if affordable >= UNEVEN_SIZES[0] else 0)
    if sizes.max_batch < UNEVEN_BATCH or sizes.jobs >= batches * sizes.max_batch:
        return 0
    return int(min(max(affordable, UNEVEN_SIZES[0]), UNEVEN_SIZES[1]))


def suit_a_beam(sizes: Sizes) -> bool:
    _, count, max_batch = sizes
    few = _few_batches(sizes) and count * max_batch <= BEAM_TABLE
    return max_batch > 1 and (few or count <= BEAM_JOBS)


def affordable_horizons(sizes: Sizes, seconds: float) -> int:
    """Never none: one earns more than the chains would in many times as long."""
    affordable = HORIZON_SHARE * seconds / (HORIZON_SECONDS * max(sizes.all_jobs, 1))
    return int(min(max(affordable, 1), len(cpu.HORIZONS)))


def _few_batches(sizes: Sizes) -> bool:
    return sizes.jobs < FEW_BATCHES * sizes.max_batch


def _beam(sizes: Sizes, seconds: float, cores: int, most: float = BEAM_SHARE) -> Beam | None:
    """The finest beam search within its share of the time, or else the coarsest within `most`."""
    groups, count, max_batch = sizes
    outlooks = max(1, min(len(OUTLOOKS), cores // groups))
    # Small queues and small batches cost more for their size.
    each = BEAM_SECONDS * count * max(count, 20) * max(max_batch, count / 32)
    each *= -(-groups * outlooks // cores)
    coarsest = max(max_batch // BEAM_SIZES, count // FEW_BATCHES if count > BEAM_JOBS else 1, 1)
    if not suit_a_beam(sizes) or each / coarsest**2 > most * seconds:
        return None
    affordable = BEAM_SHARE * seconds / each
    grain = min(math.ceil(affordable**-0.5), coarsest)
    return Beam(outlooks, min(max(int(affordable * grain**2), 1), BEAM_WIDTH), grain)
