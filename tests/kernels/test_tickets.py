"""However many Triton programs share a chain's rounds, the plan is the same."""

import multiprocessing
import time

import pytest
import torch
from gpusa_kernels import reference
from gpusa_kernels.problem import Sweep

from gpusa.search import backends, verify

kernels = pytest.importorskip("gpusa_kernels.triton")
MODULES = {"repartition": kernels.pairs, "exchange": kernels.exchanges}


def arguments_of(name, problem, seats, rounds):
    heat = [problem.jobs.new_ones(seats.shape[:2])] if name == "repartition" else []
    return problem, seats, *heat, Sweep(rounds, 0.0, 1.0, 0.0, 1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("count, max_batch", [(2000, 4), (4096, 32), (3000, 100)])
def test_a_crew_works_as_one_program_does_whatever_its_size(monkeypatch, name, count, max_batch):
    """The last has more programs than a device runs at once."""
    problem, seats = verify.sample_seats(count, max_batch, 48)
    given = arguments_of(name, backends.choose("triton", None).send(problem), seats.cuda(), 120)
    plans = []
    for crew in (1, 3, 40, 700):
        monkeypatch.setattr(kernels.sizing, "share", lambda *_, crew=crew: (crew, 20))
        plans.append(getattr(kernels, name)(*given)[:2])
    for last, scores in plans[1:]:
        assert torch.equal(last, plans[0][0]) and torch.equal(scores, plans[0][1])


@pytest.mark.slow
@pytest.mark.skipif(not backends.interpreting(), reason="a device runs them side by side itself")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("name, max_batch", [("repartition", 6), ("exchange", 3)])
def test_programs_that_run_side_by_side_share_the_tickets(monkeypatch, name, max_batch):
    """The interpreter runs programs in turn, so each gets a process here. They outnumber the
    parts of a phase, so some would run ahead if they did not wait."""
    kernel, drawn = getattr(MODULES[name], f"{name}_kernel"), []

    def launch(*arguments, **options):
        *_, boards = [t.share_memory_() for t in list(filter(torch.is_tensor, arguments))[-3:]]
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

    monkeypatch.setattr(MODULES[name], f"{name}_kernel", {(5,): launch})
    monkeypatch.setattr(kernels.sizing, "share", lambda *_: (5, 1))
    given = arguments_of(name, *verify.sample_seats(40, max_batch, 1), 3)
    last, scores, _ = getattr(kernels, name)(*given, dtype=torch.float64)
    wanted = getattr(reference, name)(*given)
    assert torch.equal(last, wanted[0]) and not torch.equal(last, given[1])
    torch.testing.assert_close(scores, wanted[1])
    assert max(drawn) == 5  # at some time each held a ticket
