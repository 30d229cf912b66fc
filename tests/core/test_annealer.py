import csv
import importlib.util
import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
import torch

from gpusa import Annealer, Queue, Settings, baselines, schedule
from gpusa.queue import MAX_REQUESTS
from gpusa.search import synthetic


def check(plan, queue, model, max_batch):
    met, total = oracle.score(queue, model, plan.batches())
    assert plan.met.tolist() == met and plan.g == pytest.approx(1000 * sum(met) / total, rel=1e-9)
    assert plan.attainment == sum(met) / len(met)
    assert plan.mean_e2e_ms == pytest.approx(total / len(met))
    assert plan.batch_sizes.min() >= 1 and plan.batch_sizes.max() <= max_batch
    assert plan.priority[plan.order].tolist() == list(range(len(queue)))
    for heuristic in (baselines.fcfs, baselines.sjf, baselines.edf):
        assert plan.g >= heuristic(queue, model, max_batch).g * (1 - 1e-12)


@pytest.mark.parametrize("count, max_batch", [(1, 3), (17, 4), (300, 1), (700, 6)])
def test_every_backend_gives_a_true_plan(model, backend, count, max_batch):
    queue = oracle.random_queue(count, count, max_batch)
    options = {"backend": backend.name, "device": backend.device, "chains": 2, "steps": 12}
    plan = schedule(queue, model, max_batch, **options)
    check(plan, queue, model, max_batch)
    assert plan.order.device.type == backend.device.type
    assert torch.equal(plan.order, schedule(queue, model, max_batch, **options).order)


@pytest.mark.parametrize("seed", range(30))
def test_any_size_effort_and_settings(model, seed):
    rng = np.random.default_rng(seed)
    count, max_batch = int(2 ** rng.uniform(1, 11)), int(2 ** rng.uniform(0, 8))
    effort = [{"budget_ms": 0}, {"budget_ms": 6}, {"steps": 0}, {"steps": 5000}][seed % 4]
    settings = [None, Settings(1), Settings(7, 3, 700), Settings(temperatures=4), Settings(40)][
        seed % 5
    ]
    queue = oracle.random_queue(count, seed, max_batch)
    check(schedule(queue, model, max_batch, settings=settings, **effort), queue, model, max_batch)


def test_finds_the_optimum_of_small_queues(model):
    found = 0
    for seed in range(200):
        queue, max_batch = oracle.random_queue(2 + seed % 7, seed), 1 + seed % 4
        best = baselines.exact(queue, model, max_batch)
        found += schedule(queue, model, max_batch, steps=2000, seed=seed).g >= best.g * (1 - 1e-9)
    assert found >= 198


def test_agrees_with_the_independent_scorer_and_nears_the_best_known(model, shared):
    spec = importlib.util.spec_from_file_location("score", shared / "checks/score.py")
    spec.loader.exec_module(scorer := importlib.util.module_from_spec(spec))
    for row in csv.DictReader((shared / "queues/known.csv").read_text().splitlines()):
        path, max_batch = shared / "queues" / row["queue"], int(row["max_batch"])
        plan = schedule(Queue.read(path), model, max_batch, steps=2_000_000)
        g = scorer.score(scorer.read(path), plan.batches(), max_batch)[2]
        assert plan.g == pytest.approx(g, rel=1e-6) and g > 0.96 * float(row["g_best_known"])


def test_the_largest_queue_beats_shortest_first(model):
    queue = synthetic.queue(MAX_REQUESTS, 32)
    plan = schedule(queue, model, 32, steps=200_000)
    assert torch.equal(plan.order.sort().values, torch.arange(MAX_REQUESTS))
    assert plan.batch_sizes.max() <= 32 and plan.g > 1.02 * baselines.sjf(queue, model, 32).g


def test_weight_buys_attainment(model):
    queue = synthetic.queue(200, 8)
    plain, keen = (schedule(queue, model, 8, steps=200_000, attainment_weight=w) for w in (1, 8))
    assert keen.attainment > plain.attainment and keen.g < plain.g


def test_with_nothing_to_meet_latency_is_least(model):
    queue = Queue(np.arange(9, 0, -1) * 200, [300, 5, 5] * 3, slo_e2e_ms=1)
    plan = schedule(queue, model, 4, steps=5000)
    assert plan.g == 0
    assert plan.mean_e2e_ms == pytest.approx(baselines.exact(queue, model, 4).mean_e2e_ms)


def test_an_empty_queue_gives_an_empty_plan(model):
    plan = schedule(Queue([], []), model, 4)
    assert (plan.batches(), plan.g, plan.attainment, len(plan.met)) == ([], 0, 1, 0)


def test_warm_start_follows_ids_as_requests_come_and_go(model):
    pool, annealer = synthetic.queue(310, 8)._columns, Annealer(model, 8)

    def part(rows):
        return Queue(**pool.take(rows)._asdict(), ids=rows)

    first = annealer.schedule(part(np.arange(300)), steps=500_000)
    assert annealer.schedule(part(np.arange(300)[::-1]), steps=0).g == pytest.approx(first.g)
    later = part(np.arange(5, 305))
    warm = annealer.schedule(later, steps=2000)
    check(warm, later, model, 8)
    assert warm.g > schedule(later, model, 8, steps=2000).g
    assert annealer.schedule(part(np.arange(0)), steps=10).batches() == []
    check(annealer.schedule(later, steps=10), later, model, 8)


