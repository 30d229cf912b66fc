"""Plans for a continuous engine."""

import dataclasses
import itertools
import sys

import numpy as np
import pytest
import torch

from gpusa import Annealer, Engine, Instance, LatencyModel, Queue, evaluate, schedule
from gpusa.online import Slo
from gpusa.search import synthetic
from gpusa.simulation.run import Setup, latencies
from gpusa.simulation.workload import Arrival

MODEL, ENGINE = LatencyModel.preset("llama-70b-4xh100"), Engine(256, 8192)


def random_queue(count, seed):
    rng = np.random.default_rng(seed)
    slos = {
        name: np.where(rng.random(count) < 0.5, rng.uniform(0, most, count), np.inf)
        for name, most in (("slo_e2e_ms", 3e4), ("slo_ttft_ms", 2e4), ("slo_tpot_ms", 90))
    }
    inputs, family = rng.integers(0, 3000, count), rng.integers(0, count // 4 + 1, count)
    prefixes = {"prefix": family, "prefix_len": (inputs * rng.random(count) ** 0.2).astype(int)}
    waited_ms = rng.uniform(0, 2000, count)
    return Queue(inputs, rng.integers(0, 300, count), waited_ms=waited_ms, **slos, **prefixes)


def in_row_order(queue, engine, model=MODEL):
    return Annealer(model, engine=engine).baselines(queue)["fcfs"]


@pytest.mark.parametrize("count", [0, 1, 2, 40])
def test_every_backend_gives_a_true_plan(backend, count):
    queue, how = random_queue(count, count), {"backend": backend.name, "device": backend.device}
    annealer = Annealer(MODEL, engine=Engine(8, 512, 9000), chains=2, **how)
    plan = annealer.schedule(queue, steps=20)
    assert sorted(plan.order.tolist()) == list(range(count))
    assert plan.order[plan.priority].tolist() == list(range(count))
    assert plan.order.device.type == backend.device.type
    assert plan.g == pytest.approx(
        evaluate(queue, MODEL, plan.order, engine=Engine(8, 512, 9000)).item()
    )
    assert (plan.start_ms[plan.order].diff() >= 0).all() and (plan.finish_ms > plan.start_ms).all()


@pytest.mark.parametrize("seed", range(25))
def test_no_sort_is_better_and_a_seed_repeats(seed):
    queue, rng = random_queue(5 + 9 * seed, seed), np.random.default_rng(seed)
    engine = Engine(int(rng.integers(1, 64)), int(rng.integers(256, 4096)), rng.integers(3300, 4e4))
    model = [MODEL, "qwen2.5-7b-2xv100", dataclasses.replace(MODEL, drafts=3, accepted=1.5)][
        seed % 3
    ]
    one, two = (schedule(queue, model, engine=engine, steps=2000, seed=seed) for _ in range(2))
    others = Annealer(model, engine=engine).baselines(queue).values()
    assert one.order.equal(two.order) and one.g >= max(other.g for other in others) * (1 - 1e-12)


def test_a_small_queue_gets_nearly_the_best_order():
    shares, every = [], torch.tensor(list(itertools.permutations(range(7))))
    for seed in range(10):
        queue, engine = synthetic.backlog(7, seed, 6000), Engine(1, 2048)
        best = evaluate(queue, MODEL, every, engine=engine).max().item()
        shares.append(schedule(queue, MODEL, engine=engine, steps=5000).g / best)
    assert np.mean(shares) > 0.9


def test_annealing_beats_its_starts_and_every_sort_by_far():
    queue = synthetic.backlog(3000, due_ms=150)
    start, plan = (schedule(queue, MODEL, engine=ENGINE, steps=n) for n in (0, 500_000))
    sorts = Annealer(MODEL, engine=ENGINE).baselines(queue).values()
    assert plan.g > 1.02 * start.g and plan.g > 1.4 * max(other.g for other in sorts)


@pytest.mark.parametrize("slo", ["slo_ttft_ms", "slo_e2e_ms"])
def test_a_costly_request_goes_early_for_its_deadline(slo):
    queue = Queue([1000] * 30 + [1500], 10, **{slo: [None] * 30 + [1200]})
    plan = schedule(queue, MODEL, engine=Engine(2, 2048), steps=5000, attainment_weight=8)
    assert plan.attainment == 1 and plan.priority[30] < 10


def test_a_job_with_three_deadlines_meets_them_all():
    rng = np.random.default_rng(0)
    tier, family = rng.integers(0, 3, 6000), rng.integers(0, 100, 6000)
    lengths = 4000 + rng.integers(50, 400, 6000), rng.integers(20, 200, 6000)
    prefixes = {"prefix": family, "prefix_len": 4000}
    order = np.lexsort((family, tier))
    by_tier = Queue(*(c[order] for c in lengths), prefix=family[order], prefix_len=4000)
    ends = in_row_order(by_tier, ENGINE).finish_ms.numpy()
    due = np.array([1.15 * ends[tier[order] == k].max() for k in range(3)])[tier]
    queue = Queue(*lengths, slo_e2e_ms=due, **prefixes)
    plan = schedule(queue, MODEL, engine=ENGINE, steps=200_000, attainment_weight=8)
    assert plan.attainment > 0.99 and plan.finish_ms.max() < 1.1 * ends.max()


@pytest.mark.parametrize("model", [MODEL, LatencyModel.preset("qwen2.5-7b-2xv100")])
@pytest.mark.parametrize("kv_tokens, error", [(1e9, 1e-3), (9000, 0.05)])
def test_times_are_those_of_the_simulator_under_fcfs(model, kv_tokens, error):
    inputs, outputs = synthetic.lengths("chat", 300, np.random.default_rng(0))
    plan = in_row_order(Queue(inputs, outputs), Engine(16, 512, kv_tokens), model)
    arrivals = [
        Arrival(0.0, "default", *map(int, pair), Slo())
        for pair in zip(inputs, outputs, strict=True)
    ]
    _, ends = latencies(arrivals, model, Setup(slots=16, token_budget=512, kv_tokens=kv_tokens))
    assert plan.finish_ms.mean().item() == pytest.approx(ends.mean(), rel=error)
    assert plan.finish_ms.max().item() == pytest.approx(ends.max(), rel=error)


def test_times_with_prefixes_are_the_referees(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "checks")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "backlog", raising=False)
    scenario = {"trace": "mooncake_synthetic.jsonl", "skip": 3000, "requests": 400, "seed": 0}
    engine = {"model": (14.8, 0.0538, 0.0345, 2.78e-5, 1.03e-6), "slots": 256, "budget": 8192}
    theirs = __import__("backlog").Backlog(
        scenario | engine | {"kv_tokens": 464_000, "deadlines": "none"}
    )
    queue = Queue(theirs.input, theirs.output, hash_ids=[ids for *_, ids in theirs.rows])
    for order in (np.arange(400), theirs.by_prefix, np.argsort(theirs.work_ms)):
        ours = evaluate(queue, MODEL, order, engine=ENGINE).item()
        assert ours == pytest.approx(theirs.score(order).g, rel=0.02)


