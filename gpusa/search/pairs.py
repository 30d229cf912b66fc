"""Annealing by dealing pairs of batches anew, all pairs of a plan at once."""

import math
from typing import NamedTuple

import numpy as np
import torch
from gpusa_kernels import cpu
from gpusa_kernels import problem as col
from gpusa_kernels.cpu.seats import from_seats, to_seats
from gpusa_kernels.cpu.threads import CORES
from gpusa_kernels.moves import HOT
from gpusa_kernels.problem import Problem, Sweep, energy
from torch import Tensor

from gpusa.checks import Array
from gpusa.search.backends import Backend
from gpusa.search.chains import RETURNED
from gpusa.search.costs import Sizes
from gpusa.search.effort import CPU_MOVES_A_SECOND, Effort
from gpusa.search.regimes import has_pairs
from gpusa.search.shape import MAX_SLOTS
from gpusa.search.tempering import Ladder
from gpusa.settings import Settings

# Its share of a small queue's effort, by the number of batches. With fewer, single moves do better
# alone.
BATCHES, SHARES = (10, 24, 32, 64), (0.3, 0.3, 0.55, 0.9)
LEAST_ROUNDS, FULL_ROUNDS = 4, 100  # fewer are not worth their set-up; fewer start cooler
LANE_SECONDS = 4 * cpu.LANE_SECONDS  # of a budget, for each further core
# Free seats vanish easily and are hard to make, yet a small batch for tight TPOTs needs many.
# So some chains start from batches that are only this full.
FILLS = 0.85, 0.78, 0.92
FILLING_ROUNDS = 400  # for each of those: in fewer, such a start does not catch up
# For a plan that has been searched before, which is to be mended and not melted: with few rounds,
# and with enough to cool again.
WARM_HEAT, MOST_WARM_HEAT = 0.3, 0.8
SWEEPS = 4  # of a cooling; between them, what a met job is worth is taken again
SWEEP_SECONDS = 1.5e-3  # a shorter one would spend much of its time on waking threads
# A chain gains little after this many rounds, and where it ends depends on its start. So more time
# goes to more chains, up to so many for each core.
SETTLED_ROUNDS, MOST_EACH = 900, 16
# With fewer rounds than this, cores earn more by sharing a plan than by taking one each. A plan of
# few batches is the exception, since so much hangs on its start.
CREW_ROUNDS, CREW_BATCHES = 450, 64


class Starts(NamedTuple):
    """So many chains take these in turn."""

    plans: Array  # [P, S, N]
    heats: Array  # [P, S]
    chains: int


class Chains(NamedTuple):
    seats: Tensor  # [P, C, batches, width]
    heat: Tensor  # [P, C]


class Shape(NamedTuple):
    sweeps: int
    rungs: int


def serve(sizes: Sizes) -> bool:
    return has_pairs(sizes.jobs, sizes.max_batch, BATCHES[0])


def share(sizes: Sizes, effort: Effort, backend: Backend) -> float:
    """Of the effort; the rest goes to single moves."""
    if not (serve(sizes) and backend.has_pairs(sizes.max_batch)):
        return 0.0
    rounds, batches = rounds_in(sizes, effort), sizes.jobs / sizes.max_batch
    part = float(np.interp(batches, BATCHES, SHARES)) if backend.name == "cpu" else 1.0
    return 0.0 if part * rounds < LEAST_ROUNDS else part


def first_heat(rounds: float) -> float:
    return float(min((rounds / FULL_ROUNDS) ** 0.5, 1.0))


def warm_heat(rounds: float) -> float:
    return max(MOST_WARM_HEAT * min(rounds / FULL_ROUNDS, 1.0), WARM_HEAT)


