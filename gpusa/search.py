"""The search that both engine models use: build starts, then anneal in rounds."""

import math
import time
from functools import cache

import numpy as np
import torch
from gpusa_kernels import cpu
from gpusa_kernels import problem as col
from gpusa_kernels.cpu.starts import adapt
from gpusa_kernels.problem import Problem, Sweep, energy
from torch import Tensor

from gpusa import shape as shapes
from gpusa.backends import Backend
from gpusa.checks import Array
from gpusa.effort import Effort
from gpusa.settings import Settings
from gpusa.shape import Beam, Dash, Shape, Starts
from gpusa.tempering import Ladder

# Temperatures are in units of 1 / met, about what one SLO is worth in -log G. A search cools from
# HOT * (moves per job / 1000) ** HOT_GROWTH: a short one must not melt its start.
HOT, HOT_GROWTH, HOTTEST = 0.17, 0.4, 0.2
COOLED = 0.07  # the last temperature is COOLED ** 2 of the first
STARTS = 3  # the best few share the chains, since they often end in different places
BUILDING = 0.8  # the share of a budget after which starts are cut short
GOLDEN = (math.sqrt(5) - 1) / 2  # steps of this size spread the window cuts evenly


@cache
def prepare(backend: Backend) -> None:
    """Compile or load every kernel, once a process, so that no budget pays for it."""
    jobs, terms = np.ones((1, 4, col.JOB_COLUMNS)), np.array([[4.0, 2, 0, 0, 0]])
    problem = Problem(torch.from_numpy(jobs), torch.from_numpy(terms), 1.0)
    every = Starts(1, 1, Beam(1, 1, 1))
    plans = _add_starts(problem, np.empty((1, 0, 4), np.int32), every, 0.0)
    batch = torch.from_numpy(cpu.rank(problem, plans, 2)[0]).to(backend.device)
    adapt(plans[0, 0].astype(np.int64), 2)
    sent = backend.send(problem)
    for width in backend.kernels.WIDTHS:
        shape = Shape(2, 0, 2, 2, stride=2, width=width, starts=every, steps=0)
        _anneal(sent, batch, sent.jobs.new_ones(1, 2), Effort(0.0, 0), backend, shape, 0)


