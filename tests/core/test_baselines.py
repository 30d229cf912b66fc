import csv
import itertools

import oracle
import pytest

from gpusa import Queue, baselines, synthetic


def all_plans(rows, max_batch):
    if not rows:
        yield []
    for size in range(1, max_batch + 1):
        for batch in itertools.combinations(rows, size):
            for rest in all_plans([row for row in rows if row not in batch], max_batch):
                yield [list(batch), *rest]


@pytest.mark.parametrize("seed", range(8))
def test_exact_is_the_best_of_all_plans(model, seed):
    queue, max_batch = oracle.random_queue(5, seed), seed % 4 + 1
    best = max(oracle.g(queue, model, plan) for plan in all_plans(range(5), max_batch))
    assert baselines.exact(queue, model, max_batch).g == pytest.approx(best)


def test_exact_stops_at_ten(model):
    assert len(baselines.exact(oracle.random_queue(10, 0), model, 3).order) == 10
    with pytest.raises(ValueError, match="up to 10 requests"):
        baselines.exact(oracle.random_queue(11, 0), model, 3)


def test_heuristics_sort_by_their_keys(model):
    queue = Queue(10, [30, 10, 20], slo_e2e_ms=[5e3, 9e3, 4e3], waited_ms=[0, 0, 1])
    assert baselines.fcfs(queue, model, 2).batches() == [[2, 0], [1]]
    assert baselines.sjf(queue, model, 2).batches() == [[1, 2], [0]]
    assert baselines.edf(queue, model, 1).batches() == [[2], [0], [1]]


def test_heuristics_match_the_published_figures(model, shared):
    for row in csv.DictReader((shared / "queues/known.csv").read_text().splitlines()):
        queue = Queue.read(shared / "queues" / row["queue"])
        for name in ("fcfs", "sjf", "edf"):
            plan = getattr(baselines, name)(queue, model, int(row["max_batch"]))
            assert plan.g == pytest.approx(float(row[f"g_{name}"]), rel=1e-6)


def test_classic_improves_on_its_start(model):
    queue = synthetic.queue(30, 4)
    plan = baselines.classic(queue, model, 4)
    assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
    assert plan.batch_sizes.max() <= 4 and plan.g > baselines.sjf(queue, model, 4).g


@pytest.mark.parametrize("name", baselines.__all__)
def test_an_empty_queue(model, name):
    assert getattr(baselines, name)(Queue([], []), model, 4).batches() == []
