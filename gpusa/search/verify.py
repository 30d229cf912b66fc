"""Check a backend against the torch reference on the CPU, and time its kernels."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpusa_kernels.batches.problem import Problem
from gpusa_kernels.parameters import Sweep
from torch import Tensor

from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.search import costs, fleet, synthetic
from gpusa.search.backends import Backend
from gpusa.search.orders import fleet as orders
from gpusa.search.orders import model as order_model

# For each operation, (requests, slots) that reach each width and loop of its Triton kernel.
CASES = {
    "score": ((1023, 16),),
    "single_moves": ((23, 4), (200, 1), (1023, 16)),
    "resample_pairs": ((100, 5), (500, 33), (700, 100), (1500, 300)),
    "score_orders": ((1023, 16),),
    "move_runs": ((23, 4), (1023, 16)),
}
_REFERENCE = Backend("torch", torch.device("cpu"))


def sample(count: int, max_batch: int, chains: int, seed: int = 0) -> tuple[Problem, Tensor]:
    """A generated problem, and shuffled plans [chains, count] with room in their batches."""
    columns = synthetic.queue(count, max_batch, seed)._columns
    jobs = costs.job_table(columns, LatencyModel.preset(DEFAULT_PRESET), max_batch)
    problem = costs.problem_of(columns, jobs, max_batch)
    shuffle = torch.rand(chains, count, generator=torch.Generator().manual_seed(seed))
    plans = shuffle.argsort(-1) // max(1, 3 * max_batch // 4)
    ordered = torch.from_numpy(jobs[costs.cost_order(jobs, max_batch)])
    return problem._replace(jobs=ordered), plans.int()


def sample_orders(count: int, slots: int, chains: int, seed: int = 0) -> tuple[Any, Tensor]:
    """A generated backlog's problem, and orders [chains, count] that are shuffled in places."""
    queue, model = synthetic.backlog(count, seed), LatencyModel.preset(DEFAULT_PRESET)
    engines = orders.engines_of(fleet.Fleet.of(1, model, slots), 2048)
    ((*_, backlog),) = orders.split(queue._columns, queue._prefixes, engines)
    problem = order_model.calibrated(order_model.uncalibrated(backlog), backlog, np.arange(count))
    shuffle = torch.rand(chains, count, generator=torch.Generator().manual_seed(seed))
    return problem, (torch.arange(count) + 6 * shuffle).argsort(-1).int()


def disagreement(
    backend: Backend, operation: str, count: int, max_batch: int, chains: int = 8
) -> str | None:
    """What differs from the reference on the same random numbers; None if nothing does."""
    steps, given = 2 if operation == "resample_pairs" else 30, (operation, count, max_batch, chains)
    wanted, got = (_on(b, *given)(steps).cpu() for b in (_REFERENCE, backend))
    if operation.startswith("score"):
        return None if torch.allclose(got.double(), wanted, rtol=1e-6) else "the scores differ"
    # float32 may decide a near tie the other way, and that chain then takes its own course.
    strays = int((got != wanted).any(-1).sum())
    return f"{strays} of {chains} chains differ" if strays > chains // 4 else None


def rate(backend: Backend, operation: str, count: int, max_batch: int, chains: int) -> float:
    """Plans scored, moves made or rounds run in a second, over all chains."""
    run, steps = _on(backend, operation, count, max_batch, chains), 1
    run(steps).cpu()
    while True:
        began = time.monotonic()
        for _ in range(steps if operation.startswith("score") else 1):
            result = run(steps)
        result.cpu()
        if (seconds := time.monotonic() - began) > 0.1:
            return chains * steps / seconds
        steps *= 3


def _on(backend: Backend, operation: str, *sizes: int) -> Callable[[int], Tensor]:
    """The operation on a sample of these sizes, as a function of its steps."""
    of_orders = operation in ("score_orders", "move_runs")
    problem, plans = (sample_orders if of_orders else sample)(*sizes)
    sent = (backend.send(part) if isinstance(part, Tensor) else part for part in problem)
    given = type(problem)._make(sent), backend.send(plans)
    kernels = backend.kernels("sequence" if of_orders else "batches")
    if operation.startswith("score"):
        return lambda _: kernels.score(*given)
    heat = backend.send(np.tile((1e4, 1e3), (len(plans), 1)) if of_orders else np.ones(len(plans)))

    def run(steps: int) -> Tensor:
        result = getattr(kernels, operation)(*given, heat, Sweep(steps, 1.0, 0.3, 1))
        return result[0] if operation == "single_moves" else result

    return run
