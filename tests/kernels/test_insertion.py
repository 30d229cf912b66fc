import numpy as np
import oracle
import pytest
from gpusa_kernels.cpu.insertion import insert_batch

from gpusa import Queue, schedule
from gpusa.search import costs, rebuilding


def inserted(model, queue, max_batch, plan, words, weight=1.0):
    """For each word: (the new batch's place, its jobs)."""
    jobs = costs.job_table(queue._columns, model, max_batch)
    terms, plan = np.array([len(jobs), max_batch, 0.0, 0, 0]), np.array(plan, np.int32)
    for word in range(words):
        insert_batch(jobs, terms, weight, plan, word, out := np.full_like(plan, -1))
        fits = [
            k for k in range(plan.max() + 1) if ((out == plan + (plan >= k)) | (out == k)).all()
        ]
        assert fits and np.bincount(out).max() <= max_batch
        yield fits[0], np.flatnonzero(out == fits[0]).tolist()


def test_late_jobs_from_several_batches_come_to_the_front(model):
    late = [5, 10, 14, 19]
    queue = Queue(100, range(50, 70), slo_ttft_ms=[200 if k in late else None for k in range(20)])
    found = list(inserted(model, queue, 4, np.arange(20) // 4, 40))
    assert found.count((0, late)) > 20


def test_tight_tpots_from_several_batches_get_a_small_one(model):
    tight, tpot = [1, 7, 9], model.decode_ms(3.5, 100, 60) / 60
    queue = Queue(100, range(50, 62), slo_tpot_ms=[tpot if k in tight else None for k in range(12)])
    found = [jobs for _, jobs in inserted(model, queue, 4, np.arange(12) // 4, 40)]
    assert found.count(tight) > 30


@pytest.mark.parametrize("weight", [0.0, 1.0, 100.0])
def test_all_other_jobs_stay_where_they_were(model, weight):
    rng = np.random.default_rng(0)
    for seed in range(60):
        count, max_batch = int(rng.integers(1, 50)), int(rng.integers(1, 12))
        given = oracle.random_queue(count, seed, max_batch), max_batch
        for _, jobs in inserted(model, *given, rng.permutation(count) // max_batch, 3, weight):
            assert len(jobs) <= max_batch


def test_it_earns_its_share_of_the_tries(model, monkeypatch):
    def gs():
        queues = (oracle.random_queue(512, seed, 16) for seed in range(12))
        return np.array([schedule(queue, model, 16, steps=500_000).g for queue in queues])

    with_it = gs()
    monkeypatch.setattr(rebuilding, "INSERTED", 0.0)
    assert (with_it / gs()).mean() > 1.004
