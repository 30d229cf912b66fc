"""Iterated local search on a GPU. A generation of chains anneals by pairs and ends with cyclic
exchanges, and the next starts from the best plan so far. Only the last winner comes back."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from gpusa_kernels import cpu
from gpusa_kernels.cpu.seats import from_seats
from gpusa_kernels.problem import Problem, Sweep, energy

from gpusa.checks import Array
from gpusa.search import chains, large, pairs
from gpusa.search import starts as builders
from gpusa.search.backends import Backend
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort
from gpusa.search.shape import MAX_SLOTS
from gpusa.settings import Settings

MOST_CHAINS = 64  # a short plan leaves room for more, but they would crowd the device
SECONDS, ROUNDS = 5e-3, 200  # the least time of a generation: in all, and in rounds of pairs
FIRST_SHARE = 0.3  # the least of the time for the first, which settles the number of batches
EXCHANGE_SHARE = 0.5  # of a generation that has the least time
# Once this much is queued, the host waits for it. A device that has slowed down would otherwise
# overrun by a share of the whole budget.
QUEUED_SECONDS = 0.025
CLOSING_SECONDS, CLOSING_EACH = 3e-4, 3e-8  # to bring the winner back, and for each of its jobs
HEATS = 0.3, 0.5, 0.15, 0.8  # chains take these in turn; a warm start takes the first two
HORIZONS = 2  # the most tries of that builder, for each fill
MOVES_SHARE = 0.12  # of a small queue's search, for single moves on the CPU at the end


class Generation(NamedTuple):
    pairs: Effort
    exchanges: Effort


class Fit(NamedTuple):
    """What suits a device."""

    chains: int
    speed: float  # rounds a second


def suit(sizes: Sizes, effort: Effort, backend: Backend) -> bool:
    by_pairs = (pairs.serve(sizes) or large.serves(sizes)) and backend.has_pairs(sizes.max_batch)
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
    sizes = Sizes.of(problem)
    is_large = large.serves(sizes)
    device, own = fit(sizes, backend, settings), effort.split(1 if is_large else 1 - MOVES_SHARE)[0]
    own = Effort(own.deadline - CLOSING_SECONDS - CLOSING_EACH * sizes.all_jobs)
    each = max(SECONDS, ROUNDS / device.speed)
    starts, first = _founders(problem, starts, warm, _first_seconds(own.seconds(), each), device)
    if own.seconds():  # not by the speed, which only a launch can correct
        rungs = min(settings.temperatures or 1, device.chains)
        turns = timetable(own.deadline, each, backend.wait)
        starts = np.concatenate((starts, evolve(problem, first, turns, backend, rungs, seed)), 1)
    if is_large:
        return cpu.best(problem, starts)
    return chains.one_chain(problem, starts, effort, 0, seed)


def timetable(deadline: float, each: float, wait: Callable[[], None]) -> Iterator[Generation]:
    """At least one. The caller only queues them, so one begins when the last is due to end."""
    begin = waited = time.monotonic()
    seconds = _first_seconds(deadline - begin, each)
    while True:
        end = begin + seconds
        yield Generation(Effort(end - EXCHANGE_SHARE * min(seconds, each)), Effort(end))
        if deadline - end < each / 2:
            return
        if end - waited >= QUEUED_SECONDS:
            wait()
            end = waited = time.monotonic()
        begin = max(end, time.monotonic())
        if (left := deadline - begin) < each / 2:
            return
        seconds = left / max(left // each, 1)


def evolve(
    problem: Problem,
    first: pairs.Starts,
    generations: Iterable[Generation],
    backend: Backend,
    rungs: int,
    seed: int,
) -> Array:
    """The best plan [P, 1, N] of any generation. The first has ladders of so many `rungs`."""
    sent, founders = backend.send(problem), pairs.on_device(problem, first, backend)
    heat = backend.spread(np.tile(HEATS, (len(first.plans), 1)), first.chains)
    shape, elite = pairs.Shape(pairs.SWEEPS if rungs > 1 else 1, rungs), None
    for turn, efforts in enumerate(generations):
        word = hash((seed, turn)) % 2**31
        cooling, exchanging = (Sweep(own.steps, own.deadline, 1.0, 0.0, word) for own in efforts)
        if elite is None:
            seats = pairs.cool(sent, founders, efforts.pairs, backend, shape, word)[0]
        else:
            seats = backend.kernels.repartition(sent, elite[0].expand_as(seats), heat, cooling)[0]
        seats, scores, _ = backend.kernels.exchange(sent, seats, exchanging)
        met, total = scores.unbind(-1)
        plans, energies = seats, energy(met, total, problem.weight)
        if elite is not None:
            plans, energies = torch.cat((elite[0], plans), 1), torch.cat((elite[1], energies), 1)
        lowest, place = energies.min(1, keepdim=True)
        elite = plans.take_along_dim(place[..., None, None], 1), lowest
    assert elite is not None
    return from_seats(backend.fetch(elite[0]), first.plans.shape[2])


def _first_seconds(seconds: float, each: float) -> float:
    return seconds * max(1 / max(seconds // each, 1), FIRST_SHARE)


def _founders(
    problem: Problem, starts: Array, warm: Array | None, seconds: float, device: Fit
) -> tuple[Array, pairs.Starts]:
    """(`starts` and those built here, the first generation)."""
    wanted = builders.without_beam(Sizes.of(problem), seconds, 1 / 2)
    horizons, rounds = min(wanted.horizons, HORIZONS), seconds * device.speed
    starts = wanted._replace(horizons=horizons).add_to(starts, problem, 0.0)
    fills = pairs.FILLS[: min(int(rounds / pairs.FILLING_ROUNDS), device.chains - 1)]
    roomy = [pairs.with_room(problem, fill, horizons, 1) for fill in fills]
    plans = np.concatenate((cpu.rank(problem, starts, 1)[0], *roomy), 1)
    heats = np.full(plans.shape[:2], pairs.first_heat(rounds))
    if warm is not None:
        plans = np.concatenate((cpu.rank(problem, warm, 1)[0].repeat(2, 1), plans), 1)
        heats = np.concatenate((np.tile(HEATS[:2], (len(plans), 1)), heats), 1)
    return starts, pairs.Starts(plans, heats, device.chains)
