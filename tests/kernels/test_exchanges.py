"""Cyclic exchanges in groups: what the reference does, and that Triton does the same."""

import time

import pytest
import torch
from gpusa_kernels import cpu, reference, seating
from gpusa_kernels import problem as col
from gpusa_kernels.cpu.seats import from_seats, to_seats
from gpusa_kernels.problem import Problem, Sweep

from gpusa.search import backends, verify

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
MIXED = Sweep(3, 0.0, 1.0, 0.0, 1)  # the first chain's last round carries batches
on_each = pytest.mark.parametrize(
    "backend",
    ["torch", pytest.param("triton", marks=pytest.mark.slow), "torch on cuda"],
    indirect=True,
)


@pytest.fixture(autouse=True)
def one_thread():
    """The reference's many small operations crawl when torch's threads compete for cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def run(backend, problem, seats, sweep, dtype=torch.float64):
    exact = {"dtype": dtype} if backend.name == "triton" else {}
    sent = backend.send(problem), seats.to(backend.device)
    last, scores, rounds = backend.kernels.exchange(*sent, sweep, **exact)
    return last.cpu(), scores.cpu(), rounds


def assert_valid(problem, seats):
    for (count, max_batch), plans in zip(problem.terms[:, :2].long(), seats, strict=True):
        for plan in plans:
            seated = plan < problem.jobs.shape[1]
            assert plan[seated].sort().values.tolist() == list(range(count))
            assert (plan.diff() >= 0).all() and seated.sum(-1).max() <= max_batch


def assert_same_exchanges(backend, problem, seats, sweep):
    last, scores, rounds = run(backend, problem, seats, sweep)
    assert_valid(problem, last)
    assert rounds == sweep.steps and not torch.equal(last, seats)
    assert torch.equal(last, reference.exchange(problem, seats, sweep)[0])
    batch = torch.from_numpy(from_seats(last.numpy(), problem.jobs.shape[1]))
    torch.testing.assert_close(scores, torch.stack(reference.score(problem, batch), -1))


def by_hand(costs, due, batches):
    jobs = torch.zeros(1, len(costs), col.JOB_COLUMNS).double()
    jobs[0, :, col.COST], jobs[0, :, col.END_BY] = torch.tensor(costs), torch.tensor(due)
    jobs[0, :, col.FIRST_BY] = jobs[0, :, col.MAX_SIZE] = col.FOREVER
    terms = torch.tensor([[len(costs), len(batches[0]) - 1, 0, 0, 0]]).double()
    return Problem(jobs, terms, 1.0), torch.tensor(batches).int()[None, None]


@pytest.mark.parametrize("count, max_batch", [(3, 2), (40, 1), (100, 5), (511, 32), (700, 128)])
@on_each
def test_round_for_round(backend, count, max_batch):
    emulated = backend.name == "triton" and backends.interpreting()
    problem, seats = verify.sample_seats(count, max_batch, 1 if emulated else 3, seed=count)
    assert_same_exchanges(backend, problem, seats, MIXED if emulated else MIXED._replace(steps=30))


@on_each
def test_a_job_reaches_a_full_batch_by_a_chain_that_no_swap_begins(backend):
    """Job 2 is on time only in the first batch, and job 0 only in the first two."""
    due, batches = [10, 99, 0, 0, 10, 99], [[0, 3, 6], [1, 4, 6], [2, 5, 6]]
    problem, seats = by_hand([9, 9, 9, 10, 10, 10], due, batches)
    last, scores, _ = run(backend, problem, seats, MIXED._replace(steps=4))
    assert last[0, 0].tolist() == [[2, 3, 6], [0, 4, 6], [1, 5, 6]] and scores[0, 0, 0] == 6


@on_each
def test_a_job_takes_a_free_seat_in_an_earlier_batch(backend):
    problem, seats = by_hand([9, 9, 9], [0, 0, 0], [[0, 3, 3], [1, 2, 3]])
    last, scores, _ = run(backend, problem, seats, MIXED._replace(steps=4))
    assert (last[0, 0] < 3).sum(-1).tolist() == [2, 1] and scores[0, 0].tolist() == [2, 36]


@on_each
def test_batches_are_carried_but_never_past_a_deadline_that_is_worth_more(backend):
    problem, seats = by_hand([1, 2, 3, 4], [99, 99, 99, 0], [[3, 4], [2, 4], [1, 4], [0, 4]])
    last = run(backend, problem._replace(weight=2.0), seats, MIXED._replace(steps=6))[0]
    assert last[0, 0, :, 0].tolist() == [3, 0, 1, 2]


@pytest.mark.parametrize("weight", [0.0, 8.0])
@on_each
def test_padded_problems_with_outside_terms(backend, weight):
    first, batch = verify.sample(24, 4, 1)
    terms = torch.tensor([[24, 4, 5, 4e4, 7.5], [5, 2, 0, 0, 2], [0, 1, 0, 0, 0]])
    problem = Problem(first.jobs.repeat(3, 1, 1), terms.double(), weight)
    batch = torch.cat((batch, torch.zeros(2, 1, 24, dtype=torch.int32)))
    batch[1, :, :5] = torch.tensor([2, 2, 0, 1, 3])
    seats = torch.from_numpy(to_seats(batch.numpy(), problem.terms.numpy(), 5))
    assert_same_exchanges(backend, problem, seats, MIXED)


@on_each
def test_times_too_fine_for_float32_leave_valid_plans(backend):
    problem, seats = verify.sample_seats(30, 3, 1)
    problem.jobs[0, ::3, col.COST] *= 1e9
    assert_valid(problem, run(backend, problem, seats, MIXED, torch.float32)[0])


@on_each
def test_a_deadline_ends_the_sweep(backend):
    problem, seats = verify.sample_seats(30, 4, 1)
    assert run(backend, problem, seats, Sweep(0, time.monotonic() + 0.5, 1.0, 0.0, 1))[2] > 0
    last, scores, rounds = run(backend, problem, seats, Sweep(0, 1e-9, 1.0, 0.0, 1))
    assert rounds == 0 and torch.equal(last, seats)
    torch.testing.assert_close(scores, seating.scores(problem, seats))


def test_after_pairs_they_gain_about_what_the_cpus_exchanges_do():
    gains = []
    for seed in range(4):
        problem = verify.sample(1000, 16, 1, seed)[0]
        start = to_seats(cpu.by_horizons(problem, 1, 0.0), problem.terms.numpy(), 17)
        heat, cooling = torch.ones(1, 1).double(), Sweep(400, 0.0, 1.0, 0.0, seed)
        seats, before, _ = cpu.repartition(problem, torch.from_numpy(start), heat, cooling)
        cpu.polish(problem, plan := from_seats(seats.numpy(), 1000), cpu.MOST_PASSES, 0.0)
        own = reference.exchange(problem, seats, cooling._replace(steps=100))[1].unbind(-1)
        ends = own, cpu.score(problem, torch.from_numpy(plan))
        gains.append([met / total / (before[..., 0] / before[..., 1]) - 1 for met, total in ends])
    own, cpus = torch.tensor(gains).mean(0)
    assert own > 0.75 * cpus > 0.005


def test_the_selftest_notices_exchanges_that_stray():
    class Idle(backends.Backend):
        kernels = type("Kernels", (), {"exchange": lambda problem, seats, sweep: (seats,)})

    assert "after exchanges" in verify.exchange_disagreement(
        Idle("torch", torch.device("cpu")), 1, 1
    )
    assert verify.exchange_disagreement(backends.choose("torch", None), 1, 1) is None
