import numpy as np
import pytest

from gpusa import Annealer, LatencyModel, Queue, schedule
from gpusa.search.costs import MAX_WORK_MS


def at_the_limit(count, max_batch, share, seed=0):
    """(queue, model) whose run times sum to this share of the limit. Few SLOs can be met."""
    rng = np.random.default_rng(seed)
    lengths = (10 ** rng.uniform(7, 9, count)).round()
    each = share * MAX_WORK_MS / (lengths**2).sum() / (1 + max_batch)
    slo_ms = np.where(rng.random(count) < 0.01, MAX_WORK_MS, 1)
    queue = Queue(1, lengths, slo_e2e_ms=slo_ms, ids=range(count))
    return queue, LatencyModel((0, 1, 0, 1), (2 * each, 0, 2 * each, 0))


@pytest.mark.parametrize(
    "count, max_batch", [(40, 4), (300, 1), (300, 8), (512, 128), (3000, 1024), (9000, 2)]
)
@pytest.mark.parametrize("weight", [1, 100])
def test_run_times_just_within_the_limit_give_valid_plans(count, max_batch, weight):
    queue, model = at_the_limit(count, max_batch, 0.99)
    annealer = Annealer(model, max_batch, attainment_weight=weight)
    for _ in range(2):
        plan = annealer.schedule(queue, steps=200_000)
        assert sorted(plan.order.tolist()) == list(range(count))
        assert 1 <= plan.batch_sizes.min() <= plan.batch_sizes.max() <= max_batch


@pytest.mark.parametrize("share", [1.01, 1e9])
def test_run_times_past_the_limit_are_refused_by_the_longest_request(share):
    queue, model = at_the_limit(300, 8, share)
    row = int(queue.output_len.argmax())
    with pytest.raises(ValueError, match=rf"row {row}, column output_len: .* limit of 1e\+20"):
        schedule(queue, model, 8)
