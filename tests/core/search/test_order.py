"""The order in which a search holds its jobs."""

import numpy as np
import oracle
import pytest

from gpusa import LatencyModel, baselines, schedule
from gpusa.search import costs, synthetic


@pytest.mark.parametrize("max_batch, size", [(400, 68), (69, 68), (20, 20)])
def test_jobs_are_in_cost_order_at_the_likely_size(model, max_batch, size):
    """Fixed costs are 25 times the slopes, so the square-root rule gives 100 for these 400."""
    queue, rng = synthetic.queue(400, max_batch)._columns, np.random.default_rng(0)
    jobs = costs.job_table(queue, model, max_batch)
    jobs[:, 0] = 25 * rng.permutation(jobs[:, 1])
    rows = costs.cost_order(jobs, max_batch)
    assert rows.tolist() == costs.cost(jobs, size).argsort(kind="stable").tolist()


@pytest.mark.parametrize(
    "prefill, decode",
    [((0, 0, 1, 1), (0, 0, 0, 1)), ((1, 1, 0, 0), (0, 1, 0, 0)), ((0, -1, 1, 200), (0, 0, 0, 1))],
    ids=["no slope", "no fixed cost", "a falling slope"],
)
def test_costs_that_lack_a_part(prefill, decode):
    model, queue = LatencyModel(prefill, decode), oracle.random_queue(200, 0, 100)
    plan = schedule(queue, model, 100, steps=20_000)
    assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
    assert plan.g >= baselines.sjf(queue, model, 100).g


def test_a_limit_that_no_batch_reaches_costs_nothing(model):
    ratios = []
    for seed in range(40):
        queue = synthetic.queue(128, 64, seed)
        loose, tight = (schedule(queue, model, most, steps=60_000) for most in (128, 48))
        ratios.append(loose.g / tight.g)
    assert np.mean(ratios) > 0.995
