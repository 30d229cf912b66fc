"""Check a backend against the torch reference on the CPU, and time its kernels."""

import time
from collections.abc import Callable
from typing import Any

import torch
from gpusa_kernels.batches import reference
from gpusa_kernels.batches.problem import Problem
from gpusa_kernels.parameters import Sweep
from torch import Tensor

from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.search import costs, synthetic
from gpusa.search.backends import Backend

# For each operation, (requests, max_batch) that reach each width and loop of its Triton kernel.
CASES = {
    "score": ((1023, 16),),
    "single_moves": ((23, 4), (200, 1), (1023, 16)),
    "resample_pairs": ((100, 5), (500, 33), (700, 100), (1500, 300)),
}


def sample(count: int, max_batch: int, chains: int, seed: int = 0) -> tuple[Problem, Tensor]:
    """A generated problem, and shuffled plans [chains, count] with room in their batches."""
    columns = synthetic.queue(count, max_batch, seed)._columns
    jobs = costs.job_table(columns, LatencyModel.preset(DEFAULT_PRESET), max_batch)
    problem = costs.problem_of(columns, jobs, max_batch)
    shuffle = torch.rand(chains, count, generator=torch.Generator().manual_seed(seed))
    plans = shuffle.argsort(-1) // max(1, 3 * max_batch // 4)
    ordered = torch.from_numpy(jobs[costs.cost_order(jobs, max_batch)])
    return problem._replace(jobs=ordered), plans.int()


def disagreement(
    backend: Backend, operation: str, count: int, max_batch: int, chains: int = 8
) -> str | None:
    """What differs from the reference on the same random numbers; None if nothing does."""
    problem, plans = sample(count, max_batch, chains)
    steps = 30 if operation == "single_moves" else 2
    wanted = _call(reference, operation, problem, plans, steps)
    got = _on(backend, operation, problem, plans)(steps).cpu()
    if operation == "score":
        return None if torch.allclose(got.double(), wanted, rtol=1e-6) else "the scores differ"
    # float32 may decide a near tie the other way, and that chain then takes its own course.
    strays = int((got != wanted).any(-1).sum())
    return f"{strays} of {chains} chains differ" if strays > chains // 4 else None


def rate(backend: Backend, operation: str, count: int, max_batch: int, chains: int) -> float:
    """Plans scored, moves made or rounds run in a second, over all chains."""
    run, steps = _on(backend, operation, *sample(count, max_batch, chains)), 1
    run(steps).cpu()
    while True:
        began = time.monotonic()
        for _ in range(steps if operation == "score" else 1):
            result = run(steps)
        result.cpu()
        if (seconds := time.monotonic() - began) > 0.1:
            return chains * steps / seconds
        steps *= 3


def _on(
    backend: Backend, operation: str, problem: Problem, plans: Tensor
) -> Callable[[int], Tensor]:
    sent = problem._replace(jobs=backend.send(problem.jobs)), backend.send(plans)
    return lambda steps: _call(backend.kernels("batches"), operation, *sent, steps)


def _call(kernels: Any, operation: str, problem: Problem, plans: Tensor, steps: int) -> Tensor:
    if operation == "score":
        return kernels.score(problem, plans)
    heat, sweep = problem.jobs.new_ones(len(plans)), Sweep(steps, 1.0, 0.3, 1)
    result = getattr(kernels, operation)(problem, plans, heat, sweep)
    return result[0] if operation == "single_moves" else result
