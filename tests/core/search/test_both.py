import numpy as np
import oracle
import pytest

from gpusa import Annealer, Instance, Queue, baselines, schedule
from gpusa.search import rebuilding, solve, synthetic


@pytest.mark.parametrize("instances", [None, [Instance(), Instance(max_batch=1), Instance()]])
@pytest.mark.parametrize("count, max_batch", [(96, 2), (96, 16), (100, 100), (300, 32), (700, 128)])
def test_both_searches_give_the_same_true_plans_twice(model, count, max_batch, instances):
    columns = oracle.random_queue(count * len(instances or [1]), count, max_batch)._columns
    one, two = (Annealer(model, max_batch, instances=instances) for _ in range(2))
    for first in 0, 9:
        queue = Queue(**columns._asdict(), ids=np.arange(len(columns.input_len)) + first)
        plan, again = (annealer.schedule(queue, steps=250_000) for annealer in (one, two))
        assert sorted(plan.order.tolist()) == list(range(len(queue)))
        assert plan.batch_sizes.max() <= max_batch and plan.batches() == again.batches()
        if instances:
            assert all(len(batch) == 1 for batch in plan.batches(1))
        else:
            assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
            assert plan.g >= baselines.sjf(queue, model, max_batch).g


@pytest.mark.parametrize(
    "make, count, max_batch, steps, gain",
    [
        (lambda count, seed, most: synthetic.queue(count, most, seed), 480, 64, 30_000, 1.01),
        (oracle.random_queue, 256, 32, 200_000, 1.003),
        (oracle.random_queue, 96, 6, 60_000, 1.01),
    ],
    ids=["small", "large", "few jobs"],
)
def test_both_searches_beat_the_one_for_the_size(
    model, monkeypatch, make, count, max_batch, steps, gain
):
    def gs():
        queues = (make(count, seed, max_batch) for seed in range(8))
        return np.array([schedule(queue, model, max_batch, steps=steps).g for queue in queues])

    both = gs()
    monkeypatch.setattr(solve, "suits_both", lambda *_: False)
    assert (both / gs()).mean() > gain


@pytest.mark.parametrize(
    "count, max_batch, steps, cold, warm",
    [
        (128, 16, 10_000, False, False),
        (128, 16, 30_000, True, False),
        (128, 16, 70_000, True, True),
        (96, 4, 20_000, True, False),
        (256, 32, 70_000, False, False),
        (256, 32, 100_000, True, False),
        (256, 32, 250_000, True, True),
        (95, 16, 250_000, False, False),
        (256, 8, 250_000, False, False),
    ],
)
def test_both_searches_run_only_with_the_effort_for_them(
    model, monkeypatch, count, max_batch, steps, cold, warm
):
    queue = Queue(**synthetic.queue(count, max_batch)._columns._asdict(), ids=range(count))
    annealer, ran = Annealer(model, max_batch), set()

    def watch(module, name):
        search = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: ran.add(name) or search(*a, **k))

    watch(solve, "_search_small"), watch(rebuilding, "search")
    for expected in cold, warm:
        ran.clear()
        annealer.schedule(queue, steps=steps)
        assert (len(ran) == 2) == expected
