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


def test_a_long_search_carries_over_to_a_queue_that_has_changed_little(model):
    columns, ids = synthetic.queue(4096, 32, overload=3)._columns, np.arange(4096)
    annealer = Annealer(model, 32)
    plan = annealer.schedule(Queue(**columns._asdict(), ids=ids), steps=750_000)
    left = np.setdiff1d(ids, plan.batches()[0])
    waited_ms = np.full(len(left), float(plan.finish_ms[plan.batches()[0]].max()))
    queue = Queue(**columns.take(left)._replace(waited_ms=waited_ms)._asdict(), ids=left)
    assert (
        annealer.schedule(queue, steps=10_000).g > 1.02 * schedule(queue, model, 32, steps=10_000).g
    )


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
