"""The kernels for an admission order. `test_batches` runs `verify.CASES`, which has theirs too."""

import itertools

import numpy as np
import pytest
import torch
from gpusa_kernels.parameters import Sweep
from gpusa_kernels.sequence import cpu, reference
from gpusa_kernels.sequence import problem as col
from gpusa_kernels.sequence.starts import Groups, order_groups

from gpusa.search import verify


def test_the_reference_scores_by_the_definition():
    problem, plans = verify.sample_orders(37, 4, 3)
    plans[2] = torch.randperm(37, generator=torch.Generator().manual_seed(0))
    jobs, common = problem.jobs.tolist(), problem.common[0].tolist()
    for plan, score in zip(plans.tolist(), reference.score(problem, plans), strict=True):
        end = total = met = 0.0
        for before, number in zip([None, *plan], plan, strict=False):
            low, high = sorted((number if before is None else before, number))
            job, shared = jobs[number], min(common[low + 1 : high + 1], default=0)
            end += job[col.WORK] - job[col.SAVING] * max(shared - job[col.CACHED], 0)
            total += end
            met += min(max(0.5 + (job[col.DUE] - end) * job[col.STEEPNESS], 0), 1)
        assert score.tolist() == pytest.approx([met, problem.base_total + total], abs=0.01)


@pytest.mark.parametrize("heat", [0.0, 1e3, 1e9])
@pytest.mark.parametrize("count", [2, 3, 17, 64, 300])
def test_moves_follow_the_reference_cold_and_hot(backend, count, heat):
    problem, plans = verify.sample_orders(count, 4, 1, count)
    prices, sweep = torch.tensor([[1e4, heat]]).double(), Sweep(50, 1.0, 0.3, 7)
    sent = problem._make((*map(backend.send, problem[:3]), *problem[3:]))
    got = backend.kernels("sequence").move_runs(sent, *map(backend.send, (plans, prices)), sweep)
    wanted = reference.move_runs(problem, plans, prices, sweep)
    assert sorted(got[0].tolist()) == list(range(count))
    assert torch.allclose(cpu.score(problem, got.cpu().contiguous()), cpu.score(problem, wanted))


@pytest.mark.slow
def test_a_sweep_of_several_launches_is_one_chain(monkeypatch):
    kernels = pytest.importorskip("gpusa_kernels.sequence.triton")
    monkeypatch.setattr(kernels, "LAUNCH_MOVES", 7)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    problem, plans = verify.sample_orders(40, 4, 1)
    prices, sweep = torch.tensor([[1e4, 1e4]]).double(), Sweep(40, 1.0, 0.3, 7)
    sent = problem._make((*(part.to(device) for part in problem[:3]), *problem[3:]))
    got = kernels.move_runs(sent, plans.to(device), prices.to(device), sweep).cpu()
    assert got.equal(reference.move_runs(problem, plans, prices, sweep)) and not got.equal(plans)


@pytest.mark.parametrize("seed", range(20))
def test_a_start_that_values_slos_meets_all_that_can_be_met_together(seed):
    rng = np.random.default_rng(seed)
    work = np.sort(rng.uniform(1, 10, 6))
    order = rng.permutation(6)
    deadlines = (work[order].cumsum() + rng.uniform(0.01, 3, 6))[order.argsort()]
    groups = Groups(np.r_[0, work.cumsum()], np.arange(7), deadlines)
    assert order_groups(groups, 0.0).tolist() == list(range(6))

    def total(order):
        ends = work[list(order)].cumsum()
        return ends.sum() if (ends <= deadlines[list(order)]).all() else np.inf

    least = min(map(total, itertools.permutations(range(6))))
    assert total(order_groups(groups, 1e9)) == pytest.approx(least)
