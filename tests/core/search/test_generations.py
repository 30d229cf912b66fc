"""The search that a GPU makes. Without one, it runs here on the CPU's pairs and the reference's
exchanges."""

import time

import numpy as np
import pytest
import torch
from gpusa_kernels import cpu, reference, seating
from gpusa_kernels.problem import Problem

from gpusa import Settings
from gpusa.search import backends, generations, pairs, verify, warming
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort
from gpusa.search.generations import Generation

COUNTS, LIMITS = (400, 90, 7, 0), (8, 3, 1, 8)


@pytest.fixture
def device(monkeypatch):
    on_gpu = torch.cuda.is_available() and backends.has_triton()
    backend = backends.choose("triton", None) if on_gpu else backends.CPU
    warming.prepare(backend)
    if not on_gpu:
        monkeypatch.setattr(generations, "fit", lambda *_: generations.Fit(4, 1e5))
        monkeypatch.setattr(cpu, "exchange", reference.exchange, raising=False)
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


def counted(count, rounds=20, exchanges=4):
    return [Generation(Effort(0.0, rounds), Effort(0.0, exchanges))] * count


def test_refitted_plans_are_valid():
    problem, plans = padded()
    refitted = cpu.refitted(problem, plans)[:, 0]
    assert_valid(refitted)
    assert g(problem, refitted)[0] > g(problem, plans)[0]


@pytest.mark.parametrize("rungs", [1, 2])
def test_each_generation_goes_on_from_the_best_so_far(device, monkeypatch, rungs):
    (problem, plans), ends, parents = padded(), [], []
    exchange, repartition = device.kernels.exchange, device.kernels.repartition

    def recorded(*given):
        ends.append(exchange(*given))
        return ends[-1]

    def watched(sent, seats, heat, sweep, *_):
        parents.append(seating.scores(problem, seats.cpu()))
        melts = len(ends) == 2  # so that one generation has nothing to offer
        return repartition(sent, seats, heat + 30 * melts, sweep._replace(end=float(melts)))

    monkeypatch.setattr(device.kernels, "exchange", recorded)
    monkeypatch.setattr(device.kernels, "repartition", watched)
    first = pairs.Starts(plans[:, None], np.ones((4, 1)), 2)
    found = generations.evolve(problem, first, counted(4), device, rungs, 1)[:, 0]
    assert_valid(found)
    each = torch.stack([(end[1][0, :, 0] / end[1][0, :, 1]).max().cpu() for end in ends]).double()
    best = each.cummax(0).values
    started = torch.stack([scores[0, :, 0] / scores[0, :, 1] for scores in parents[-3:]])
    assert each[2] < best[2] and best[-1] > 1.05 * g(problem, plans)[0]
    torch.testing.assert_close(started, best[:3, None].expand(-1, 2), rtol=1e-4, atol=0)
    torch.testing.assert_close(g(problem, found)[0], best[-1], rtol=1e-4, atol=0)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("settings", [Settings(), Settings(chains=4, temperatures=2)])
def test_a_search_improves_on_its_starts(device, warm, settings):
    problem, plans = padded()
    starts, effort = plans[:, None], Effort(time.monotonic() + 0.2)
    found = generations.search(
        problem, starts, starts if warm else None, effort, device, settings, 1
    )
    assert_valid(found)
    before, after = g(problem, plans), g(problem, found)
    assert (after >= before).all() and after[0] > 1.05 * before[0]


@pytest.mark.slow
def test_generations_run_on_the_triton_kernels():
    pytest.importorskip("triton")
    problem, plans = verify.sample(24, 4, 1)
    first = pairs.Starts(plans.numpy(), np.ones((1, 1)), 2)
    found, wanted = (
        generations.evolve(problem, first, counted(2, 1, 1), backends.choose(name, None), 1, 1)
        for name in ("triton", "torch")
    )
    assert (found == wanted).all() and g(problem, found[:, 0]) > g(problem, plans[:, 0].numpy())


@pytest.mark.parametrize(
    "seconds, slowness, waits, ends",
    [
        (0.002, 1, 0, [0.002]),
        (0.019, 1, 0, [0.019 / 3, 0.038 / 3, 0.019]),
        (0.101, 1, 3, [0.0303, 0.03535, 0.0404]),
        (0.101, 2, 2, [0.0303, 0.06565, 0.0707]),
    ],
)
def test_the_timetable_fills_the_budget_and_follows_a_slow_device(
    monkeypatch, seconds, slowness, waits, ends
):
    clock, turns, waited = [100.0], [], []
    monkeypatch.setattr(generations.time, "monotonic", lambda: clock[0])

    def wait():
        clock[0] += slowness * (turns[-1].exchanges.deadline - clock[0])
        waited.append(clock[0])

    for turn in generations.timetable(100 + seconds, 0.005, wait):
        turns.append(turn)
    assert [turn.exchanges.deadline - 100 for turn in turns[:3]] == pytest.approx(ends)
    assert len(waited) == waits
    assert slowness > 1 or turns[-1].exchanges.deadline == pytest.approx(100 + seconds, abs=1e-9)
    exchanging = [turn.exchanges.deadline - turn.pairs.deadline for turn in turns]
    assert exchanging == pytest.approx([min(seconds, 0.005) / 2] * len(turns))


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
    monkeypatch.setattr(generations, "evolve", None)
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
