import numpy as np
import pytest
import torch
from gpusa_kernels import cpu
from gpusa_kernels.cpu.sequencing import EXACT, SOFT, resequence

from gpusa import Queue
from gpusa.search import costs, synthetic


def problem_of(queue, model, max_batch):
    jobs = costs.job_table(queue._columns, model, max_batch)
    return costs.single_problem(jobs, queue._columns, max_batch)


def g(problem, plan):
    met, total = cpu.score(problem, torch.from_numpy(plan))
    return float(met / total)


@pytest.mark.parametrize("count, max_batch", [(1, 1), (9, 1), (61, 4), (400, 16)])
@pytest.mark.parametrize("seed", range(5))
def test_batches_keep_their_jobs_and_each_change_raises_g(model, count, max_batch, seed):
    problem = problem_of(synthetic.queue(count, max_batch, seed), model, max_batch)
    first = np.random.default_rng(seed).permutation(count).astype(np.int32) // max_batch
    plan = first[None, None].copy()
    for turn in range(4):
        before = plan.copy()
        cpu.carry_batches(problem, plan)
        assert g(problem, plan) > g(problem, before) or (
            (turn or count == 1) and (plan == before).all()
        )
    assert len(set(zip(first, plan[0, 0], strict=True))) == first.max() + 1
    assert set(plan[0, 0]) == set(first)


@pytest.mark.parametrize("slo_ms, place", [(400, 0), (1, 3), (np.inf, 3)])
def test_a_longer_batch_goes_first_only_if_that_meets_its_slos(model, slo_ms, place):
    queue = Queue(100, [20] * 6 + [25] * 2, slo_ttft_ms=[np.inf] * 6 + [slo_ms] * 2)
    plan = np.array([[[0, 0, 1, 1, 3, 3, 2, 2]]], np.int32)
    cpu.carry_batches(problem_of(queue, model, 2), plan)
    assert plan[0, 0, 6:].tolist() == [place] * 2


@pytest.mark.parametrize("how, passes", [(EXACT, False), (SOFT, True)])
def test_only_a_soft_count_lets_a_short_batch_pass_jobs_that_are_just_on_time(model, how, passes):
    lengths = np.repeat([1000, 900, 5], 2)
    first_ms = model.prefill_ms(2, 100) + model.decode_ms(2, 100, 1000)
    just = first_ms + model.prefill_ms(2, 100) + 1
    queue = Queue(100, lengths, slo_ttft_ms=np.repeat([200, just, np.inf], 2))
    problem, plan = problem_of(queue, model, 2), np.repeat(np.arange(3, dtype=np.int32), 2)
    resequence(problem.jobs.numpy()[0], problem.terms.numpy()[0], 1.0, plan, how)
    assert (plan[-1] < plan[2]) == passes
