import pytest
import torch
from gpusa_kernels import cpu, reference, windows
from gpusa_kernels import problem as col
from gpusa_kernels.problem import Problem, Sweep

from gpusa.search import verify


@pytest.fixture
def two_problems():
    problem, batch = verify.sample(101, 8, 3)
    terms = torch.tensor([[101, 8, 2, 500, 3], [40, 8, 0, 0, 0]]).double()
    short = torch.zeros_like(batch)
    short[..., :40] = torch.arange(40).flip(0) // 7
    return Problem(problem.jobs.repeat(2, 1, 1), terms, 1.0), torch.cat((batch, short))


@pytest.mark.parametrize("stride, offset", [(3, 0), (25, 0), (25, 24), (200, 150)])
def test_each_window_scores_as_the_whole_plan(two_problems, stride, offset):
    problem, batch = two_problems
    cuts = stride, offset, stride + 7
    pieces, local, slot = windows.split(problem, batch, *cuts)
    for got, wanted in zip(
        reference.score(pieces, local), reference.score(problem, batch), strict=True
    ):
        got = got.view(2, 3, -1)
        torch.testing.assert_close(got, wanted[..., None].expand_as(got))
    assert torch.equal(windows.join(local, slot), batch)

    fast, fast_local, fast_slot = cpu.split(problem, batch, *cuts)
    used = pieces.terms[:, col.COUNT] > 0
    torch.testing.assert_close(fast.jobs, pieces.jobs)
    torch.testing.assert_close(fast.terms[used], pieces.terms[used])
    assert torch.equal(fast_local, local) and torch.equal(fast_slot, slot)


def test_changes_in_windows_add_up_to_the_change_in_total(two_problems):
    problem, batch = two_problems
    pieces, local, slot = windows.split(problem, batch, 30, 11, 37)
    heat = torch.full((len(local), 1), 0.01).double()
    moved = cpu.anneal(pieces, local, heat, Sweep(500, 0.0, 1.0, 1.0, 0))[0]
    joined = windows.join(moved, slot)
    parts = reference.score(pieces, moved)[1] - reference.score(pieces, local)[1]
    whole = reference.score(problem, joined)[1] - reference.score(problem, batch)[1]
    assert (whole.abs() > 1).all()
    torch.testing.assert_close(parts.view(2, 3, -1).sum(-1), whole)
    assert torch.equal(cpu.join(moved, slot), joined)