def test_an_idle_prefix_stays_cached_until_its_memory_is_needed():
    def seconds(kv_tokens):
        queue = Queue(np.full(3, 4100), 1, prefix=["a", "b", "a"], prefix_len=4000)
        return in_row_order(queue, Engine(1, 8192, kv_tokens)).finish_ms.diff().tolist()

    (cold, kept), (_, half), (_, lost) = seconds(9000), seconds(6100), seconds(4101)
    assert kept < 0.1 * cold and half == pytest.approx(0.55 * cold, rel=0.1)
    assert lost == pytest.approx(cold, rel=0.01)


def test_families_stay_together_and_instances_end_together():
    rng = np.random.default_rng(0)
    family = rng.integers(0, 60, 900)
    queue = Queue(8100 + family, rng.integers(5, 90, 900), prefix=family, prefix_len=8000)
    slow = LatencyModel(*2 * np.array((MODEL.prefill, MODEL.decode)), 2 * MODEL.attention)
    fleet = [Instance(), Instance(), Instance(slow, kv_tokens=464_000)]
    plan = schedule(queue, MODEL, engine=ENGINE, instances=fleet, steps=2000)
    orders = [plan.batches(k)[0] for k in range(3)]
    ends = [plan.finish_ms[rows].max() for rows in orders]
    assert sorted(itertools.chain(*orders)) == list(range(900))
    assert sum(len(set(family[rows])) for rows in orders) == 60 and max(ends) < 1.15 * min(ends)


def test_one_family_is_split_rather_than_leave_instances_idle():
    queue = Queue(np.full(400, 4100), 50, prefix="a", prefix_len=4000)
    plan = schedule(queue, MODEL, engine=ENGINE, instances=4, steps=0)
    assert plan.batch_sizes.min() > 40 and len(plan.batch_sizes) == 4


def test_a_warm_start_keeps_what_was_gained():
    queue, annealer = synthetic.backlog(3000, due_ms=150), Annealer(MODEL, engine=ENGINE)
    first, cold = (
        annealer.schedule(queue, steps=300_000),
        schedule(queue, MODEL, engine=ENGINE, steps=0),
    )
    assert annealer.schedule(queue, steps=0).g == pytest.approx(first.g) != cold.g


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda q: schedule(q, MODEL), "either max_batch"),
        (lambda q: schedule(q, MODEL, 4, engine=ENGINE), "either max_batch"),
        (lambda q: schedule(q, MODEL, engine="continuous"), "engine must be"),
        (lambda q: schedule(q, MODEL, engine=Engine(kv_tokens=100)), "too large"),
        (lambda q: schedule(q, MODEL, engine=ENGINE, instances=2, assign="memory"), "fixed"),
        (lambda q: evaluate(q, MODEL, [0, 0], engine=ENGINE), "repeats a row"),
        (lambda q: schedule(Queue([10**7] * 9, 1), MODEL, engine=Engine(1, 1, 1e9)), "limit"),
        (lambda q: Engine(256, 100), "max_num_batched_tokens"),
    ],
)
def test_bad_calls_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(Queue([100, 200], 5))


@pytest.mark.parametrize("instances", [None, 3, [Instance(kv_tokens=70_000)]])
def test_fixed_batches_fit_in_the_kv_cache(instances):
    queue, most = synthetic.backlog(900), 70_000 if isinstance(instances, list) else 464_000
    annealer, tokens = Annealer(MODEL, 256, instances=instances), queue.input_len + queue.output_len
    plan, *others = annealer.schedule(queue, steps=20_000), *annealer.baselines(queue).values()
    for one in (plan, *others):
        assert 0.7 * most < max(tokens[batch].sum() for batch in one.batches()) <= most
        assert sorted(one.order.tolist()) == list(range(900)) and one.g <= plan.g
