"""Queues whose `max_batch` is over 128."""

import numpy as np
import oracle
import pytest
import torch
from gpusa_kernels import cpu

from gpusa import Annealer, LatencyModel, Queue, Settings, annealer, baselines, schedule
from gpusa.search import backends, crossover, narrowing, solve, starts, synthetic
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort

LITTLE_FIXED = LatencyModel((0.1, 5, 0, 0.1), (2e-4, 0.3, 0, 1e-3))


@pytest.mark.parametrize("effort", [{"steps": 3000}, {"steps": 200_000}, {"budget_ms": 15}])
@pytest.mark.parametrize("count, max_batch", [(130, 129), (600, 256), (2500, 1024)])
def test_cold_and_warm_plans_are_true(model, count, max_batch, effort):
    columns, warm = oracle.random_queue(count, 1, max_batch)._columns, Annealer(model, max_batch)
    for first in 0, 20:
        queue = Queue(**columns._asdict(), ids=np.arange(count) + first)
        plan = warm.schedule(queue, **effort)
        assert plan.batch_sizes.max() <= max_batch
        assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
        assert plan.g >= baselines.sjf(queue, model, max_batch).g


def test_pairs_and_exchanges_beat_single_moves(model, monkeypatch):
    def gs():
        queues = (synthetic.queue(4096, 256, seed) for seed in range(4))
        return np.array([schedule(queue, model, 256, steps=200_000).g for queue in queues])

    by_pairs = gs()
    monkeypatch.setattr(backends.Backend, "has_pairs", lambda *_: False)
    assert (by_pairs / gs()).mean() > 1.01


@pytest.mark.parametrize("instances", [None, 2])
def test_tiny_batches_are_given_few_seats(monkeypatch, instances):
    columns = synthetic.queue(3000, 1024, model=LITTLE_FIXED)._columns
    queue = Queue(**columns._asdict(), ids=range(3000))
    warm, limits, rebuild = Annealer(LITTLE_FIXED, 1024, instances=instances), set(), cpu.rebuild
    warm.schedule(queue, steps=1)

    def spy(problem, *rest):
        limits.update(problem.terms[:, 1].tolist())
        rebuild(problem, *rest)

    monkeypatch.setattr(cpu, "rebuild", spy)
    plan = warm.schedule(queue, steps=150_000)
    assert limits == {narrowing.LEAST} and sorted(plan.order.tolist()) == list(range(3000))
    assert plan.g > 1.2 * baselines.sjf(queue, LITTLE_FIXED, 1024).g


def test_a_start_with_larger_batches_than_are_searched_can_still_win():
    """Only the first batch can be on time, and its size costs nothing until the first token."""
    model, queue = LatencyModel((0, 0, 0, 1), (0, 1, 0, 0)), Queue([9] * 600, 9, slo_ttft_ms=2)
    assert schedule(queue, model, 600, steps=20_000).batch_sizes.tolist() == [600]


@pytest.mark.parametrize(
    "count, seconds, cuts", [(4096, 0, True), (8192, 0, False), (8192, 1, True), (30_000, 1, False)]
)
def test_many_wide_batches_get_uneven_cuts_only_with_time_for_them(count, seconds, cuts):
    assert bool(starts.uneven(Sizes(1, count, 256), seconds)) == cuts


def test_triton_searches_them_by_single_moves(model, monkeypatch):
    pytest.importorskip("triton")
    problem, plans = oracle.overloaded(model, 600, 129, 1)
    triton, called = backends.Backend("triton", torch.device("cpu")), []
    monkeypatch.setattr(solve.chains, "search", lambda _, own, *rest: called.append(1) or own)
    for effort in Effort(0.0, 10**5), Effort(1e12):
        solve.search(problem, plans, effort, triton, Settings(), 0)
    assert len(called) == 2


def test_auto_leaves_them_to_the_cpu(monkeypatch):
    pytest.importorskip("triton")
    gpu, home = backends.Backend("triton", torch.device("cuda")), torch.device("cpu")
    monkeypatch.setattr(backends, "choose", lambda *_: gpu)
    monkeypatch.setattr(annealer, "_warm_up", lambda *_: None)
    monkeypatch.setattr(crossover, "ratios", lambda _: {4096: 1.1})
    chosen = [annealer.ready("auto", None, home, 4096, most, False) for most in (128, 129)]
    assert chosen == [gpu, backends.CPU]


def test_a_queue_that_is_being_served_gains_by_keeping_its_free_seats(model, monkeypatch):
    pool, warm = synthetic.queue(6144, 256, overload=3)._columns, Annealer(model, 256)
    ids, waited_ms, rounds = np.arange(2048), np.zeros(2048), []
    for _ in range(12):
        queue = Queue(**pool.take(ids)._replace(waited_ms=waited_ms)._asdict(), ids=ids.copy())
        rounds.append((queue, plan := warm.schedule(queue, steps=100_000)))
        gone = np.concatenate(plan.batches()[:2])
        waited_ms = waited_ms + float(plan.finish_ms[gone].max())
        ids[gone], waited_ms[gone] = ids.max() + 1 + np.arange(len(gone)), 0
    monkeypatch.setattr(cpu, "compacts", lambda *_: True)
    filling = Annealer(model, 256)
    ratios = [plan.g / filling.schedule(queue, steps=100_000).g for queue, plan in rounds]
    assert np.mean(ratios) > 1.002
