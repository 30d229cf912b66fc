"""Every backend deals the reference's pairs on the same random numbers."""

import time

import numpy as np
import pytest
import torch
from gpusa_kernels import cpu, reference
from gpusa_kernels import problem as col
from gpusa_kernels.cpu.seats import from_seats, to_seats
from gpusa_kernels.problem import Problem, Sweep

from gpusa.search import backends, verify


def run(backend, problem, seats, heat, sweep):
    exact = {"dtype": torch.float64} if backend.name == "triton" else {}
    sent = backend.send(problem), seats.to(backend.device), heat.to(backend.device)
    last, scores, rounds = backend.kernels.repartition(*sent, sweep, **exact)
    return last.cpu(), scores.cpu(), rounds


def assert_same_deals(backend, problem, seats, heat, sweep):
    last, scores, rounds = run(backend, problem, seats, heat, sweep)
    assert rounds == sweep.steps and not torch.equal(last, seats)
    assert torch.equal(last, reference.repartition(problem, seats, heat, sweep)[0])
    batch = torch.from_numpy(from_seats(last.numpy(), problem.jobs.shape[1]))
    torch.testing.assert_close(scores, torch.stack(reference.score(problem, batch), -1))


@pytest.mark.parametrize(
    "count, max_batch", [(3, 2), (150, 1), (300, 5), (200, 16), (511, 32), (300, 128)]
)
def test_round_for_round(backend, count, max_batch):
    chains, rounds = (1, 2) if backend.name == "triton" and backends.interpreting() else (3, 40)
    problem, seats = verify.sample_seats(count, max_batch, chains, seed=count)
    heat = torch.linspace(1, 0.25, chains).double()[None]
    assert_same_deals(backend, problem, seats, heat, Sweep(rounds, 0.0, 1.0, 0.0, 7))


@pytest.mark.parametrize(
    "count, max_batch, weight, matters",
    [(700, 6, 1.0, False), (200, 16, 0.5, True), (511, 64, 8.0, True), (1500, 1024, 1.0, True)],
)
def test_the_shadow_price_is_the_reference_s_and_only_for_crowded_batches(
    count, max_batch, weight, matters
):
    problem = verify.sample(count, max_batch, 1, seed=count)[0]._replace(weight=weight)
    batch = (np.arange(count, dtype=np.int32) // min(max_batch, 200))[None, None]
    seats = torch.from_numpy(to_seats(batch, problem.terms.numpy(), max_batch + 1))
    given = problem, seats, torch.ones(1, 1).double(), Sweep(30, 0.0, 1.0, 0.0, 7)
    last = cpu.repartition(*given, True)[0]
    assert torch.equal(last, reference.repartition(*given, True)[0])
    assert torch.equal(last, cpu.repartition(*given)[0]) != matters


@pytest.mark.parametrize("weight", [0.0, 0.5, 8.0])
def test_padded_problems_with_outside_terms(backend, weight):
    first, batch = verify.sample(24, 4, 1)
    terms = torch.tensor([[24, 4, 5, 4e4, 7.5], [5, 2, 0, 0, 2], [1, 1, 0, 0, 0], [0, 1, 3, 9, 0]])
    problem = Problem(first.jobs.repeat(4, 1, 1), terms.double(), weight)
    batch = torch.cat((batch, torch.zeros(3, 1, 24, dtype=torch.int32)))
    batch[1, :, :5] = torch.tensor([2, 2, 0, 1, 3])
    seats = torch.from_numpy(to_seats(batch.numpy(), problem.terms.numpy(), 5))
    assert_same_deals(
        backend, problem, seats, torch.ones(4, 1).double(), Sweep(2, 0.0, 1.0, 0.5, 3)
    )


def test_times_too_fine_for_float32_leave_valid_plans(backend):
    problem, seats = verify.sample_seats(60, 3, 1)
    problem.jobs[0, ::3, col.COST] *= 1e9
    sent = (
        backend.send(problem),
        seats.to(backend.device),
        backend.send(problem).jobs.new_ones(1, 1),
    )
    last = backend.kernels.repartition(*sent, Sweep(2, 0.0, 1.0, 1.0, 1))[0].cpu()
    assert last[last < 60].sort().values.tolist() == list(range(60)) and (last[..., -1] == 60).all()


def test_a_deadline_ends_the_sweep(backend):
    problem, seats = verify.sample_seats(30, 4, 1)
    heat = torch.ones(1, 1).double()
    run(backend, problem, seats, heat, Sweep(1, 0.0, 1.0, 1.0, 1))
    assert run(backend, problem, seats, heat, Sweep(0, time.monotonic() + 0.3, 1.0, 0.0, 1))[2] > 0
    last, scores, rounds = run(backend, problem, seats, heat, Sweep(0, 1e-9, 1.0, 0.0, 1))
    assert rounds == 0 and torch.equal(last, seats) and scores[0, 0, 1] > 0


def test_it_improves_on_cost_order():
    problem, batch = verify.sample(1000, 16, 1)[0], (torch.arange(1000) // 16).int()[None, None]
    seats = torch.from_numpy(to_seats(batch.numpy(), problem.terms.numpy(), 17))
    sweep = Sweep(600, 0.0, 1.0, 0.0, 1)
    scores = cpu.repartition(problem, seats, torch.ones(1, 1).double(), sweep)[1]
    met, total = reference.score(problem, batch)
    assert scores[0, 0, 0] / scores[0, 0, 1] > 1.1 * met / total