def search(
    problem: Problem,
    starts: Array,
    effort: Effort,
    backend: Backend,
    settings: Settings,
    seed: int,
) -> Array:
    """The best plan [P, N] found for each problem, never worse than any of `starts` [P, S, N].

    `problem` is on the CPU. The final choice is made there in float64, whatever the backend.
    """
    now = time.monotonic()
    seconds = effort.deadline - now if effort.deadline else None
    groups, count, _ = problem.jobs.shape
    sizes = groups, count, int(problem.terms.numpy()[:, col.MAX_BATCH].max())
    if seconds is not None and (dash := shapes.dash(backend, settings, sizes, seconds)):
        return _dash(problem, starts, dash, effort.deadline, seed)
    if count < 2 or (effort.steps if seconds is None else seconds) <= 0:
        return cpu.rank(problem, starts, 1)[0][:, 0]

    shape = shapes.choose(backend, settings, sizes, seconds, effort.steps)
    until = 0.0 if seconds is None else now + BUILDING * seconds
    starts = _add_starts(problem, starts, shape.starts, until)
    ranked, met = cpu.rank(problem, starts, STARTS)
    if effort.deadline and time.monotonic() >= effort.deadline:
        return ranked[:, 0]
    batch = np.ascontiguousarray(ranked[:, np.arange(shape.chains) % ranked.shape[1]])
    scale, sent = _first_heat(shape.steps, count, met), backend.send(problem)

    def cool(batch: Array, effort: Effort, seed: int) -> Array:
        heat = torch.from_numpy(scale.repeat(batch.shape[1], 1)).to(sent.jobs)
        chains = torch.from_numpy(batch).to(backend.device)
        return _anneal(sent, chains, heat, effort, backend, shape, seed).cpu().numpy()

    if shape.finalists:
        heats = Effort(
            effort.deadline and (time.monotonic() + effort.deadline) / 2, effort.steps // 2
        )
        found = np.concatenate((ranked[:, :1], cool(batch, heats, ~seed)), 1)
        ranked, _ = cpu.rank(problem, found, max(2, shape.finalists // 8))
        batch = np.ascontiguousarray(ranked[:, np.arange(shape.finalists) % ranked.shape[1]])
        effort = Effort(effort.deadline, effort.steps - heats.steps)
    found = np.concatenate((ranked[:, :1], cool(batch, effort, seed)), 1)
    return cpu.rank(problem, found, 1)[0][:, 0]


def _add_starts(problem: Problem, given: Array, wanted: Starts, deadline: float) -> Array:
    plans = [given]
    if wanted.waves:
        plans.append(cpu.waves(problem, wanted.waves, deadline))
    if wanted.greedy:
        plans.append(cpu.build(problem, wanted.greedy, deadline))
    if wanted.beam:
        plans.append(cpu.beam(problem, *wanted.beam, deadline))
    return np.concatenate(plans, 1)


def _dash(problem: Problem, starts: Array, dash: Dash, deadline: float, seed: int) -> Array:
    start, met = cpu.rank(problem, _add_starts(problem, starts, dash.starts, 0.0), 1)
    groups, _, count = start.shape
    steps = (deadline - time.monotonic()) * shapes.CPU_STEPS_PER_SECOND / groups
    if steps <= dash.least:
        steps, deadline = dash.least, 0.0
    if not steps:
        return start[:, 0]
    sweep = Sweep(dash.least, deadline, 1.0, COOLED, seed % 2**31)
    return cpu.improve(problem, start, _first_heat(steps, count, met), sweep)


def _first_heat(steps: float, count: int, met: Array) -> Array:
    """[P, 1] for chains of this many steps, whose starts meet `met` [P]."""
    hot = min(HOT * (steps / count / 1000) ** HOT_GROWTH + 1e-3, HOTTEST)
    return hot / np.maximum(met[:, None], 0.7 * count)


def _anneal(
    problem: Problem,
    batch: Tensor,
    scale: Tensor,
    effort: Effort,
    backend: Backend,
    shape: Shape,
    seed: int,
) -> Tensor:
    """Cool the chains `batch` [P, C, N] from `scale` [P, C]. Returns candidates [P, any, N]."""

    def energies(plans: Tensor) -> Tensor:
        met, total = backend.kernels.score(problem, plans)
        return energy(met, total, problem.weight)

    rungs = min(shape.rungs, batch.shape[1])
    ladder = Ladder(scale, rungs, seed % 2**63) if rungs > 1 else None
    began = time.monotonic()
    kept: list[Tensor] = []
    lateness = 0.0  # how long a round goes on after its kernel's deadline
    for turn in range(shape.rounds):
        entered, heat = time.monotonic(), scale * ladder.heat() if ladder else scale
        pieces, chains, windows = problem, batch, 1
        if shape.stride:
            offset = int(shape.stride * (turn * GOLDEN % 1))
            cuts = shape.stride, offset, shape.width
            pieces, chains, slot = backend.windows.split(problem, batch, *cuts)
            windows = len(chains) // heat.numel()
            heat = heat.repeat_interleave(windows).view(-1, 1)

        if effort.deadline:
            now = time.monotonic()
            end = effort.deadline - (lateness or now - entered)
            if now >= end:
                break
            steps, deadline = 0, now + (end - now) / (shape.rounds - turn)
            deadline = min(max(deadline, now + 2 * lateness), end)
            span = (now - began) / (end - began), (deadline - began) / (end - began)
        else:
            before, after = (effort.steps * k // shape.rounds for k in (turn, turn + 1))
            steps, deadline = -((before - after) // windows), 0.0
            span = turn / shape.rounds, (turn + 1) / shape.rounds
        cooling = [1 - (1 - COOLED) * progress for progress in span]
        sweep = Sweep(steps, deadline, cooling[0], cooling[1], hash((seed, turn)) % 2**31)
        last, best, _ = backend.kernels.anneal(pieces, chains, heat, sweep)

        # A window's best plan may not suit its neighbours' plans; their last plans are as good.
        batch, best = (backend.windows.join(last, slot),) * 2 if shape.stride else (last, best)
        if turn == shape.rounds - 1:
            return torch.cat((*kept, best), 1) if kept else best
        candidates = torch.cat((*kept, best), 1)
        winner = energies(candidates).argmin(1)
        kept = [candidates.take_along_dim(winner[:, None, None], 1)]
        if ladder:
            ladder.exchange(energies(batch) / (scale * cooling[1] ** 2))
        if deadline:  # the least seen, so that one stall does not end the search early
            lateness = min(max(time.monotonic() - deadline, 1e-6), lateness or 3 * (now - entered))
    return torch.cat((*kept, batch), 1)
