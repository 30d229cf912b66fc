import time

import numpy as np
import oracle
import pytest
from gpusa_kernels import cpu

from gpusa import Annealer, Queue, baselines, schedule
from gpusa.search import backends, portfolio, rebuilding, synthetic
from gpusa.search.effort import Effort
from gpusa.settings import Settings


def numbered(queue):
    return Queue(**queue._columns._asdict(), ids=np.arange(len(queue)))


@pytest.fixture
def always(monkeypatch):
    """So that no result hangs on the clock."""
    monkeypatch.setattr(portfolio, "suits", lambda *_: True)


@pytest.mark.parametrize("count, max_batch", [(2, 2), (9, 4), (64, 8), (100, 100), (300, 32)])
@pytest.mark.parametrize("budget_ms", [0, 1, 20])
def test_plans_are_true_and_no_worse_than_their_starts(model, always, count, max_batch, budget_ms):
    queue, annealer = oracle.random_queue(count, count, max_batch), Annealer(model, max_batch)
    gs = [baselines.sjf(queue, model, max_batch).g]
    for _ in range(4):
        plan = annealer.schedule(numbered(queue), budget_ms=budget_ms)
        assert sorted(plan.order.tolist()) == list(range(count))
        assert plan.batch_sizes.max() <= max_batch
        assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
        gs.append(plan.g)
    assert (np.diff(gs) >= -1e-12 * gs[-1]).all()


@pytest.mark.parametrize("count, max_batch", [(64, 8), (256, 32)])
def test_every_core_takes_its_own_plan_to_the_end(model, always, monkeypatch, count, max_batch):
    monkeypatch.setattr(portfolio, "CORES", 4)
    monkeypatch.setattr(portfolio, "spread", lambda run, n: [run(core, n) for core in range(n)])
    seeds, rebuild = [], rebuilding.in_one_call
    monkeypatch.setattr(rebuilding, "in_one_call", lambda *a: seeds.append(a[3]) or rebuild(*a))
    queue = synthetic.queue(count, max_batch)
    plan = schedule(queue, model, max_batch, budget_ms=300)
    assert len(set(seeds)) == 4 and plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))


@pytest.mark.skipif(portfolio.CORES < 2, reason="needs two cores")
def test_one_core_goes_on_from_the_last_plan_and_one_starts_afresh(model, always, monkeypatch):
    monkeypatch.setattr(portfolio, "CORES", 2)
    queue, annealer = numbered(synthetic.queue(64, 8)), Annealer(model, 8)
    annealer.schedule(queue, budget_ms=300)
    mended, given, mend, chain = [], [], cpu.mend, portfolio.chains.one_chain
    monkeypatch.setattr(cpu, "mend", lambda *a: mended.append(mend(*a)) or mended[-1])
    monkeypatch.setattr(portfolio.chains, "one_chain", lambda *a: given.append(a[1]) or chain(*a))
    annealer.schedule(queue, budget_ms=300)
    starts = [plans[0] for plans in given if plans.shape[1] > 1]  # not those of the closing moves
    assert sorted(np.array_equal(plans[: len(mended[0])], mended[0]) for plans in starts) == [0, 1]


@pytest.mark.parametrize(
    "count, max_batch, overload, ms, cold, warm",
    [
        (64, 8, 1, 0.3, False, False),
        (64, 8, 1, 0.5, False, True),
        (64, 8, 1, 40, True, True),
        (64, 8, 1, 60, False, False),
        (900, 128, 1, 1000, True, True),
        (640, 64, 1, 2, False, False),
        (640, 64, 1, 5, True, False),
        (640, 64, 1, 30, True, True),
        (1024, 16, 1, 100, False, False),
        (1024, 16, 20, 100, True, True),
        (1024, 4, 100, 100, False, False),
        (64, 1, 1, 5, False, False),
        (600, 200, 1, 5, True, False),
    ],
)
def test_it_runs_only_where_it_pays(model, monkeypatch, count, max_batch, overload, ms, cold, warm):
    problem, starts = oracle.overloaded(model, count, max_batch, overload)
    monkeypatch.setattr(portfolio, "CORES", 2)
    monkeypatch.setattr(time, "monotonic", lambda: 1.0)
    rest = Effort(1 + ms / 1000), backends.CPU, Settings()
    assert [portfolio.suits(problem, starts, k, *rest) for k in (False, True)] == [cold, warm]


@pytest.mark.parametrize(
    "options",
    [{"steps": 100_000}, {"chains": 4, "budget_ms": 20}, {"instances": 2, "budget_ms": 20}],
)
def test_steps_chains_and_fleets_keep_their_searches(model, monkeypatch, options):
    monkeypatch.setattr(portfolio, "search", lambda *_: pytest.fail("it serves none of these"))
    assert schedule(synthetic.queue(64, 8), model, 8, **options).g > 0
