import numpy as np
import oracle
import pytest
import torch

from gpusa import LatencyModel, Queue, evaluate


def random_plans(count, max_batch, plans):
    rng = np.random.default_rng(count)
    order, sizes = rng.random((plans, count)).argsort(1), np.zeros((plans, count), np.int64)
    for row in sizes:
        for k in range(count):
            row[k] = min(rng.integers(1, max_batch + 1), count - row.sum())
    return order, sizes


@pytest.mark.parametrize("count, max_batch", [(1, 1), (9, 3), (256, 5), (257, 1), (1023, 600)])
def test_agrees_with_the_definition(model, backend, count, max_batch):
    queue = oracle.random_queue(count, count, min(max_batch, 8))
    order, sizes = random_plans(count, max_batch, 3)
    got = evaluate(
        queue, model, torch.tensor(order, device=backend.device), sizes, backend=backend.name
    )
    for g, rows, cut in zip(got.tolist(), order, sizes, strict=True):
        batches = [batch.tolist() for batch in np.split(rows, cut.cumsum()) if len(batch)]
        assert g == pytest.approx(oracle.g(queue, model, batches), rel=1e-9)


def test_a_request_exactly_on_its_slo_is_met(backend):
    flat = LatencyModel((0, 0, 0.1, 0), (0, 0.1, 0, 0.2))
    queue = Queue(3, 1, slo_e2e_ms=[0.6, 1.2, 1.7999], slo_tpot_ms=0.3)
    g = evaluate(queue, flat, [0, 1, 2], [1, 1, 1], backend=backend.name)
    assert g.item() == pytest.approx(2000 / 3.6)


def test_tpot_that_needs_a_large_batch():
    falling = LatencyModel((0, 0, 0, 1), (0, -1, 0, 10))
    queue = Queue([1, 1, 1], 1, slo_tpot_ms=8)
    assert evaluate(queue, falling, [0, 1, 2], [[3, 0, 0], [1, 0, 2], [1, 1, 1]]).tolist() == (
        pytest.approx([3000 / 24, 2000 / 48, 0])
    )


@pytest.mark.parametrize(
    "order, sizes, message",
    [
        ([[0, 1, 2], [0, 1, 1]], [3], "plan 1 repeats a row"),
        ([0, 1, 3], [3], "outside 0..2"),
        ([0, 1], [2], "2 positions for 3"),
        ([0, 1, 2], [2, 2], "do not sum to 3"),
        ([0, 1, 2], [3, 1, -1], "negative"),
        ([0.0, 1.5, 2.0], [3], "order must be integers"),
        ([[0, 1, 2]] * 2, [[3]] * 3, "2 plans and batch_sizes 3"),
    ],
)
def test_refuses_what_is_not_a_plan(model, order, sizes, message):
    with pytest.raises(ValueError, match=message):
        evaluate(Queue([1, 2, 3], 1), model, order, sizes)
