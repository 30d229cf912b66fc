from functools import partial
from itertools import combinations

import numpy as np
import oracle
import pytest
import torch
from gpusa_kernels import cpu
from gpusa_kernels import problem as col
from gpusa_kernels.problem import Problem, Sweep

from gpusa import schedule
from gpusa.search import backends, costs, large, synthetic, verify


def rebuild(problem, plans, deadline=0.0, opening=0):
    sweep = Sweep(0 if deadline else 5, deadline, 0.3, 0.0, 1)
    cpu.rebuild(problem, plans, cpu.Tries(4, 1e-3, 3, 0.5, 0.4, opening), sweep)


def polish(problem, plans, deadline=0.0):
    cpu.polish(problem, plans, 12, deadline)


def energies(problem, plans):
    return backends.CPU.energies(problem, torch.from_numpy(plans)).numpy()


@pytest.mark.parametrize("improve", [rebuild, partial(rebuild, opening=2), polish])
@pytest.mark.parametrize("weight", [0.0, 1.0, 8.0, 100.0])
def test_plans_stay_valid_and_never_get_worse_in_problems_of_unequal_sizes(model, weight, improve):
    rng = np.random.default_rng(0)
    for _ in range(20):
        counts, limits = (0, 1, *rng.integers(2, 200, 3)), rng.integers(1, 12, 5)
        jobs, terms = np.zeros((5, 200, col.JOB_COLUMNS)), np.zeros((5, 5))
        for p, (count, limit) in enumerate(zip(counts, limits.tolist(), strict=True)):
            columns = oracle.random_queue(max(count, 1), rng.integers(10**6), limit)._columns
            table = costs.job_table(columns, model, limit)[:count]
            jobs[p, :count] = table[costs.cost(table, limit).argsort()]
            terms[p] = count, limit, 3, 1e5, 0
        problem = Problem(torch.from_numpy(jobs), torch.from_numpy(terms), weight)
        plans = cpu.by_horizons(problem, 2, 0.0)
        before = energies(problem, plans)
        improve(problem, plans)
        assert (energies(problem, plans) <= before + 1e-12).all()
        for own, count, limit in zip(plans[1:], counts[1:], limits[1:], strict=True):
            for plan in own:
                assert (
                    1 <= np.bincount(plan[:count]).min() <= np.bincount(plan[:count]).max() <= limit
                )


def test_a_deadline_that_has_passed_leaves_the_plans_alone():
    problem, batch = verify.sample(300, 8, 2)
    rebuild(problem, plans := batch.numpy().copy(), deadline=1e-9)
    assert np.array_equal(plans, batch)
    rebuild(problem, plans)
    assert (energies(problem, plans) < energies(problem, batch.numpy())).all()


def test_past_its_deadline_a_polish_only_carries_batches():
    problem, batch = verify.sample(300, 8, 2)
    polish(problem, plans := batch.numpy().copy(), deadline=1e-9)
    cpu.carry_batches(problem, carried := batch.numpy().copy())
    assert np.array_equal(plans, carried)
    polish(problem, plans)
    assert (energies(problem, plans) < energies(problem, carried)).all()


def test_only_the_first_plan_opens_with_exchanges_alone():
    problem, batch = verify.sample(300, 8, 2)
    sweep, (opened, tried, polished) = Sweep(5, 0.0, 0.3, 0.0, 1), batch.numpy()[None].repeat(3, 0)
    cpu.rebuild(problem, opened, cpu.Tries(1, 0.0, 3, 0.5, opening=12), sweep)
    cpu.rebuild(problem, tried, cpu.Tries(1, 0.0, 3, 0.5), sweep)
    polish(problem, polished)
    assert (tried != polished).any(-1).all()
    assert np.array_equal(opened[:, 0], polished[:, 0])
    assert np.array_equal(opened[:, 1], tried[:, 1])


def test_a_cycle_of_three_is_found_where_no_swap_gains():
    """Three full batches of equal length. The last job is late, and needs the first of them."""
    jobs = np.zeros((1, 6, col.JOB_COLUMNS))
    jobs[0, :, [col.COST, col.FIRST_BY, col.MAX_SIZE]] = [[10], [col.FOREVER], [2]]
    jobs[0, :, col.END_BY] = 1, 11, 11, 21, 21, 1
    problem = Problem(torch.from_numpy(jobs), torch.tensor([[6.0, 2, 0, 0, 0]]).double(), 1.0)
    plans = np.array([[[0, 0, 1, 1, 2, 2]]], np.int32)
    swaps = plans.repeat(15, 1)
    for plan, (i, j) in zip(swaps[0], combinations(range(6), 2), strict=True):
        plan[[i, j]] = plan[[j, i]]
    assert energies(problem, swaps).min() == energies(problem, plans).min()
    polish(problem, plans)
    assert plans.tolist() == [[[0, 1, 1, 2, 2, 0]]]


def test_it_earns_its_share_of_a_long_search(model, monkeypatch):
    def mean_g():
        queues = (synthetic.queue(2048, 16, seed) for seed in range(6))
        return np.mean([schedule(queue, model, 16, steps=1_500_000).g for queue in queues])

    with_it = mean_g()
    monkeypatch.setattr(large, "FIRST_SHARE", 1.0)
    assert with_it > 1.005 * mean_g()


@pytest.mark.parametrize("scale", [1e-300, 1e-30, 1e13])
@pytest.mark.parametrize("improve", [rebuild, polish])
def test_extreme_times_leave_plans_valid(scale, improve):
    problem, batch = verify.sample(300, 8, 2)
    problem.jobs[..., : col.MIN_SIZE] *= scale
    problem.jobs.clamp_(-col.FOREVER, col.FOREVER)
    plans = cpu.refitted(problem, batch.numpy()[:, 0])
    improve(problem, plans)
    sizes = np.bincount(plans[0, 0])
    assert 1 <= sizes.min() <= sizes.max() <= 8
