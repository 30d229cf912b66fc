"""The search that a GPU makes. Without one, it runs here on the CPU's kernels."""

import time

import numpy as np
import pytest
import torch
from gpusa_kernels import cpu
from gpusa_kernels.problem import Problem

from gpusa import Settings
from gpusa.search import backends, generations, pairs, verify, warming
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort

COUNTS, LIMITS = (400, 90, 7, 0), (8, 3, 1, 8)


@pytest.fixture
def device(monkeypatch):
    on_gpu = torch.cuda.is_available() and backends.has_triton()
    backend = backends.choose("triton", None) if on_gpu else backends.CPU
    warming.prepare(backend)
    if not on_gpu:
        monkeypatch.setattr(generations, "fit", lambda *_: generations.Fit(6, 1e5))
    return backend


def padded():
    """Unequal problems, and for each its jobs in cost order."""
    terms = torch.tensor([[n, b, 0, 0, 0] for n, b in zip(COUNTS, LIMITS, strict=True)])
    problem = Problem(verify.sample(400, 8, 1)[0].jobs.repeat(4, 1, 1), terms.double(), 1.0)
    jobs = np.arange(400)
    plans = [jobs // b * (jobs < n) for n, b in zip(COUNTS, LIMITS, strict=True)]
    return problem, np.array(plans, np.int32)


def assert_valid(plans):
    for plan, count, limit in zip(plans, COUNTS, LIMITS, strict=True):
        sizes = np.bincount(plan[:count])
        assert ((sizes >= 1) & (sizes <= limit)).all()


def g(problem, plans):
    met, total = cpu.score(problem, torch.from_numpy(plans[:, None].copy()))
    return (met / total.clamp(min=1))[:, 0]


@pytest.mark.parametrize("seed", range(5))
def test_ruins_are_valid_plans_that_differ(seed):
    problem, plans = padded()
    ruins = cpu.ruins(problem, plans, 4, seed)
    for k in range(4):
        assert_valid(ruins[:, k])
    assert len({plan.tobytes() for plan in ruins[0]}) > 2


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("settings", [Settings(), Settings(chains=4, temperatures=2)])
def test_each_generation_goes_on_from_the_best_so_far(device, monkeypatch, warm, settings):
    problem, plans = padded()
    parents, ruins = [], cpu.ruins
    monkeypatch.setattr(cpu, "ruins", lambda p, b, *rest: parents.append(b) or ruins(p, b, *rest))
    starts, effort = plans[:, None], Effort(time.monotonic() + 0.4)
    found = generations.search(
        problem, starts, starts if warm else None, effort, device, settings, 1
    )
    assert_valid(found)
    line = torch.stack([g(problem, plan) for plan in (plans, *parents, found)])
    assert parents and (line.diff(dim=0) >= 0).all() and line[-1, 0] > 1.05 * line[0, 0]


def test_a_device_that_once_seemed_slow_is_still_tried(device, monkeypatch):
    problem, plans = padded()
    cooled, cool = [], pairs.cool
    monkeypatch.setattr(generations, "fit", lambda *_: generations.Fit(2, 1e-3))
    monkeypatch.setattr(pairs, "cool", lambda *given: cooled.append(given) or cool(*given))
    effort = Effort(time.monotonic() + 0.3)
    generations.search(problem, plans[:, None], None, effort, device, Settings(), 1)
    assert len(cooled) == 1


def test_with_no_time_the_device_is_not_waited_for(device, monkeypatch):
    problem, plans = padded()
    monkeypatch.setattr(pairs, "cool", None)
    found = generations.search(problem, plans[:, None], None, Effort(1e-9), device, Settings(), 1)
    assert_valid(found)
    assert (g(problem, found) >= g(problem, plans)).all()


def test_every_chain_has_a_whole_crew_unless_more_are_asked_for(monkeypatch):
    kernels = pytest.importorskip("gpusa_kernels.triton")
    monkeypatch.setattr(kernels.launches, "processors", lambda device: 132)
    backend = backends.Backend("triton", torch.device("cpu"))
    few, large, many = (
        generations.fit(Sizes(1, count, 32), backend, Settings(chains=chains)).chains
        for count, chains in ((400, None), (131_072, None), (4096, 500))
    )
    assert (few, large, many) == (generations.MOST_CHAINS, 1, 500)
