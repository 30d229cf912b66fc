import numpy as np
import oracle
import pytest
from gpusa_kernels import cpu

from gpusa import Annealer, Queue, Settings, baselines, schedule
from gpusa.search import large, rebuilding, synthetic


def spy(monkeypatch, name):
    calls, kernel = [], getattr(cpu, name)
    monkeypatch.setattr(cpu, name, lambda *given: calls.append(given) or kernel(*given))
    return calls


@pytest.mark.parametrize("rounds", [0, 3, 5, 12, 40, 70, 130, 700])
@pytest.mark.parametrize("count, max_batch", [(96, 2), (200, 16), (1024, 128)])
def test_any_effort_gives_the_same_valid_plan_twice(model, count, max_batch, rounds):
    queue, steps = oracle.random_queue(count, rounds, max_batch), rounds * count // 3 + 1
    plan, again = (schedule(queue, model, max_batch, steps=steps) for _ in range(2))
    assert sorted(plan.order.tolist()) == list(range(count))
    assert plan.batch_sizes.max() <= max_batch and plan.batches() == again.batches()
    assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
    assert plan.g >= baselines.sjf(queue, model, max_batch).g


@pytest.mark.parametrize("served, steps", [(False, 25_000), (True, 50_000)])
def test_a_queue_kept_warm_beats_a_cold_search_in_every_round(model, served, steps):
    """Where its first batches are served, even one of twice the steps in the mean."""
    ratios = []
    pool, annealer = synthetic.queue(8192, 32, overload=2)._columns, Annealer(model, 32)
    ids, waited_ms, rng = np.arange(4096), np.zeros(4096), np.random.default_rng(0)
    for turn in range(6):
        queue = Queue(**pool.take(ids)._replace(waited_ms=waited_ms)._asdict(), ids=ids)
        warm = annealer.schedule(queue, steps=steps if turn else 5 * steps)
        assert warm.g > schedule(queue, model, 32, steps=steps).g
        ratios.append(warm.g / schedule(queue, model, 32, steps=(1 + served) * steps).g)
        gone = np.concatenate(warm.batches()[:13]) if served else rng.choice(4096, 410, False)
        waited_ms = waited_ms + served * float(warm.finish_ms[gone].max())
        ids[gone], waited_ms[gone] = ids.max() + 1 + np.arange(len(gone)), 0
    assert np.mean(ratios[1:]) > 1.002


def test_a_warm_search_builds_fresh_starts_only_now_and_then(model, monkeypatch):
    queue = Queue(**synthetic.queue(1024, 32)._columns._asdict(), ids=range(1024))
    annealer = Annealer(model, 32)
    annealer.schedule(queue, steps=30_000)
    built, counts = spy(monkeypatch, "by_horizons"), []
    for _ in range(large.FRESH_EVERY):
        annealer.schedule(queue, steps=30_000)
        counts.append(len(built))
    assert counts == [0] * (large.FRESH_EVERY - 1) + [1]


@pytest.mark.parametrize("rounds, openings", [(30, []), (100, [rebuilding.OPENING_PASSES])])
def test_a_hurried_warm_search_goes_straight_to_exchanges(model, monkeypatch, rounds, openings):
    queue = Queue(**synthetic.queue(1024, 32)._columns._asdict(), ids=range(1024))
    annealer = Annealer(model, 32)
    annealer.schedule(queue, steps=30_000)
    cooled, tried, polished = (spy(monkeypatch, n) for n in ("repartition", "rebuild", "polish"))
    annealer.schedule(queue, steps=rounds * 1024 // 3)
    assert polished and not cooled
    assert [tries.opening for _, _, tries, _ in tried] == openings


def test_a_hurried_search_gains_by_mending_its_start(model, monkeypatch):
    queues = [synthetic.queue(4096, 32, seed) for seed in range(3)]
    mended = [schedule(queue, model, 32, steps=20_000).g for queue in queues]
    monkeypatch.setattr(large, "MENDING", (0, 0))
    for g, queue in zip(mended, queues, strict=True):
        assert g > 1.003 * schedule(queue, model, 32, steps=20_000).g


@pytest.mark.parametrize("most_batches, threads", [(128, 2), (127, 1), (1, 1)])
def test_threads_are_bounded_by_the_memory_of_their_graphs(
    model, monkeypatch, most_batches, threads
):
    queue = synthetic.queue(1024, 16)
    schedule(queue, model, 16, steps=1)
    monkeypatch.setattr(rebuilding, "MOST_BATCHES", most_batches)
    calls = spy(monkeypatch, "rebuild")
    schedule(queue, model, 16, steps=60_000, settings=Settings(chains=64))
    assert {plans.shape[1] for _, plans, *_ in calls} == {threads}


def test_up_to_128_jobs_are_searched_whatever_the_budget(model, monkeypatch):
    monkeypatch.setattr(large, "LEAST_SECONDS", 0.3)
    for count, searched in (128, True), (129, False):
        queue = synthetic.queue(count, 4)
        schedule(queue, model, 4, steps=1)
        calls = spy(monkeypatch, "rebuild")
        schedule(queue, model, 4, budget_ms=0)
        assert bool(calls) == searched


@pytest.mark.parametrize("least, cools", [(0.0, True), (10.0, False)])
def test_a_very_short_search_has_no_cooling(model, monkeypatch, least, cools):
    queue = synthetic.queue(256, 8)
    schedule(queue, model, 8, steps=1)
    monkeypatch.setattr(large, "COOLING_SECONDS", least)
    cooled, tried = spy(monkeypatch, "repartition"), spy(monkeypatch, "rebuild")
    plan = schedule(queue, model, 8, budget_ms=400, backend="cpu")
    assert tried and bool(cooled) == cools
    assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
    assert plan.g > schedule(queue, model, 8, steps=0).g


def test_no_graph_is_begun_that_would_outlast_the_budget(model, monkeypatch):
    queue = synthetic.queue(2 * rebuilding.CACHED_BATCHES + 2, 2)
    schedule(queue, model, 2, steps=1)
    monkeypatch.setattr(rebuilding, "GRAPH_SECONDS", 1.0)
    calls = [spy(monkeypatch, name) for name in ("rebuild", "polish", "carry_batches")]
    schedule(queue, model, 2, budget_ms=500)
    assert list(map(bool, calls)) == [False, False, True]
