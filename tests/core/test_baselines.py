import csv
import itertools

import numpy as np
import oracle
import pytest

from gpusa import Queue, baselines
from gpusa.queue import MAX_REQUESTS
from gpusa.search import costs, synthetic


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


@pytest.mark.parametrize("count", [0, 1, 7, 600])
def test_heuristics_break_ties_by_row(model, count):
    lengths = np.random.default_rng(count).integers(1, 4, count)
    queue = Queue(np.ones(count), lengths, slo_ttft_ms=1e3 * lengths, waited_ms=3 - lengths)
    for rule in (baselines.sjf, baselines.fcfs, baselines.edf):
        assert rule(queue, model, 3).order.tolist() == lengths.argsort(kind="stable").tolist()


def test_heuristics_sort_keys_of_every_sign_and_size(model):
    rng, count = np.random.default_rng(0), MAX_REQUESTS
    waited = rng.choice([0, 1e-9, 0.5, 1e6, 1e6 + 1e-3, 1e15], count)
    slo = rng.choice([0, 300, 1e6, 1e12, np.inf], count)
    queue = Queue(100, rng.integers(1, 4, count), slo_e2e_ms=slo, waited_ms=waited)
    fcfs = baselines.fcfs(queue, model, 1).order.numpy()
    assert np.array_equal(fcfs, np.argsort(-waited, kind="stable"))
    latest = costs.latest_start(costs.job_table(queue._columns, model, 1), 1)
    in_order = latest[baselines.edf(queue, model, 1).order]
    assert in_order[0] < 0 and np.allclose(in_order, np.sort(latest), rtol=1e-10, atol=0)
