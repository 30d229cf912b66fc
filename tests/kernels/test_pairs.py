"""Every backend deals the reference's pairs on the same random numbers."""

import multiprocessing
import time

import pytest
import torch
from gpusa_kernels import cpu, reference
from gpusa_kernels import problem as col
from gpusa_kernels.cpu.seats import from_seats, to_seats
from gpusa_kernels.problem import Problem, Sweep

from gpusa.search import backends, verify


def run(backend, problem, seats, heat, sweep):
    exact = {"dtype": torch.float64} if backend.name == "triton" else {}
    sent = backend.send(problem), seats.to(backend.device), heat.to(backend.device)
    last, scores, rounds = backend.kernels.repartition(*sent, sweep, **exact)
    return last.cpu(), scores.cpu(), rounds


def assert_same_deals(backend, problem, seats, heat, sweep):
    last, scores, rounds = run(backend, problem, seats, heat, sweep)
    assert rounds == sweep.steps and not torch.equal(last, seats)
    assert torch.equal(last, reference.repartition(problem, seats, heat, sweep)[0])
    batch = torch.from_numpy(from_seats(last.numpy(), problem.jobs.shape[1]))
    torch.testing.assert_close(scores, torch.stack(reference.score(problem, batch), -1))


@pytest.mark.parametrize(
    "count, max_batch", [(3, 2), (150, 1), (300, 5), (200, 16), (511, 32), (300, 128)]
)
def test_round_for_round(backend, count, max_batch):
    chains, rounds = (1, 2) if backend.name == "triton" and backends.interpreting() else (3, 40)
    problem, seats = verify.sample_seats(count, max_batch, chains, seed=count)
    heat = torch.linspace(1, 0.25, chains).double()[None]
    assert_same_deals(backend, problem, seats, heat, Sweep(rounds, 0.0, 1.0, 0.0, 7))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("count, max_batch", [(2000, 4), (4096, 32), (3000, 100)])
def test_a_crew_deals_as_one_program_does_whatever_its_size(monkeypatch, count, max_batch):
    """The last has more programs than a device runs at once."""
    backend = backends.choose("triton", None)
    problem, seats = verify.sample_seats(count, max_batch, 48)
    sent = backend.send(problem), seats.cuda(), torch.ones(1, 48).double().cuda()
    plans = []
    for crew in (1, 3, 40, 700):
        monkeypatch.setattr(backend.kernels.sizing, "share", lambda *_, crew=crew: (crew, 20))
        plans.append(backend.kernels.repartition(*sent, Sweep(120, 0.0, 1.0, 0.0, 5))[:2])
    for last, scores in plans[1:]:
        assert torch.equal(last, plans[0][0]) and torch.equal(scores, plans[0][1])


@pytest.mark.slow
@pytest.mark.skipif(not backends.interpreting(), reason="a device runs them side by side itself")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_programs_that_run_side_by_side_share_the_tickets(monkeypatch):
    """The interpreter runs programs in turn, so each gets a process here. They outnumber the
    parts of a phase, so some would run ahead if they did not wait."""
    backend = backends.choose("triton", None)
    kernel, drawn = backend.kernels.pairs.repartition_kernel, []

    def launch(*arguments, **options):
        _, _, boards = (tensor.share_memory_() for tensor in arguments[3:6])
        fork = multiprocessing.get_context("fork")
        crew = [fork.Process(target=kernel[(1,)], args=arguments, kwargs=options) for _ in range(5)]
        for program in crew:
            program.start()
        until = time.monotonic() + 120
        while any(program.is_alive() for program in crew) and time.monotonic() < until:
            finished, tickets = divmod(int(boards[0, 0]), 2**32)
            drawn.append(tickets - finished)
            time.sleep(0.01)
        for program in crew:
            program.kill()
        assert [program.exitcode for program in crew] == [0] * 5 and not boards.any()

    monkeypatch.setattr(backend.kernels.pairs, "repartition_kernel", {(5,): launch})
    monkeypatch.setattr(backend.kernels.sizing, "share", lambda *_: (5, 1))
    problem, seats = verify.sample_seats(40, 6, 1)
    assert_same_deals(backend, problem, seats, torch.ones(1, 1).double(), Sweep(3, 0.0, 1.0, 0, 2))
    assert max(drawn) == 5  # at some time each held a ticket


@pytest.mark.parametrize("weight", [0.0, 0.5, 8.0])
def test_padded_problems_with_outside_terms(backend, weight):
    first, batch = verify.sample(24, 4, 1)
    terms = torch.tensor([[24, 4, 5, 4e4, 7.5], [5, 2, 0, 0, 2], [1, 1, 0, 0, 0], [0, 1, 3, 9, 0]])
    problem = Problem(first.jobs.repeat(4, 1, 1), terms.double(), weight)
    batch = torch.cat((batch, torch.zeros(3, 1, 24, dtype=torch.int32)))
    batch[1, :, :5] = torch.tensor([2, 2, 0, 1, 3])
    seats = torch.from_numpy(to_seats(batch.numpy(), problem.terms.numpy(), 5))
    assert_same_deals(
        backend, problem, seats, torch.ones(4, 1).double(), Sweep(2, 0.0, 1.0, 0.5, 3)
    )


def test_times_too_fine_for_float32_leave_valid_plans(backend):
    problem, seats = verify.sample_seats(60, 3, 1)
    problem.jobs[0, ::3, col.COST] *= 1e9
    sent = (
        backend.send(problem),
        seats.to(backend.device),
        backend.send(problem).jobs.new_ones(1, 1),
    )
    last = backend.kernels.repartition(*sent, Sweep(2, 0.0, 1.0, 1.0, 1))[0].cpu()
    assert last[last < 60].sort().values.tolist() == list(range(60)) and (last[..., -1] == 60).all()


def test_a_deadline_ends_the_sweep(backend):
    problem, seats = verify.sample_seats(30, 4, 1)
    heat = torch.ones(1, 1).double()
    run(backend, problem, seats, heat, Sweep(1, 0.0, 1.0, 1.0, 1))
    assert run(backend, problem, seats, heat, Sweep(0, time.monotonic() + 0.3, 1.0, 0.0, 1))[2] > 0
    last, scores, rounds = run(backend, problem, seats, heat, Sweep(0, 1e-9, 1.0, 0.0, 1))
    assert rounds == 0 and torch.equal(last, seats) and scores[0, 0, 1] > 0


def test_it_improves_on_cost_order():
    problem, batch = verify.sample(1000, 16, 1)[0], (torch.arange(1000) // 16).int()[None, None]
    seats = torch.from_numpy(to_seats(batch.numpy(), problem.terms.numpy(), 17))
    sweep = Sweep(600, 0.0, 1.0, 0.0, 1)
    scores = cpu.repartition(problem, seats, torch.ones(1, 1).double(), sweep)[1]
    met, total = reference.score(problem, batch)
    assert scores[0, 0, 0] / scores[0, 0, 1] > 1.1 * met / total
