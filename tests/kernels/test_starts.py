import itertools

import numpy as np
import oracle
import pytest
import torch
from gpusa_kernels import cpu
from gpusa_kernels.cpu.warm import adapt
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


def adapted(model, previous, max_batch, output_len=None, dealt=False, sizes=None, fill=1.0, **slos):
    """By default, each job costs a little more than the one before, and none has left."""
    columns = Queue(100, output_len or list(range(50, 50 + len(previous))), **slos)._columns
    jobs = costs.job_table(columns, model, max_batch)
    sizes = np.bincount(np.array(previous) + 1)[1:] if sizes is None else np.array(sizes)
    return adapt(jobs, np.array(previous), sizes, max_batch, 1.0, fill)[-1 if dealt else 0].tolist()


def test_arrivals_leave_room_in_their_batches_only_where_a_tpot_needs_small_ones(model):
    previous, tight = [0] * 4 + [-1] * 12, model.decode_ms(3.5, 100, 60) / 60
    for tpots, sizes in ((None, [4] * 4), ([None] * 15 + [tight], [4, 3, 3, 3, 3])):
        plan = adapted(model, previous, 4, fill=0.75, slo_tpot_ms=tpots)
        assert np.bincount(plan).tolist() == sizes


@pytest.mark.parametrize("ttft_ms, sizes", [(None, [1, 3, 4, 4, 4]), (1, [4] * 4)])
def test_dealing_keeps_a_small_batch_only_for_a_job_that_is_on_time(model, ttft_ms, sizes):
    tight = model.decode_ms(3.5, 100, 60) / 60
    slos = {"slo_tpot_ms": [None] * 15 + [tight], "slo_ttft_ms": [None] * 15 + [ttft_ms]}
    plan = adapted(model, [0] * 4 + [-1] * 12, 4, dealt=True, fill=0.75, **slos)
    assert sorted(np.bincount(plan)) == sizes and plan.count(plan[15]) == (4 if ttft_ms else 3)


def test_arrivals_fill_seats_before_opening_batches(model):
    assert adapted(model, [-1, 5, -1, 2, 2, -1, -1], 2) == [1, 1, 2, 0, 0, 3, 3]


def test_an_arrival_leaves_a_small_batch_its_tpots(model):
    tight = model.decode_ms(2.5, 100, 60) / 60
    assert adapted(model, [-1, 0, 0], 4) == [0, 0, 0]
    assert adapted(model, [-1, 0, 0], 4, slo_tpot_ms=[None, tight, None]) == [1, 0, 0]


def test_a_tpot_that_was_missed_takes_no_seats_away_when_others_leave(model):
    tpots = [None, model.decode_ms(2.5, 100, 60) / 60, None]
    assert adapted(model, [-1, 0, 0], 4, sizes=[4], slo_tpot_ms=tpots) == [0, 0, 0]


def test_dealing_passes_a_gap_along_to_the_job_too_many(model):
    previous, lengths = [0, 1, 1, 2, 2, -1], [10, 20, 40, 80, 160, 320]
    assert adapted(model, previous, 2, lengths, sizes=[2, 2, 2]) == [0, 1, 1, 2, 2, 3]
    assert adapted(model, previous, 2, lengths, True, [2, 2, 2]) == [0, 0, 1, 1, 2, 2]


def test_dealing_gives_an_urgent_arrival_the_seat_of_a_job_that_can_wait(model):
    previous, ttfts = [0, 0, -1, 1, 1, 2], [None, None, 200, None, None, None]
    assert adapted(model, previous, 2, sizes=[2, 2, 2], slo_ttft_ms=ttfts)[2] == 2
    assert adapted(model, previous, 2, None, True, [2, 2, 2], slo_ttft_ms=ttfts)[2] == 0


def test_a_long_arrival_goes_behind_short_batches_that_follow_an_urgent_long_one(model):
    lengths = [10, 10, 900, 1000, 1000]
    assert adapted(model, [1, 1, -1, 0, 0], 2, lengths) == [1, 1, 2, 0, 0]


def test_an_urgent_arrival_takes_an_early_seat(model):
    lengths, previous = [10, 20, 20, 20, 20, 20, 30], [-1, 1, 1, 2, 2, 3, 0]
    assert adapted(model, previous, 2, lengths)[0] == 3
    assert adapted(model, previous, 2, lengths, slo_ttft_ms=[200] + [None] * 6)[0] == 0


def test_adapted_plans_are_valid_and_keep_the_old_order(model):
    rng = np.random.default_rng(0)
    for _ in range(300):
        count, max_batch = rng.integers(1, 30), rng.integers(1, 5)
        previous = rng.permutation(2 * count)[:count] // max_batch
        previous[1:][rng.random(count - 1) < 0.4] = -1
        plan, old = np.array(adapted(model, previous, int(max_batch))), previous >= 0
        assert_valid(plan, max_batch)
        tpots = model.decode_ms(rng.integers(1, 6, count), 100, 60) / 60
        slos = {"slo_tpot_ms": tpots, "slo_ttft_ms": rng.uniform(1, 9000, count)}
        assert_valid(adapted(model, previous, int(max_batch), dealt=True, **slos), max_batch)
        assert np.array_equal(
            *(np.unique(p[old], return_inverse=True)[1] for p in (plan, previous))
        )
