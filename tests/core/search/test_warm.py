import numpy as np
import oracle
import pytest

from gpusa import Annealer, Queue, schedule
from gpusa.search import synthetic


def served_in_turn(model, count, max_batch, steps, seed):
    """(queue, warm plan) for rounds in which the first tenth of the batches runs."""
    pool = synthetic.queue(3 * count, max_batch, seed, overload=3)._columns
    annealer, ids, waited_ms = Annealer(model, max_batch), np.arange(count), np.zeros(count)
    for turn in range(8):
        queue = Queue(**pool.take(ids)._replace(waited_ms=waited_ms)._asdict(), ids=ids)
        plan = annealer.schedule(queue, steps=steps if turn else 5 * steps)
        if turn:
            yield queue, plan
        batches = plan.batches()
        rows = np.concatenate(batches[: len(batches) // 10 + 1])
        waited_ms = waited_ms + float(plan.finish_ms[rows].max())
        ids[rows], waited_ms[rows] = ids.max() + 1 + np.arange(len(rows)), 0


@pytest.mark.parametrize("steps", [30_000, 150_000])
def test_a_large_queue_that_is_being_served_is_planned_better_warm_than_cold(model, steps):
    rounds = served_in_turn(model, 4096, 32, steps, 0)
    assert np.mean([plan.g / schedule(q, model, 32, steps=steps).g for q, plan in rounds]) > 1


@pytest.mark.parametrize("count, max_batch", [(40, 8), (300, 1), (300, 2), (300, 8), (700, 200)])
def test_warm_plans_are_true_and_repeat_with_the_seed(model, count, max_batch):
    one, two = (served_in_turn(model, count, max_batch, 10_000, 1) for _ in range(2))
    for (queue, plan), (_, again) in zip(one, two, strict=True):
        assert plan.batches() == again.batches() and plan.batch_sizes.max() <= max_batch
        assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))


@pytest.mark.parametrize("count, max_batch", [(40, 8), (300, 1), (300, 8)])
@pytest.mark.parametrize("effort", [{"steps": 10_000}, {"budget_ms": 4}, {"budget_ms": 0}])
def test_the_plan_of_an_unchanged_queue_never_gets_worse(model, count, max_batch, effort):
    queue = Queue(**synthetic.queue(count, max_batch)._columns._asdict(), ids=range(count))
    annealer = Annealer(model, max_batch)
    gs = [annealer.schedule(queue, **effort).g for _ in range(6)]
    assert (np.diff(gs) >= -1e-12 * gs[0]).all()
