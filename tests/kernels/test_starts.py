import numpy as np
import pytest
import torch
from gpusa_kernels import cpu
from gpusa_kernels.cpu.starts import RECIPES, adapt

from gpusa import verify


def assert_valid(plan, max_batch):
    sizes = np.bincount(plan)
    assert sizes.min() >= 1 and sizes.max() <= max_batch


@pytest.mark.parametrize(
    "count, max_batch", [(1, 1), (5, 5), (33, 4), (150, 20), (3000, 1), (3000, 3)]
)
@pytest.mark.parametrize("deadline", [0.0, 1e-9])
def test_built_plans_are_valid(count, max_batch, deadline):
    problem, _ = verify.sample(count, max_batch, 1)
    for plan in (*cpu.build(problem, len(RECIPES), deadline)[0], *cpu.cuts(problem, 3, 1)[0]):
        assert_valid(plan, max_batch)


def test_the_greedy_start_beats_shortest_first():
    problem, _ = verify.sample(1000, 16, 1)
    met, total = cpu.score(problem, torch.from_numpy(cpu.build(problem, len(RECIPES), 0.0)))
    plain_met, plain_total = cpu.score(problem, (torch.arange(1000) // 16).int()[None, None])
    assert (met / total).max() > 1.02 * plain_met / plain_total


def test_arrivals_fill_seats_before_opening_batches():
    assert adapt(np.array([-1, 5, -1, 2, 2, -1, -1]), 2).tolist() == [2, 2, 0, 1, 1, 0, 3]


def test_adapted_plans_are_valid_and_keep_the_old_order():
    rng = np.random.default_rng(0)
    for _ in range(300):
        count, max_batch = rng.integers(1, 30), rng.integers(1, 5)
        previous = rng.permutation(2 * count)[:count] // max_batch
        previous[1:][rng.random(count - 1) < 0.4] = -1
        plan, old = adapt(previous, max_batch), previous >= 0
        assert_valid(plan, max_batch)
        assert np.array_equal(
            *(np.unique(p[old], return_inverse=True)[1] for p in (plan, previous))
        )
