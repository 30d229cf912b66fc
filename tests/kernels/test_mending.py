import numpy as np
import pytest
from gpusa_kernels import cpu

from gpusa import Queue
from gpusa.search import costs


@pytest.fixture(autouse=True)
def compacting(monkeypatch):
    """As among many full batches."""
    monkeypatch.setattr(cpu, "compacts", lambda *_: True)


def mended(model, previous, max_batch, output_len=None, passes=0, **slos):
    """By default, each job costs a little more than the one before."""
    columns = Queue(100, output_len or list(range(50, 50 + len(previous))), **slos)._columns
    problem = costs.single_problem(costs.job_table(columns, model, max_batch), columns, max_batch)
    return cpu.mend(problem, np.array(previous), passes)[-1].tolist()


def tpot_for(model, size):
    return model.decode_ms(size + 0.5, 100, 60) / 60


def test_arrivals_form_batches_among_the_old_ones_by_cost(model):
    assert mended(model, [-1, 2, 2, -1, -1, 5, -1, -1], 2) == [0, 1, 1, 2, 2, 3, 4, 4]


def test_a_long_arrival_goes_behind_short_batches_that_follow_an_urgent_long_one(model):
    assert mended(model, [1, 1, -1, 0, 0], 2, [10, 10, 900, 1000, 1000]) == [1, 1, 2, 0, 0]


def test_arrivals_leave_room_in_their_batches_only_where_a_tpot_needs_small_ones(model):
    for tpots, sizes in ((None, [4, 4, 4]), ([None] * 11 + [tpot_for(model, 3)], [4, 2, 2, 2, 2])):
        plan = mended(model, [0] * 4 + [-1] * 8, 4, slo_tpot_ms=tpots)
        assert np.bincount(plan).tolist() == sizes


@pytest.mark.parametrize("ttft_ms, size", [(None, 3), (1, 4)])
def test_dealing_keeps_a_small_batch_only_for_a_job_that_is_on_time(model, ttft_ms, size):
    slos = {"slo_tpot_ms": tpot_for(model, 3), "slo_ttft_ms": ttft_ms}
    slos = {name: [None] * 15 + [ms] for name, ms in slos.items()}
    plan = mended(model, [0] * 4 + [-1] * 12, 4, passes=1, **slos)
    assert plan.count(plan[15]) == size


def test_dealing_passes_a_gap_along_to_the_job_too_many(model):
    previous, lengths = [0, 1, 1, 2, 2, -1], [10, 20, 40, 80, 160, 320]
    assert mended(model, previous, 2, lengths) == [0, 1, 1, 2, 2, 3]
    assert mended(model, previous, 2, lengths, 1) == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("count, max_batch, size", [(60, 5, 5), (40, 5, 4), (1200, 100, 4)])
def test_free_seats_are_kept_where_batches_are_few_or_not_meant_to_be_full(
    model, monkeypatch, count, max_batch, size
):
    monkeypatch.undo()
    plan = mended(model, np.arange(count) // 4, max_batch, [2] * count, passes=1)
    assert np.bincount(plan).tolist() == [size] * (count // size)


def test_an_urgent_arrival_comes_forward(model):
    previous = [0, 0, 1, 1, 2, 2, -1, -1]
    assert mended(model, previous, 2, passes=1)[7] == 3
    assert mended(model, previous, 2, passes=1, slo_ttft_ms=[None] * 7 + [200])[7] == 0


@pytest.mark.parametrize("compact", [False, True])
def test_mended_plans_are_valid_and_a_draft_keeps_the_old_order(model, monkeypatch, compact):
    monkeypatch.setattr(cpu, "compacts", lambda *_: compact)
    rng = np.random.default_rng(0)
    for _ in range(300):
        count, max_batch = rng.integers(1, 60), int(rng.integers(1, 9))
        previous = rng.permutation(2 * count)[:count] // max_batch
        previous[rng.random(count) < rng.choice([0, 0.4, 1])] = -1
        tpots = tpot_for(model, rng.integers(0, 10, count))
        slos = {"slo_tpot_ms": tpots, "slo_ttft_ms": rng.uniform(1, 9000, count)}
        plans = [np.array(mended(model, previous, max_batch, passes=k, **slos)) for k in range(3)]
        assert all(1 <= np.bincount(p).min() <= np.bincount(p).max() <= max_batch for p in plans)
        old = previous >= 0
        assert np.array_equal(
            *(np.unique(p[old], return_inverse=True)[1] for p in (plans[0], previous))
        )
