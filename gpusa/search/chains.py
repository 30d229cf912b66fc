"""Annealing by single moves, which are judged exactly."""

import math
from functools import partial

import numpy as np
import torch
from gpusa_kernels import cpu
from gpusa_kernels.moves import LEAST_MET
from gpusa_kernels.problem import Problem, Sweep
from torch import Tensor

from gpusa.checks import Array
from gpusa.search.backends import Backend
from gpusa.search.effort import CPU_MOVES_A_SECOND, Effort
from gpusa.search.shape import Shape
from gpusa.search.tempering import Ladder

# Temperatures are in units of 1 / met, about what one SLO is worth in -log G. A search cools from
# HOT * (moves per job / 1000) ** HOT_GROWTH: a short one must not melt its start.
HOT, HOT_GROWTH, HOTTEST = 0.17, 0.4, 0.2
FEW_BATCHES = 8  # twice as hot with this many: each move then shifts more of the plan
COOLED = 0.07  # the last temperature is COOLED ** 2 of the first
STARTS = 3  # the best few share the chains, since they often end in different places
RETURNED = 4  # plans that come back from a device, for the choice in float64
GOLDEN = (math.sqrt(5) - 1) / 2  # steps of this size spread the window cuts evenly


def search(
    problem: Problem, starts: Array, effort: Effort, backend: Backend, shape: Shape, seed: int
) -> Array:
    """Candidates [P, a few, N] from `starts` [P, S, N], the best of which is among them."""
    ranked, met = cpu.rank(problem, starts, STARTS)
    if effort.deadline and not effort.seconds():
        return ranked
    sent, best = backend.send(problem), ranked[:, :1]
    heat = torch.from_numpy(_first_heat(shape.moves, ranked, met)).to(sent.jobs)
    run = partial(_phase, sent, heat, backend, shape)
    if not shape.finalists:
        return np.concatenate((best, run(ranked, shape.chains, effort, RETURNED, seed)), 1)
    first, effort = effort.split(0.5)
    survivors = max(2, min(shape.finalists // 8, 2 * RETURNED))
    found = np.concatenate((best, run(ranked, shape.chains, first, survivors, ~seed)), 1)
    ranked, _ = cpu.rank(problem, found, survivors)
    return np.concatenate((ranked[:, :1], run(ranked, shape.finalists, effort, RETURNED, seed)), 1)


def one_chain(
    problem: Problem, starts: Array, effort: Effort, least: int, seed: int, heat: float = 1.0
) -> Array:
    """[P, N], on the caller's thread in the fewest calls, with `least` moves in any case. `heat`
    is a share of the usual one."""
    start, met = cpu.rank(problem, starts, 1)
    moves = effort.seconds() * CPU_MOVES_A_SECOND / len(start)
    if not max(moves, least):
        return start[:, 0]
    sweep = Sweep(least, effort.deadline if moves > least else 0.0, 1.0, COOLED, seed % 2**31)
    return cpu.improve(problem, start, heat * _first_heat(max(moves, least), start, met), sweep)


def anneal(
    problem: Problem,
    batch: Tensor,
    heat: Tensor,
    effort: Effort,
    backend: Backend,
    shape: Shape,
    seed: int,
) -> Tensor:
    """Cool the chains `batch` [P, C, N] from `heat` [P, C]. Returns candidates [P, any, N]."""
    rungs = min(shape.rungs, batch.shape[1])
    ladder = Ladder(heat, rungs, seed % 2**63) if rungs > 1 else None
    found = batch
    for turn, sweep in enumerate(effort.sweeps(shape.rounds, COOLED, seed)):
        elite = [backend.fittest(problem, found, 1)] if turn else []
        now = heat * ladder.heat() if ladder else heat
        if shape.stride:
            batch = best = _sweep_windows(problem, batch, now, sweep, backend, shape, turn)
        else:
            batch, best, _ = backend.kernels.anneal(problem, batch, now, sweep)
        found = torch.cat((*elite, best), 1) if elite else best
        if ladder and turn < shape.rounds - 1:
            ladder.exchange(backend.energies(problem, batch) / (heat * sweep.end**2))
    return found


def _phase(
    problem: Problem,
    heat: Tensor,
    backend: Backend,
    shape: Shape,
    starts: Array,
    chains: int,
    effort: Effort,
    keep: int,
    seed: int,
) -> Array:
    batch, heats = backend.spread(starts, chains), heat.repeat(1, chains)
    found = anneal(problem, batch, heats, effort, backend, shape, seed)
    return backend.fetch(found if backend.name == "cpu" else backend.fittest(problem, found, keep))


def _sweep_windows(
    problem: Problem,
    batch: Tensor,
    heat: Tensor,
    sweep: Sweep,
    backend: Backend,
    shape: Shape,
    turn: int,
) -> Tensor:
    """A window's best plan may not suit its neighbours' plans, so the last ones are joined."""
    cuts = shape.stride, int(shape.stride * (turn * GOLDEN % 1)), shape.width
    pieces, chains, slot = backend.windows.split(problem, batch, *cuts)
    windows = len(chains) // heat.numel()
    heat, sweep = heat.repeat_interleave(windows), sweep._replace(steps=-(-sweep.steps // windows))
    last, _, _ = backend.kernels.anneal(pieces, chains, heat.view(-1, 1), sweep)
    return backend.windows.join(last, slot)


def _first_heat(moves: float, ranked: Array, met: Array) -> Array:
    """[P, 1] for chains of this many moves, from plans [P, S, N] whose best meets `met` [P]."""
    count, batches = ranked.shape[-1], int(ranked[:, 0].max()) + 1
    hot = min(HOT * (moves / count / 1000) ** HOT_GROWTH + 1e-3, HOTTEST)
    return hot * (1 + FEW_BATCHES / batches) / np.maximum(met[:, None], LEAST_MET * count)