@pytest.mark.parametrize(
    "name",
    [
        lambda rows: rows,
        lambda rows: torch.tensor(rows - 150, dtype=torch.int16),
        lambda rows: rows + (2**63 - 340),
        lambda rows: (rows - 170) * 2**55,
        lambda rows: rows.astype(np.uint64) + 2**63,
        lambda rows: rows if rows.min() else rows.tolist(),
    ],
    ids=["array", "tensor", "largest", "far apart", "unsigned", "array, then list"],
)
def test_integer_ids_are_followed_as_strings_are(model, name):
    pool, rng = synthetic.queue(340, 8)._columns, np.random.default_rng(0)
    by_number, by_text = Annealer(model, 8), Annealer(model, 8)
    for rows in (rng.permutation(np.arange(20, 320)), rng.permutation(340)):
        columns = pool.take(rows)._asdict()
        plan = by_number.schedule(Queue(**columns, ids=name(rows)), steps=20_000)
        wanted = by_text.schedule(Queue(**columns, ids=rows.astype(str)), steps=20_000)
        assert plan.batches() == wanted.batches()


def test_concurrent_calls_give_the_same_plan(model):
    queue = synthetic.queue(800, 8)
    with ThreadPoolExecutor(4) as pool:
        plans = list(
            pool.map(lambda _: schedule(queue, model, 8, steps=50_000).batches(), range(8))
        )
    assert all(plan == plans[0] for plan in plans)


def test_works_after_a_fork_and_loads_no_extras():
    script = """
import os, sys, gpusa
from gpusa.search import synthetic
plan = lambda: gpusa.schedule(
    synthetic.queue(50, 4), gpusa.LatencyModel.preset("qwen2.5-7b-2xv100"), 4, steps=50000).g
g = plan()
assert not {"matplotlib", "vllm", "ray", "starlette"} & set(sys.modules)
if (child := os.fork()) == 0:
    os._exit(plan() != g)
sys.exit(os.waitpid(child, 0)[1] != 0)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=300).returncode == 0


@pytest.mark.parametrize(
    "options, message",
    [
        ({"max_batch": 0}, "max_batch must be a whole number"),
        ({"max_batch": 2.0}, "max_batch must be a whole number"),
        ({"max_batch": 1025}, "max_batch must be a whole number from 1 to 1,024"),
        ({"budget_ms": math.nan}, "budget_ms must be a number"),
        ({"budget_ms": 1, "steps": 1}, "not both"),
        ({"chains": 10**6}, "chains must be"),
        ({"backend": "gpu"}, "backend must be one of"),
        ({"device": "cuda:99"}, "device 'cuda:99' is not available"),
        ({"attainment_weight": -1}, "attainment_weight"),
    ],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        schedule(Queue([1] * 2000, 1), model, **{"max_batch": 2, **options})


@pytest.mark.parametrize("budget_ms", [0.1, 1, 2, 4, 10])
def test_a_hurried_search_still_gives_a_true_plan(model, budget_ms):
    queue = synthetic.queue(3000, 16)
    plan = schedule(queue, model, 16, budget_ms=budget_ms)
    assert sorted(plan.order.tolist()) == list(range(3000))
    assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
    assert plan.g >= baselines.sjf(queue, model, 16).g


@pytest.mark.parametrize("count, max_batch", [(64, 8), (3000, 1), (3000, 16), (30_000, 32)])
def test_no_time_at_all_still_beats_shortest_first(model, count, max_batch):
    queues = [synthetic.queue(count, max_batch, seed) for seed in range(3)]
    gains = [
        schedule(queue, model, max_batch, budget_ms=0).g / baselines.sjf(queue, model, max_batch).g
        for queue in queues
    ]
    assert np.mean(gains) > 1.04


@pytest.mark.parametrize("chains", [None, 8])
def test_a_short_search_solves_a_tiny_queue(model, chains):
    shares = []
    for seed in range(60):
        queue, max_batch = oracle.random_queue(4 + seed % 5, seed), 1 + seed % 4
        if best := baselines.exact(queue, model, max_batch).g:
            shares.append(schedule(queue, model, max_batch, steps=3000, chains=chains).g / best)
    assert np.mean(shares) > 0.995


LATE_COMPILATIONS = """
import gc, gpusa
from gpusa.search import synthetic
model = gpusa.LatencyModel.preset("qwen2.5-7b-2xv100")
gpusa.schedule(gpusa.Queue(1, 1), model, 1, instances=1, steps=0)
kernels = [o for o in gc.get_objects() if type(o).__name__ == "CPUDispatcher"]
before = [len(kernel.signatures) for kernel in kernels]
for count in (2, 30, 300, 3000):
    for ms in (0, 3, 20):
        for instances in (None, 3):
            gpusa.schedule(synthetic.queue(count, 4), model, 4, budget_ms=ms, instances=instances)
print(any(before), [k.__name__ for k, n in zip(kernels, before) if len(k.signatures) > n])
"""


def test_only_the_first_call_compiles():
    ran = subprocess.run([sys.executable, "-c", LATE_COMPILATIONS], capture_output=True, text=True)
    assert ran.stdout == "True []\n", ran.stderr
