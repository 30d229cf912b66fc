"""Check a backend against the torch reference on the CPU."""

import torch
from gpusa_kernels import reference
from gpusa_kernels.cpu.seats import to_seats
from gpusa_kernels.problem import Problem, Sweep
from torch import Tensor

from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.search import costs, synthetic
from gpusa.search.backends import Backend

# (requests, max_batch): one size for each width of the Triton kernel.
SIZES = (23, 4), (200, 1), (1023, 16), (1500, 300)
PAIR_SIZES = (200, 5), (500, 16), (1023, 32), (700, 100)


def sample(count: int, max_batch: int, chains: int, seed: int = 0) -> tuple[Problem, Tensor]:
    """A generated problem, and shuffled plans [1, chains, count] with room in their batches."""
    columns = synthetic.queue(count, max_batch, seed)._columns
    jobs = costs.job_table(columns, LatencyModel.preset(DEFAULT_PRESET), max_batch)
    jobs = jobs[costs.cost(jobs, max_batch).argsort()]
    shuffle = torch.rand(1, chains, count, generator=torch.Generator().manual_seed(seed))
    batch = shuffle.argsort(-1) // max(1, 3 * max_batch // 4)
    return costs.single_problem(jobs, columns, max_batch), batch.int()


def sample_seats(count: int, max_batch: int, chains: int, seed: int = 0) -> tuple[Problem, Tensor]:
    """The same, in the form that `repartition` takes."""
    problem, batch = sample(count, max_batch, chains, seed)
    seats = to_seats(batch.numpy(), problem.terms.numpy(), max_batch + 1)
    return problem, torch.from_numpy(seats)


def pair_disagreement(backend: Backend, chains: int = 8, rounds: int = 3) -> str | None:
    """As `disagreement`, for `repartition`."""
    for count, max_batch in PAIR_SIZES:
        problem, seats = sample_seats(count, max_batch, chains)
        heat, sweep = torch.ones(1, chains).double(), Sweep(rounds, 0.0, 1.0, 0.25, 1)
        sent = backend.send(problem)
        last = backend.kernels.repartition(
            sent, seats.to(backend.device), heat.to(sent.jobs), sweep
        )
        if strays := _strays(last[0], reference.repartition(problem, seats, heat, sweep)[0]):
            return f"{strays} at {count} requests"
    return None


def exchange_disagreement(backend: Backend, chains: int = 8, rounds: int = 3) -> str | None:
    """As `disagreement`, for `exchange`. The CPU's exchanges are of another kind."""
    for count, max_batch in PAIR_SIZES[2:] if backend.name != "cpu" else ():
        problem, seats = sample_seats(count, max_batch, chains)
        sweep = Sweep(rounds, 0.0, 1.0, 0.0, 1)
        last = backend.kernels.exchange(backend.send(problem), seats.to(backend.device), sweep)
        if strays := _strays(last[0], reference.exchange(problem, seats, sweep)[0]):
            return f"{strays} after exchanges at {count} requests"
    return None


def _strays(seats: Tensor, wanted: Tensor) -> str | None:
    same = (seats.cpu() == wanted).all(-1)
    strays = int((~same).sum())
    return f"{strays} of {same.numel()} batches differ" if strays > same.numel() // 8 else None


def disagreement(backend: Backend, chains: int = 8, steps: int = 40) -> str | None:
    """What differs from the reference on the same random numbers; None if nothing does."""
    for count, max_batch in SIZES:
        problem, batch = sample(count, max_batch, chains)
        sent, where = backend.send(problem), f"at {count} requests"
        number, order = batch[0].long().sort(-1)
        scores = backend.kernels.evaluate(sent, order.to(backend.device), number.to(backend.device))
        for got, wanted in zip(scores, reference.evaluate(problem, order, number), strict=True):
            if not torch.allclose(got.cpu().double(), wanted, rtol=1e-6):
                return f"scores differ {where}"

        heat, sweep = torch.full((1, chains), 10 / count).double(), Sweep(steps, 0.0, 1.0, 0.3, 1)
        last = backend.kernels.anneal(sent, batch.to(backend.device), heat.to(sent.jobs), sweep)[0]
        same = (last.cpu() == reference.anneal(problem, batch, heat, sweep)[0]).all(-1)
        # float32 may decide a near tie the other way, and that chain then goes its own way.
        if (strays := int((~same).sum())) > chains // 8:
            return f"{strays} of {chains} chains differ {where}"
    return None
