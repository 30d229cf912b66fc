"""The Triton backend: the functions of `reference`, on GPU tensors."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from gpusa_kernels import problem as col
from gpusa_kernels.problem import Problem, Sweep
from gpusa_kernels.reference import layout, present, score
from gpusa_kernels.triton import (
    crews,
    exchanges,
    launches,
    pairs,
    scoring,
    sizing,
    stepping,
    surveys,
)
from gpusa_kernels.windows import renumber

__all__ = ["anneal", "evaluate", "exchange", "repartition", "score"]

WIDTHS = tuple(block for block, _ in stepping.BLOCKS)
PAIR_WIDTHS = tuple(block.jobs // 2 for block in pairs.BLOCKS)
NOMINAL_PROCESSORS = 128
DRIFT_STEPS = 20_000  # after this many, a chain's float32 times are laid out afresh


def evaluate(problem: Problem, order: Tensor, number: Tensor) -> tuple[Tensor, Tensor]:
    chains, count = order.shape
    ones = torch.ones_like(order, dtype=torch.int32)
    sizes = torch.zeros_like(ones).scatter_add_(-1, number, ones)
    results = problem.jobs.new_empty(chains, 3)
    with _current(order.device):
        scoring.score_kernel[(chains,)](
            problem.jobs,
            order.int().contiguous(),
            number.int().contiguous(),
            sizes.contiguous(),
            results,
            count,
            tile=scoring.TILE,
            num_warps=scoring.WARPS,
        )
    met, total, end = results.unbind(-1)
    terms = problem.terms[0]
    return terms[col.BASE_MET] + met, terms[col.BASE_TOTAL] + total + terms[col.PRICE] * end


def anneal(
    problem: Problem, batch: Tensor, heat: Tensor, sweep: Sweep
) -> tuple[Tensor, Tensor, int]:
    block, warps = next(shape for shape in stepping.BLOCKS if shape[0] >= batch.shape[-1])
    last, best = (batch.clone(memory_format=torch.contiguous_format) for _ in range(2))
    limits = torch.stack(
        [problem.terms[:, k] for k in (col.COUNT, col.MAX_BATCH, col.PRICE)], -1
    ).float()
    states, scores = _times(problem, last, heat, torch.zeros_like(heat))
    drift = 0

    def launch(part: Sweep) -> None:
        nonlocal last, states, scores, drift
        if (drift := drift + part.steps) > DRIFT_STEPS:
            last, drift = renumber(last, present(problem)), part.steps
            states, scores = _times(problem, last, heat, scores[..., 3])
        arrays = problem.jobs, limits, states, scores, last, best, batch.shape[-1], batch.shape[1]
        stepping.anneal_kernel[(heat.numel(),)](
            *arrays, *_cooling(problem, part), block=block, num_warps=warps
        )

    work = -(-heat.numel() // (stepping.RESIDENT[block] * _processors(batch.device, sweep)))
    with _current(batch.device):
        steps = launches.run(
            batch.device, ("anneal", block), work, sweep, launch, launches.shape(heat.numel())
        )
    last, best = renumber(torch.stack((last, best)), present(problem))
    return last, best, steps


def repartition(
    problem: Problem, seats: Tensor, heat: Tensor, sweep: Sweep, dtype: torch.dtype = torch.float32
) -> tuple[Tensor, Tensor, int]:
    """In float32, a near tie may go the other way, and that chain then takes its own course."""
    block, heat = sizing.block_for(seats.shape[3] - 1), heat.contiguous()

    def arguments(shared: list[object], part: Sweep) -> tuple[object, ...]:
        return *problem[:2], heat, *shared, *_cooling(problem, part), block.jobs, block.tile

    return _by_crews(pairs.repartition_kernel, block, arguments, problem, seats, sweep, dtype)


def exchange(
    problem: Problem, seats: Tensor, sweep: Sweep, dtype: torch.dtype = torch.float32
) -> tuple[Tensor, Tensor, int]:
    """In float32, a near tie may go the other way, and that chain then takes its own course."""
    block = next(block for block in exchanges.BLOCKS if block.seats >= seats.shape[3] - 1)

    def arguments(shared: list[object], part: Sweep) -> tuple[object, ...]:
        return *problem[:2], *shared, part.steps, part.seed, problem.weight, block.seats

    return _by_crews(exchanges.exchange_kernel, block, arguments, problem, seats, sweep, dtype)


def _by_crews(
    kernel: Any,
    block: sizing.Block,
    arguments: Callable[[list[object], Sweep], tuple[object, ...]],
    problem: Problem,
    seats: Tensor,
    sweep: Sweep,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor, int]:
    """Run a kernel whose chains are shared by crews. `arguments` adds its own to those of all."""
    (groups, chains, count, width), device = seats.shape, seats.device
    seats, rows = seats.clone(memory_format=torch.contiguous_format), groups * chains
    state = seats.new_empty(groups, chains, surveys.STATE_ROWS, count, dtype=dtype)
    boards = seats.new_zeros(rows, crews.BOARD, dtype=torch.int64)
    crew, work = sizing.share(block, count, rows, _processors(device, sweep))
    shared = [seats, state, boards, problem.jobs.shape[1], count, width, chains, crew]
    options = launches.options(block.warps, block.resident)

    def launch(part: Sweep) -> None:
        kernel[(rows * crew,)](*arguments(shared, part), **options)

    with _current(device):
        rounds = launches.run(device, block, work, sweep, launch, launches.shape(count, rows))
        if not rounds and sweep.deadline:
            launch(sweep._replace(steps=0))  # for the scores
    return seats, state[:, :, surveys.SCORE_ROWS].sum(-1), rounds


def _processors(device: torch.device, sweep: Sweep) -> int:
    """With no deadline, the launches and so the plans must be the same on every device."""
    return launches.processors(device) if sweep.deadline else NOMINAL_PROCESSORS


def _cooling(problem: Problem, sweep: Sweep) -> tuple[int, int, float, float, float]:
    pace = (sweep.end - sweep.begin) / max(sweep.steps, 1)
    return sweep.steps, sweep.seed, problem.weight, sweep.begin, pace


def _current(device: torch.device) -> AbstractContextManager[object]:
    """Triton launches on the current device, whatever device the tensors are on."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def _times(problem: Problem, batch: Tensor, heat: Tensor, lowest: Tensor) -> tuple[Tensor, Tensor]:
    """The `states` and `scores` of `anneal_kernel`."""
    plan = layout(problem, batch)
    scores = torch.stack((plan.met, plan.total, heat, lowest), -1)
    return torch.stack((plan.size, plan.start), -2).float(), scores.float()
