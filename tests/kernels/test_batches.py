"""Each backend's operations on fixed batches, against the torch reference and the definition."""

import numpy as np
import oracle
import pytest
import torch
from gpusa_kernels.batches import cpu, reference
from gpusa_kernels.batches.starts.even import even_batches
from gpusa_kernels.batches.starts.horizons import horizon_plans
from gpusa_kernels.batches.starts.warm import add_arrivals
from gpusa_kernels.parameters import Sweep

from gpusa.search import batches, costs, synthetic, verify

CASES = [(name, *size) for name, sizes in verify.CASES.items() for size in sizes]


def problem_of(model, queue, max_batch):
    jobs = costs.job_table(queue._columns, model, max_batch)
    return costs.problem_of(queue._columns, jobs[costs.cost_order(jobs, max_batch)], max_batch)


def assert_valid(plans, max_batch):
    for plan in np.asarray(plans):
        sizes = np.bincount(plan)
        assert 1 <= sizes.min() <= sizes.max() <= max_batch


@pytest.mark.parametrize("operation, count, max_batch", CASES)
def test_a_backend_follows_the_reference_step_for_step(backend, operation, count, max_batch):
    chains = 2 if backend.name == "triton" and backend.device.type == "cpu" else 8
    assert verify.disagreement(backend, operation, count, max_batch, chains) is None


@pytest.mark.parametrize("weight", [0, 0.5, 8])
@pytest.mark.parametrize("count, max_batch", [(2, 1), (2, 2), (9, 4), (61, 1), (130, 7)])
def test_awkward_queues_and_weights(model, backend, count, max_batch, weight):
    problem = problem_of(model, oracle.random_queue(count, count, max_batch), max_batch)
    problem = problem._replace(
        jobs=torch.from_numpy(problem.jobs), weight=float(weight), base_met=3.0
    )
    plans, heat = (torch.arange(count) // max_batch).int()[None], torch.ones(1).double()
    sent = (
        problem._replace(jobs=backend.send(problem.jobs)),
        backend.send(plans),
        backend.send(heat),
    )
    kernels, few, many = backend.kernels("batches"), Sweep(2, 1.0, 0.2, 5), Sweep(25, 1.0, 0.2, 5)
    got = kernels.resample_pairs(*sent, few), *kernels.single_moves(*sent, many)
    given = problem, plans, heat
    wanted = reference.resample_pairs(*given, few), *reference.single_moves(*given, many)
    for ours, theirs in zip(got, wanted, strict=True):
        assert_valid(ours.cpu(), max_batch)
        assert torch.allclose(cpu.score(problem, ours.cpu()), reference.score(problem, theirs))


def test_the_reference_scores_as_the_model_is_defined(model):
    queue, plans = (
        oracle.random_queue(50, 1),
        torch.randperm(50, generator=torch.manual_seed(0)) // 4,
    )
    jobs = torch.from_numpy(costs.job_table(queue._columns, model, 4))
    met, total = reference.score(costs.problem_of(queue._columns, jobs, 4), plans[None])[0].tolist()
    wanted = oracle.score(queue, model, [(plans == k).nonzero()[:, 0].tolist() for k in range(13)])
    assert (met, total) == (sum(wanted[0]), pytest.approx(wanted[1]))


def test_long_sweeps_stay_valid_and_the_best_plan_is_no_worse_than_the_ends():
    problem, plans = verify.sample(300, 8, 4)
    heat = torch.ones(4).double()
    paired = cpu.resample_pairs(problem, plans, heat, Sweep(500, 1.0, 0.0, 3))
    last, best = cpu.single_moves(problem, paired, 2 * heat, Sweep(200_000, 1.0, 0.5, 3))
    assert_valid(torch.cat((paired, last, best)), 8)
    first, middle, end, lowest = (
        batches.energy(cpu.score(problem, t).numpy(), 1) for t in (plans, paired, last, best)
    )
    assert (middle < first - 1).all() and (lowest <= np.minimum(middle, end) + 1e-9).all()


@pytest.mark.parametrize("overload", [1, 20])
@pytest.mark.parametrize("count, max_batch", [(2, 2), (30, 64), (500, 1), (2000, 16)])
def test_every_start_is_a_valid_plan(model, count, max_batch, overload):
    problem = problem_of(model, synthetic.queue(count, max_batch, overload=overload), max_batch)
    even, plans = even_batches(problem), np.empty((32, count), np.int32)
    horizon_plans(0, 1, problem, even, plans)
    warm = np.where(np.arange(count) % 3, plans[0], -1).astype(np.int32)
    add_arrivals(problem, warm)
    assert_valid([*plans, warm], max_batch)


def test_the_first_horizon_start_beats_cost_order(model):
    problem = problem_of(model, synthetic.queue(4096, 32), 32)
    even, plans = even_batches(problem), np.empty((2, 4096), np.int32)
    horizon_plans(0, 2, problem, even, plans)
    plans[1] = np.arange(4096) // even.size
    assert np.diff(batches.energy(batches.scores(problem, plans), 1))[0] > 0.1
