"""Queues whose `max_batch` is over 128."""

import numpy as np
import oracle
import pytest
from gpusa_kernels.batches import cpu

from gpusa import Annealer, LatencyModel, Queue, baselines, schedule
from gpusa.search import synthetic

LITTLE_FIXED = LatencyModel((0.1, 5, 0, 0.1), (2e-4, 0.3, 0, 1e-3))


@pytest.mark.parametrize("effort", [{"steps": 3000}, {"steps": 200_000}, {"budget_ms": 15}])
@pytest.mark.parametrize("count, max_batch", [(130, 129), (600, 256), (2500, 1024)])
def test_cold_and_warm_plans_are_true(model, count, max_batch, effort):
    columns, warm = oracle.random_queue(count, 1, max_batch)._columns, Annealer(model, max_batch)
    for first in 0, 20:
        queue = Queue(**columns._asdict(), ids=np.arange(count) + first)
        plan = warm.schedule(queue, **effort)
        assert plan.batch_sizes.max() <= max_batch
        assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
        assert plan.g >= baselines.sjf(queue, model, max_batch).g


def test_tiny_batches_are_given_few_slots(monkeypatch):
    queue, limits, resample = (
        synthetic.queue(3000, 1024, model=LITTLE_FIXED),
        set(),
        cpu.resample_pairs,
    )

    def spy(problem, *rest):
        limits.add(problem.max_batch)
        return resample(problem, *rest)

    schedule(queue, LITTLE_FIXED, 1024, steps=0)  # which loads the kernels
    monkeypatch.setattr(cpu, "resample_pairs", spy)
    plan = schedule(queue, LITTLE_FIXED, 1024, steps=150_000)
    assert max(limits) < 128 and plan.g > 1.2 * baselines.sjf(queue, LITTLE_FIXED, 1024).g


def test_a_start_with_larger_batches_than_are_searched_can_still_win():
    """Only the first batch can be on time, and its size costs nothing until the first token."""
    model, queue = LatencyModel((0, 0, 0, 1), (0, 1, 0, 0)), Queue([9] * 600, 9, slo_ttft_ms=2)
    assert schedule(queue, model, 600, steps=20_000).batch_sizes.tolist() == [600]