def search(
    problem: Problem,
    starts: Array,
    warm: Array | None,
    effort: Effort,
    backend: Backend,
    settings: Settings,
    seed: int,
) -> Array:
    """Candidates [P, a few, N]. One chain mends the best of `warm`, which are among `starts`. The
    others search afresh, since a plan that is only ever mended falls behind a changing queue."""
    sizes = Sizes.of(problem)
    threads = crew(sizes, effort, backend)
    rounds = rounds_in(sizes, effort) * threads
    side_by_side = at_once(sizes, effort, backend) // threads
    each = min(max(int(rounds / SETTLED_ROUNDS), 1), MOST_EACH)
    count = settings.chains or max(min(side_by_side * each, MAX_SLOTS // sizes.all_jobs), 1)
    firsts = [] if warm is None else [cpu.rank(problem, warm if count > 1 else starts, 1)[0]]
    firsts += _cold_starts(problem, starts, rounds, count - len(firsts))
    plans = np.concatenate(firsts, 1)
    heats = np.full(plans.shape[:2], first_heat(rounds))
    if warm is not None:
        heats[:, 0] = warm_heat(rounds)

    shape = Shape(sweeps=1, rungs=1)
    if rounds >= FULL_ROUNDS:
        sweeps = SWEEPS if not effort.deadline or effort.seconds() > SWEEPS * SWEEP_SECONDS else 1
        shape = Shape(sweeps, min(settings.temperatures or 1, count))
    effort = effort if effort.deadline else Effort(0.0, int(rounds / each))
    chains = on_device(problem, Starts(plans, heats, count), backend)
    found = anneal(backend.send(problem), chains, effort, backend, shape, seed)
    return from_seats(backend.fetch(found), sizes.jobs)


def one_chain(problem: Problem, starts: Array, effort: Effort, warm: bool, seed: int) -> Array:
    """[P, 2, N]: the best of `starts`, and where it is at the deadline, on the caller's thread."""
    sizes = Sizes.of(problem)
    heat = (warm_heat if warm else first_heat)(rounds_in(sizes, effort))
    sweep = Sweep(0, effort.deadline, heat, 0.0, seed % 2**31)
    return cpu.improve_by_pairs(problem, starts, sizes.max_batch, sweep)


def on_device(problem: Problem, starts: Starts, backend: Backend) -> Chains:
    seats = to_seats(starts.plans, problem.terms.numpy(), Sizes.of(problem).max_batch + 1)
    return Chains(backend.spread(seats, starts.chains), backend.spread(starts.heats, starts.chains))


def anneal(
    problem: Problem, chains: Chains, effort: Effort, backend: Backend, shape: Shape, seed: int
) -> Tensor:
    """The best few plans [P, a few, batches, width] after cooling, on the device."""
    seats, scores = cool(problem, chains, effort, backend, shape, seed)
    if scores is None or seats.shape[1] <= RETURNED:
        return seats[:, :RETURNED]
    places = _energy(problem, scores).topk(RETURNED, largest=False).indices
    return seats.take_along_dim(places[..., None, None], 1)


def cool(
    problem: Problem, chains: Chains, effort: Effort, backend: Backend, shape: Shape, seed: int
) -> tuple[Tensor, Tensor | None]:
    """(where the chains end, their scores unless there was no time)."""
    seats, heat = chains
    ladder = Ladder(heat, shape.rungs, seed % 2**63) if shape.rungs > 1 else None
    scores, shadow = None, () if backend.name == "triton" else (True,)  # which Triton lacks
    for sweep in effort.sweeps(shape.sweeps, 0.0, seed):
        if ladder and scores is not None:
            ladder.exchange(_energy(problem, scores) * scores[..., 0] / (HOT * sweep.begin * heat))
        now = heat * ladder.heat() if ladder else heat
        seats, scores, _ = backend.kernels.repartition(problem, seats, now, sweep, *shadow)
    return seats, scores


def _energy(problem: Problem, scores: Tensor) -> Tensor:
    met, total = scores.unbind(-1)
    return energy(met, total, problem.weight)


def rounds_in(sizes: Sizes, effort: Effort) -> float:
    """That one core makes."""
    if not effort.deadline:
        return effort.steps * cpu.JOBS_A_MOVE / sizes.jobs
    moves = effort.seconds() * CPU_MOVES_A_SECOND / max(sizes.problems / CORES, 1)
    return moves * cpu.JOBS_A_MOVE / sizes.jobs


def at_once(sizes: Sizes, effort: Effort, backend: Backend) -> int:
    """Chains of each problem that run side by side."""
    if backend.name != "cpu":
        programs = backend.programs(2048, timed=bool(effort.deadline))
    elif effort.deadline:
        programs = min(CORES, int(effort.seconds() / LANE_SECONDS) + 1)
    else:
        programs = 2
    return max(programs // sizes.problems, 1)


def crew(sizes: Sizes, effort: Effort, backend: Backend) -> int:
    """Threads that share each chain."""
    if backend.name != "cpu" or not effort.deadline or sizes.jobs < CREW_BATCHES * sizes.max_batch:
        return 1
    wanted = math.ceil(CREW_ROUNDS / max(rounds_in(sizes, effort), 1))
    return min(wanted, cpu.largest_crew(sizes.jobs), at_once(sizes, effort, backend))


def with_room(problem: Problem, fill: float, recipes: int, keep: int) -> Array:
    """The best starts [P, keep, N] whose batches are only so full."""
    terms = problem.terms.numpy().copy()
    terms[:, col.MAX_BATCH] = np.ceil(fill * terms[:, col.MAX_BATCH])
    roomy = problem._replace(terms=torch.from_numpy(terms))
    return cpu.rank(roomy, cpu.by_horizons(roomy, recipes, 0.0), keep)[0]


def _cold_starts(problem: Problem, starts: Array, rounds: float, wanted: int) -> list[Array]:
    """Some with room, if there are rounds enough to fill it, and the best of `starts`."""
    firsts, recipes = [], min(int(rounds / 50), len(cpu.HORIZONS))
    fills = FILLS[: min(int(rounds / FILLING_ROUNDS), (wanted + 2) // 3)]
    for fill in fills:
        firsts.append(with_room(problem, fill, recipes, max((wanted - 1) // len(fills), 1)))
    if left := wanted - sum(plans.shape[1] for plans in firsts):
        firsts.append(cpu.rank(problem, starts, left)[0])
    return firsts
