import itertools

import numpy as np
import oracle
import pytest
import torch
from gpusa_kernels import cpu
from gpusa_kernels.problem import Sweep

from gpusa import Queue
from gpusa.search import costs, verify


def assert_valid(plan, max_batch):
    sizes = np.bincount(plan)
    assert sizes.min() >= 1 and sizes.max() <= max_batch


@pytest.mark.parametrize(
    "count, max_batch", [(1, 1), (5, 5), (33, 4), (150, 20), (3000, 1), (3000, 3)]
)
@pytest.mark.parametrize("deadline", [0.0, 1e-9])
def test_built_plans_are_valid(count, max_batch, deadline):
    problem, _ = verify.sample(count, max_batch, 1)
    for plan in cpu.greedily(problem, len(cpu.GREEDY), deadline)[0]:
        assert_valid(plan, 1)
    for plan in cpu.by_horizons(problem, len(cpu.HORIZONS), deadline)[0]:
        assert_valid(plan, max_batch)
    for sizes in (1, 6, 16):
        assert_valid(cpu.unevenly(problem, sizes)[0, 0], max_batch)


@pytest.mark.parametrize("seed", range(3))
def test_uneven_cuts_are_the_best_of_all_cuts_of_cost_order(model, seed):
    """Without SLOs, the path's cost is exact."""
    queue = Queue(*np.random.default_rng(seed).integers(1, 2000, (2, 10)))._columns
    problem = costs.sorted_problem(queue, costs.job_table(queue, model, 6), 6, 1.0)[0]
    plans = np.array([np.cumsum((0, *cuts)) for cuts in itertools.product((0, 1), repeat=9)])
    plans = [plan for plan in plans if np.bincount(plan).max() <= 6]
    plans = np.array([[cpu.unevenly(problem, 6)[0, 0], *plans]], np.int32)
    totals = cpu.score(problem, torch.from_numpy(plans))[1][0]
    assert totals[0] == pytest.approx(totals.min()) and totals[0] < totals.median()


@pytest.mark.parametrize("seed", range(4))
def test_starts_by_horizons_are_valid_for_any_mix_of_slos(model, seed):
    rng = np.random.default_rng(seed)
    for _ in range(50):
        count, max_batch = int(2 ** rng.uniform(0, 9)), int(2 ** rng.uniform(0, 6))
        columns = oracle.random_queue(count, rng.integers(10**6), max_batch)._columns
        problem = costs.single_problem(
            costs.job_table(columns, model, max_batch), columns, max_batch, rng.choice([0.0, 1, 8])
        )
        for plan in cpu.by_horizons(problem, len(cpu.HORIZONS), 0.0)[0]:
            assert_valid(plan, max_batch)


@pytest.mark.parametrize("count, max_batch", [(2048, 1), (4096, 4), (16_384, 32)])
def test_the_first_start_of_a_long_plan_has_closer_horizons(count, max_batch):
    problem = verify.sample(count, max_batch, 1)[0]
    met, total = cpu.score(problem, torch.from_numpy(cpu.by_horizons(problem, 2, 0.0)))
    close, usual = (met / total)[0]
    assert close > 1.02 * usual


def test_a_horizon_runs_a_long_job_early_only_if_that_saves_it(model):
    def place(slo_ms):
        slos = [None] * 20 + [slo_ms]
        columns = Queue(100, [50] * 20 + [60], slo_ttft_ms=slos)._columns
        problem = costs.single_problem(costs.job_table(columns, model, 1), columns, 1)
        plan = cpu.by_horizons(problem, 1, 0.0)[0, 0]
        return plan[-1], cpu.score(problem, torch.from_numpy(plan)[None, None])[0].item()

    assert place(15_000)[1] == 21 and place(15_000)[0] < 20
    assert place(1) == (20, 20) and place(1e6) == (20, 21)


@pytest.mark.parametrize("count, max_batch", [(1, 1), (2, 5), (5, 5), (33, 4), (96, 2), (70, 21)])
@pytest.mark.parametrize("width, grain", [(1, 1), (16, 1), (3, 2)])
@pytest.mark.parametrize("deadline", [0.0, 1e-9])
def test_beam_plans_are_valid(count, max_batch, width, grain, deadline):
    problem, _ = verify.sample(count, max_batch, 1)
    plans = cpu.beam(problem, 2, width, grain, deadline)[0]
    assert plans.shape == (2 * width, count)
    for plan in plans:
        assert_valid(plan, max_batch)


def test_the_beam_beats_the_horizons():
    problem, _ = verify.sample(64, 8, 1)
    beam, horizons = (
        torch.div(*cpu.score(problem, torch.from_numpy(plans))).max()
        for plans in (cpu.beam(problem, 2, 2, 1, 0.0), cpu.by_horizons(problem, 8, 0.0))
    )
    assert beam > 1.02 * horizons


def test_ranking_puts_repeats_last():
    problem, _ = verify.sample(40, 4, 1)
    good = np.arange(40, dtype=np.int32) // 4
    ranked, _ = cpu.rank(problem, np.array([[good[::-1], good, good]]), 3)
    assert np.array_equal(ranked[0], [good, good[::-1], good])


def test_the_greedy_start_beats_shortest_first():
    problem, _ = verify.sample(1000, 1, 1)
    met, total = cpu.score(problem, torch.from_numpy(cpu.greedily(problem, len(cpu.GREEDY), 0.0)))
    plain_met, plain_total = cpu.score(problem, torch.arange(1000).int()[None, None])
    assert (met / total).max() > 1.02 * plain_met / plain_total


def test_a_lone_chain_improves_its_start_and_never_loses_it():
    problem, _ = verify.sample(200, 8, 1)
    start = (np.arange(200, dtype=np.int32) // 8)[None, None]
    cool, melted = (
        cpu.improve(problem, start, np.array([[heat]]), Sweep(20_000, 0.0, 1.0, end, 0))
        for heat, end in ((5e-4, 0.1), (1e3, 1.0))
    )
    assert_valid(cool[0], 8)
    met, total = cpu.score(problem, torch.from_numpy(np.stack((start[0], cool, melted), 1)))
    before, cooled, kept = (met / total)[0]
    assert cooled > 1.02 * before and kept >= before


@pytest.mark.parametrize("overload", [5, 20])
@pytest.mark.parametrize("count, max_batch", [(1024, 16), (4096, 32)])
def test_the_first_horizon_start_serves_an_overloaded_queue(model, count, max_batch, overload):
    for seed in range(4):
        problem, starts = oracle.overloaded(model, count, max_batch, overload, seed)
        plans = np.concatenate((cpu.by_horizons(problem, 1, 0.0), starts[:, :1]), 1)
        met, total = cpu.score(problem, torch.from_numpy(plans))
        built, shortest_first = (met / total)[0]
        assert built > 1.25 * shortest_first
