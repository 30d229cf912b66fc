"""The search for a short budget, given a long one so that no result hangs on the clock."""

import oracle
import pytest
from gpusa_kernels import cpu

from gpusa import Annealer, Queue, baselines, schedule
from gpusa.search import brief, chains, pairs, solve, synthetic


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


@pytest.mark.parametrize("few_rounds", [0, 1e9])
def test_pairs_improve_on_the_starts_with_moves_after_them_or_not(
    model, paired, monkeypatch, few_rounds
):
    monkeypatch.setattr(brief, "FEW_ROUNDS", few_rounds)
    queue = synthetic.queue(288, 32)
    plan, start = (schedule(queue, model, 32, budget_ms=ms) for ms in (300, 0))
    assert len(paired) == 1 and plan.batch_sizes.max() <= 32
    assert plan.g == pytest.approx(oracle.g(queue, model, plan.batches()))
    assert plan.g > 1.02 * start.g


def test_a_hurried_warm_search_builds_fresh_starts_only_now_and_then(model, paired, monkeypatch):
    monkeypatch.setattr(brief, "FEW_ROUNDS", 1e9)
    annealer = Annealer(model, 32)
    queue = Queue(**synthetic.queue(288, 32)._columns._asdict(), ids=range(288))
    for _ in range(1 + brief.FRESH_EVERY):
        annealer.schedule(queue, budget_ms=200)
    *usual, fresh = (shape[1] for shape in paired[1:])
    assert usual == [fresh - brief.MOST_HORIZONS - 1] * (brief.FRESH_EVERY - 1)  # 1: uneven cuts


def test_each_instance_of_a_fleet_gets_its_pairs(model, paired):
    queue = synthetic.queue(700, 8)
    plan, start = (schedule(queue, model, 8, instances=3, budget_ms=ms) for ms in (300, 0))
    assert [shape[0] for shape in paired] == [3] and plan.batch_sizes.max() <= 8
    assert sorted(plan.order.tolist()) == list(range(700)) and plan.g > start.g


def test_a_short_queue_keeps_its_least_moves_after_a_full_search_by_pairs(model, monkeypatch):
    monkeypatch.setattr(solve, "SHORT_EACH", 1.0)
    asked, chain = [], chains.one_chain
    monkeypatch.setattr(chains, "one_chain", lambda *given: asked.append(given[3]) or chain(*given))
    schedule(synthetic.queue(128, 8), model, 8, budget_ms=300)
    assert asked == [brief.LEAST_MOVES]


def test_a_few_large_batches_go_without_pairs(model, paired):
    queue = synthetic.queue(300, 64)
    assert schedule(queue, model, 64, budget_ms=300).g > 1.05 * baselines.sjf(queue, model, 64).g
    assert not paired
