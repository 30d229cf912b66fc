"""However many threads share a chain's rounds, and whenever they come, the plan is the same."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from gpusa_kernels import cpu
from gpusa_kernels.cpu.pairs import repartition_rows, workspace
from gpusa_kernels.problem import Sweep

from gpusa.search import verify

SWEEP = Sweep(150, 0.0, 1.0, 0.0, 7)


def deal(chains, lanes, order, threads, count=700, max_batch=6):
    """The seats after `threads` threads have run these of the lanes, in this order."""
    problem, seats = verify.sample_seats(count, max_batch, chains)
    seats, scores, heat = seats.numpy(), np.empty((1, chains, 2)), np.ones((1, chains))
    shared = workspace(min(chains, lanes), seats.shape[2])
    state = seats, scores, heat
    given = problem.jobs.numpy(), problem.terms.numpy(), 1.0, True, *state, (*SWEEP,), shared
    with ThreadPoolExecutor(threads) as pool:
        rounds = sum(pool.map(lambda lane: repartition_rows(lane, lanes, *given), order))
    assert rounds == chains * SWEEP.steps
    return seats


@pytest.mark.parametrize("chains, lanes", [(1, 2), (1, 16), (2, 3), (3, 8)])
@pytest.mark.parametrize("count", [9, 700])
def test_a_crew_deals_as_one_thread_does(chains, lanes, count):
    alone = deal(chains, 1, [0], 1, count)
    assert np.array_equal(deal(chains, lanes, reversed(range(lanes)), lanes, count), alone)


@pytest.mark.parametrize("order", [[0], [0, 1], [1, 0]], ids=["absent", "late", "too early"])
def test_nobody_waits_for_a_thread_that_is_not_there(order):
    assert np.array_equal(deal(1, 2, order, threads=1), deal(1, 1, [0], 1))


def test_spare_cores_join_a_large_plan(monkeypatch):
    lanes, spread = [], cpu.spread
    monkeypatch.setattr(cpu, "spread", lambda f, n, *rest: lanes.append(n) or spread(f, n, *rest))
    for count in (500, 4096):
        problem, seats = verify.sample_seats(count, 16, 1)
        cpu.repartition(problem, seats, torch.ones(1, 1).double(), SWEEP)
    assert lanes == [1, 4]
