import numpy as np
import oracle
import pytest

from gpusa import Annealer, Instance, Queue, baselines, schedule
from gpusa.search import solve, synthetic


@pytest.mark.parametrize("instances", [None, [Instance(), Instance(max_batch=1), Instance()]])
@pytest.mark.parametrize("count, max_batch", [(96, 16), (100, 100), (300, 32), (700, 128)])
def test_both_searches_give_the_same_true_plans_twice(model, count, max_batch, instances):
    columns = oracle.random_queue(count * len(instances or [1]), count, max_batch)._columns
    one, two = (Annealer(model, max_batch, instances=instances) for _ in range(2))
    for first in 0, 9:
        queue = Queue(**columns._asdict(), ids=np.arange(len(columns.input_len)) + first)
        plan, again = (annealer.schedule(queue, steps=150_000) for annealer in (one, two))
        assert sorted(plan.order.tolist()) == list(range(len(queue)))
        assert plan.batch_sizes.max() <= max_batch and plan.batches() == again.batches()
        if instances:
            assert all(len(batch) == 1 for batch in plan.batches(1))
        else:
            assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
            assert plan.g >= baselines.sjf(queue, model, max_batch).g


@pytest.mark.parametrize(
    "make, count, max_batch, steps",
    [
        (lambda count, seed, most: synthetic.queue(count, most, seed), 768, 128, 30_000),
        (oracle.random_queue, 256, 32, 200_000),
    ],
    ids=["small", "large"],
)
def test_both_searches_beat_the_one_for_the_size(model, monkeypatch, make, count, max_batch, steps):
    def gs():
        queues = (make(count, seed, max_batch) for seed in range(8))
        return np.array([schedule(queue, model, max_batch, steps=steps).g for queue in queues])

    both = gs()
    monkeypatch.setattr(solve, "has_few_wide_batches", lambda *_: False)
    assert (both / gs()).mean() > 1.01
