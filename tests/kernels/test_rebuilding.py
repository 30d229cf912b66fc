import numpy as np
import oracle
import pytest
import torch
from gpusa_kernels import cpu
from gpusa_kernels import problem as col
from gpusa_kernels.problem import Problem, Sweep

from gpusa import schedule
from gpusa.search import backends, costs, rebuilding, synthetic, verify

SWEEP = Sweep(5, 0.0, 0.3, 0.0, 1)


def energies(problem, plans):
    return backends.CPU.energies(problem, torch.from_numpy(plans)).numpy()


@pytest.mark.parametrize("weight", [0.0, 1.0, 8.0])
def test_plans_stay_valid_and_never_get_worse_in_problems_of_unequal_sizes(model, weight):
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
        cpu.rebuild(problem, plans, 4, SWEEP)
        assert (energies(problem, plans) <= before + 1e-12).all()
        for own, count, limit in zip(plans[1:], counts[1:], limits[1:], strict=True):
            for plan in own:
                assert (
                    1 <= np.bincount(plan[:count]).min() <= np.bincount(plan[:count]).max() <= limit
                )


def test_a_deadline_that_has_passed_leaves_the_plans_alone():
    problem, batch = verify.sample(300, 8, 2)
    cpu.rebuild(problem, plans := batch.numpy().copy(), 4, SWEEP._replace(steps=0, deadline=1e-9))
    assert np.array_equal(plans, batch)
    cpu.rebuild(problem, plans, 4, SWEEP)
    assert (energies(problem, plans) < energies(problem, batch.numpy())).all()


def test_it_earns_its_share_of_a_long_search(model, monkeypatch):
    def mean_g():
        queues = (synthetic.queue(2048, 16, seed) for seed in range(6))
        return np.mean([schedule(queue, model, 16, steps=1_500_000).g for queue in queues])

    with_it = mean_g()
    monkeypatch.setattr(rebuilding, "serves", lambda sizes: False)
    assert with_it > 1.001 * mean_g()
