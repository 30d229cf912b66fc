"""Ruin and recreate on a GPU. It anneals a generation of chains by pairs, and the CPU breaks up the
best of them to start the next. More rounds of one cooling would soon earn nothing."""

from typing import NamedTuple

import numpy as np
from gpusa_kernels import cpu
from gpusa_kernels.problem import Problem

from gpusa.checks import Array
from gpusa.search import chains, large, pairs, rebuilding
from gpusa.search import starts as builders
from gpusa.search.backends import Backend
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort
from gpusa.search.shape import MAX_SLOTS
from gpusa.settings import Settings

MOST_CHAINS = 64  # a short plan leaves room for more, but they would crowd the device
# The least time of a generation: in all, in rounds, and for each job, since the device waits while
# the CPU works between two.
SECONDS, ROUNDS, SECONDS_EACH = 0.01, 200, 4e-6
FIRST_SHARE = 0.3  # the least of the time for the first, which settles the number of batches
# To bring results back; for each job of one, to carry its batches and rank it; and the share of a
# generation within which that is done for more than one.
CLOSING_SECONDS, CLOSING_EACH, CLOSING_SHARE = 1e-4, 1.5e-7, 0.08
RUINS, HEATS = 3, (0.3, 0.5)  # of the best plan; its chains take each heat with each ruin
HORIZONS = 2  # the most tries of that builder, for each fill
# On the CPU: of each generation of a large queue, for cyclic exchanges; and of a small queue's
# search, for single moves at the end.
POLISH_SHARE, MOVES_SHARE = 0.2, 0.12


class Fit(NamedTuple):
    """What suits a device."""

    chains: int
    speed: float  # rounds a second


def suit(sizes: Sizes, effort: Effort, backend: Backend) -> bool:
    by_pairs = pairs.serve(sizes) or large.serves(sizes)
    return backend.name == "triton" and bool(effort.deadline) and by_pairs


def fit(sizes: Sizes, backend: Backend, settings: Settings) -> Fit:
    """As many chains as can each have a whole crew."""
    sizing = backend.kernels.sizing
    plan = backend.device, int(sizes.jobs / sizes.max_batch / min(pairs.FILLS)), sizes.max_batch
    room = min(sizing.whole_crews(*plan) // sizes.problems, MAX_SLOTS // sizes.all_jobs)
    count = settings.chains or max(min(room, MOST_CHAINS), settings.temperatures or 1)
    return Fit(count, sizing.rounds_a_second(*plan, count * sizes.problems))


def search(
    problem: Problem,
    starts: Array,
    warm: Array | None,
    effort: Effort,
    backend: Backend,
    settings: Settings,
    seed: int,
) -> Array:
    """[P, N], never worse than any of `starts` [P, S, N], which include `warm`."""
    sizes, whole = Sizes.of(problem), effort
    count, speed = device = fit(sizes, backend, settings)
    is_large = large.serves(sizes)
    effort = effort if is_large else effort.split(1 - MOVES_SHARE)[0]
    each = max(SECONDS, ROUNDS / speed, SECONDS_EACH * sizes.all_jobs)
    generations, sent = max(int(effort.seconds() / each), 1), backend.send(problem)
    rungs = min(settings.temperatures or 1, count)
    shape = pairs.Shape(pairs.SWEEPS if rungs > 1 else 1, rungs)
    for turn in range(generations):
        own = effort.split(max(1 / (generations - turn), 0 if turn else FIRST_SHARE))[0]
        if turn:
            plans, heats = _warmed(cpu.ruins(problem, starts[:, 0], RUINS, hash((seed, turn))))
        else:
            starts, plans, heats = _founders(problem, starts, warm, own.seconds(), device)
        closing = CLOSING_EACH * sizes.all_jobs
        keep = min(max(int(CLOSING_SHARE * own.seconds() / closing), 1), chains.RETURNED)
        own, polishing = own.split(1 - POLISH_SHARE) if is_large else (own, None)
        own = Effort(own.deadline - CLOSING_SECONDS - keep * closing)
        if not own.seconds():  # not by the speed, which only a launch can correct
            break
        first = pairs.Starts(plans, heats, count)
        found = pairs.cool(problem, sent, first, own, backend, shape, hash((seed, turn)))
        found = np.ascontiguousarray(found[:, :keep])
        cpu.carry_batches(problem, found)
        starts = cpu.rank(problem, np.concatenate((starts, found), 1), 1)[0]
        if polishing:
            starts = rebuilding.polished(problem, starts, rebuilding.less_a_graph(sizes, polishing))
    if is_large:
        return cpu.best(problem, starts)
    return chains.one_chain(problem, starts, whole, 0, seed)


def _founders(
    problem: Problem, starts: Array, warm: Array | None, seconds: float, device: Fit
) -> tuple[Array, Array, Array]:
    """(`starts` and those built here, the first generation's plans, their heats)."""
    horizons = min(builders.affordable_horizons(Sizes.of(problem), seconds / 2), HORIZONS)
    starts, rounds = builders.Starts(horizons).add_to(starts, problem, 0.0), seconds * device.speed
    fills = pairs.FILLS[: min(int(rounds / pairs.FILLING_ROUNDS), device.chains - 1)]
    roomy = [pairs.with_room(problem, fill, horizons, 1) for fill in fills]
    plans = np.concatenate((cpu.rank(problem, starts, 1)[0], *roomy), 1)
    heats = np.full(plans.shape[:2], pairs.first_heat(rounds))
    if warm is not None:
        mended, cooler = _warmed(cpu.rank(problem, warm, 1)[0])
        plans, heats = np.concatenate((mended, plans), 1), np.concatenate((cooler, heats), 1)
    return starts, plans, heats


def _warmed(plans: Array) -> tuple[Array, Array]:
    """Each of `plans` [P, S, N] at each of the heats."""
    heats = np.tile(np.repeat(HEATS, plans.shape[1]), (len(plans), 1))
    return np.tile(plans, (1, len(HEATS), 1)), heats
