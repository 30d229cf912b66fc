"""Every backend walks the reference's chain on the same random numbers."""

import time

import pytest
import torch
from gpusa_kernels import cpu, reference
from gpusa_kernels import problem as col
from gpusa_kernels.problem import Problem, Sweep, energy

from gpusa.search import verify


def run(backend, problem, batch, heat, sweep):
    sent = backend.send(problem)
    last, best, steps = backend.kernels.anneal(
        sent, batch.to(backend.device), heat.to(sent.jobs), sweep
    )
    return last.cpu(), best.cpu(), steps


def assert_valid(batch, count, max_batch):
    for plan in batch.reshape(-1, batch.shape[-1]):
        sizes = plan[:count].bincount()
        assert sizes.min() >= 1 and sizes.max() <= max_batch


def assert_same_walk(backend, problem, batch, heat, sweep):
    last, best, steps = run(backend, problem, batch, heat, sweep)
    wanted_last, wanted_best, _ = reference.anneal(problem, batch, heat, sweep)
    assert steps == sweep.steps
    assert not torch.equal(wanted_last, batch)
    assert torch.equal(last, wanted_last)
    found, wanted = (
        energy(*reference.score(problem, b), problem.weight) for b in (best, wanted_best)
    )
    torch.testing.assert_close(found, wanted, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "count, max_batch", [(2, 2), (7, 1), (13, 3), (65, 8), (1023, 16), (1100, 400)]
)
def test_step_for_step(backend, count, max_batch):
    chains, steps = (1, 60) if backend.name == "triton" else (6, 300 if count < 1000 else 100)
    problem, batch = verify.sample(count, max_batch, chains, seed=count)
    heat = torch.linspace(20, 0.1, chains).double()[None] / count
    assert_same_walk(backend, problem, batch, heat, Sweep(steps, 0.0, 1.0, 0.2, 7))


def test_padded_problems_with_outside_terms(backend):
    first, batch = verify.sample(12, 3, 2)
    terms = torch.tensor([[12, 3, 5, 4e4, 7.5], [5, 1, 0, 0, 2], [1, 1, 0, 0, 0], [0, 1, 3, 9, 0]])
    problem = Problem(first.jobs.repeat(4, 1, 1), terms.double(), 2.5)
    batch = torch.cat((batch, torch.zeros(3, 2, 12, dtype=torch.int32)))
    batch[1, :, :5] = torch.tensor([4, 2, 0, 1, 3])
    heat = torch.full((4, 2), 0.1).double()
    assert_same_walk(backend, problem, batch, heat, Sweep(30, 0.0, 1.0, 0.5, 3))


def test_with_nothing_met_the_total_falls(backend):
    problem, batch = verify.sample(10, 2, 1)
    problem.jobs[..., col.END_BY] = -1e9
    best = run(
        backend, problem, batch, torch.full((1, 1), 1e-4).double(), Sweep(40, 0.0, 1.0, 1.0, 1)
    )[1]
    assert reference.score(problem, best)[1] < 0.95 * reference.score(problem, batch)[1]


def test_times_too_fine_for_float32_leave_valid_plans(backend):
    problem, batch = verify.sample(40, 3, 2)
    problem.jobs[0, ::3, col.COST] *= 1e9
    last, best, _ = run(
        backend, problem, batch, torch.ones(1, 2).double(), Sweep(50, 0.0, 1.0, 1.0, 1)
    )
    assert not torch.equal(last, batch)
    assert_valid(torch.cat((last, best)), 40, 3)


def test_a_deadline_ends_the_sweep(backend):
    problem, batch = verify.sample(30, 4, 1)
    heat = torch.ones(1, 1).double()
    run(backend, problem, batch, heat, Sweep(1, 0.0, 1.0, 1.0, 1))
    last, _, steps = run(
        backend, problem, batch, heat, Sweep(0, time.monotonic() + 0.5, 1.0, 0.1, 1)
    )
    assert steps > 0
    assert_valid(last, 30, 4)
    last, _, steps = run(backend, problem, batch, heat, Sweep(0, time.monotonic() - 1, 1.0, 0.1, 1))
    assert steps == 0 and torch.equal(last, batch)


@pytest.mark.parametrize("count, max_batch", [(9, 4), (60, 1), (200, 7), (90, 90)])
def test_long_cpu_chains_keep_their_books(count, max_batch):
    """At no heat only true improvements pass, so a drifted sum or count would show as a loss."""
    problem, batch = verify.sample(count, max_batch, 4)
    for turn in range(6):
        heat = torch.full((1, 4), 0.0 if turn % 2 else 1 / count).double()
        before = energy(*reference.score(problem, batch), 1.0)
        batch, best, _ = cpu.anneal(problem, batch, heat, Sweep(20_000, 0.0, 1.0, 1.0, turn))
        last, lowest = (energy(*reference.score(problem, b), 1.0) for b in (batch, best))
        assert_valid(torch.cat((batch, best)), count, max_batch)
        assert (lowest <= torch.minimum(before, last) + 1e-9).all()
        assert heat.any() or torch.allclose(last, lowest, rtol=0, atol=1e-9)
