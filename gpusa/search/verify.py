"""Check a backend against the torch reference on the CPU."""

import numpy as np
import torch
from gpusa_kernels import engine as col
from gpusa_kernels import reference
from gpusa_kernels.cpu.seats import to_seats
from gpusa_kernels.engine import Candidates, Engine, Futures, Rule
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


def sample_rollouts(
    rows: int, candidates: int, samples: int, seed: int = 0, admit_only: bool = False
) -> tuple[Futures, Candidates]:
    """An engine short of time, slots and memory, so that every part of the rule has its turn."""
    rng, streams, present = np.random.default_rng(seed), min(rows // 4, 6), rows // 2
    table, outputs = np.zeros((rows, col.COLUMNS)), rng.integers(1, 16, (samples, rows)) + 3.0
    gaps = rng.exponential(40, rows - present) * np.where(rng.random(rows - present) < 0.9, 1, 40)
    table[:, col.ARRIVED] = np.concatenate((rng.uniform(-300, -100, present), gaps.cumsum()))
    table[:, col.INPUT] = table[:, col.LEFT] = rng.integers(10, 160, rows)
    for column, low, high in (
        (col.SLO_E2E, 300, 3000),
        (col.SLO_TTFT, 50, 900),
        (col.SLO_TPOT, 12, 40),
    ):
        table[:, column] = np.where(rng.random(rows) < 0.6, rng.uniform(low, high, rows), col.NEVER)
    table[:, col.SHORT : col.LONG + 1] = np.sort(rng.uniform(2, 20, (rows, 3)))
    table[:, col.SHARED], table[:, col.PRIORITY] = rng.integers(0, 9, rows), rng.random(rows) < 0.2
    table[:, col.STANDING] = col.HOPEFUL
    progress = [col.FIRST_TOKEN, col.LAST_TOKEN, col.LEFT, col.GENERATED, col.RESIDENT]
    table[:streams, progress] = -40, -1, 0, 3, 1
    standing = rng.choice([col.URGENT, *[col.HOPEFUL] * 6, col.RELEGATED], (candidates, present))
    keys = rng.uniform(0, 2000, standing.shape)

    usual = Rule(100, 0.5, 1, 10, 0.5, 3, 30, 12, 50, 14, 3, 0.05, 1, 20, 0.6, 1, 0.03)
    rules = np.array(usual) * np.exp(rng.normal(0, 0.7, (candidates, len(usual))))
    model = 0.2, 0.5, 0.01, 11.0, 1e-3, 0.3, 1e-3, 9.0, 1e-4
    engine = Engine(*model, 7.0, 128.0, 100.0, 480.0, 250.0, 5.0, float(admit_only))
    requests = torch.from_numpy(table).repeat(samples, 1, 1)
    return Futures(requests, torch.from_numpy(outputs), engine), Candidates(
        *(torch.from_numpy(part).double() for part in (rules, standing, keys))
    )


def rollout_disagreement(backend: Backend, candidates: int = 8, samples: int = 2) -> str | None:
    """As `disagreement`, for rollouts."""
    problem = sample_rollouts(20, candidates, samples)
    same = torch.isclose(backend.rollout(*problem), reference.rollout(*problem), 1e-4).all(-1)
    if (strays := int((~same).sum())) > same.numel() // 8:
        return f"{strays} of {same.numel()} rollouts differ"
    return None
