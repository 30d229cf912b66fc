"""The search for a short budget, given a long one so that no result hangs on the clock."""

import oracle
import pytest
from gpusa_kernels import cpu

from gpusa import baselines, schedule
from gpusa.search import brief, chains, pairs, portfolio, solve, synthetic


@pytest.fixture(autouse=True)
def no_portfolio(monkeypatch):
    """The long budget would reach it."""
    monkeypatch.setattr(portfolio, "suits", lambda *_: False)


@pytest.fixture
def paired(monkeypatch):
    """The shapes of the starts that went to pairs."""
    for module, name in (solve, "SHORT_EACH"), (pairs, "LANE_SECONDS"):
        monkeypatch.setattr(module, name, 1.0)
    shapes, kernel = [], cpu.improve_by_pairs

    def spy(problem, starts, *rest):
        shapes.append(starts.shape)
        return kernel(problem, starts, *rest)

    monkeypatch.setattr(cpu, "improve_by_pairs", spy)
    return shapes


def test_a_large_queue_gets_one_chain_of_pairs(model, paired):
    queue = synthetic.queue(512, 16)
    plan, start = (schedule(queue, model, 16, budget_ms=ms) for ms in (300, 0))
    assert len(paired) == 1 and plan.batch_sizes.max() <= 16
    assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
    assert plan.g > 1.02 * start.g


def test_each_instance_of_a_fleet_gets_its_pairs(model, paired):
    queue = synthetic.queue(700, 8)
    plan, start = (schedule(queue, model, 8, instances=3, budget_ms=ms) for ms in (300, 0))
    assert [shape[0] for shape in paired] == [3] and plan.batch_sizes.max() <= 8
    assert sorted(plan.order.tolist()) == list(range(700)) and plan.g > start.g


@pytest.mark.parametrize("count, max_batch", [(80, 2), (120, 8), (128, 1)])
@pytest.mark.parametrize("budget_ms", [0, 300])
def test_a_short_queue_keeps_its_least_moves(model, monkeypatch, count, max_batch, budget_ms):
    monkeypatch.setattr(solve, "SHORT_EACH", 1.0)
    asked, chain = [], chains.one_chain
    monkeypatch.setattr(chains, "one_chain", lambda *given: asked.append(given[3]) or chain(*given))
    schedule(synthetic.queue(count, max_batch), model, max_batch, budget_ms=budget_ms)
    assert asked == [brief.LEAST_MOVES]


def test_a_few_large_batches_go_without_pairs(model, paired):
    queue = synthetic.queue(300, 64)
    assert schedule(queue, model, 64, budget_ms=300).g > 1.05 * baselines.sjf(queue, model, 64).g
    assert not paired
