"""Compile or load the batched search's kernels, so that no budget pays for it."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from gpusa_kernels import cpu
from gpusa_kernels import problem as col
from gpusa_kernels.cpu.cycles import exchange, resequencing
from gpusa_kernels.cpu.insertion import insert_batch
from gpusa_kernels.cpu.seats import from_seats, to_seats
from gpusa_kernels.cpu.warm import draft, refit
from gpusa_kernels.problem import Problem, Sweep

from gpusa.checks import Array
from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.plan import from_numbers, make_plan
from gpusa.queue import Queue
from gpusa.search import chains, costs, large, pairs, starts
from gpusa.search.backends import Backend
from gpusa.search.costs import Sizes
from gpusa.search.effort import Effort
from gpusa.search.regimes import suits_both
from gpusa.search.shape import WINDOW_BATCHES, Shape
from gpusa.search.solve import SHORT_SECONDS

Part = Callable[[Backend], object]


@cache
def prepare(backend: Backend) -> None:
    """Every kernel, once a process."""
    run(parts(), backend)


def run(chosen: list[Part], backend: Backend) -> None:
    for part in chosen:
        part(backend)
    if _rebuilding in chosen:  # not in the parts, which may be compiled beside the callees' own
        resequencing()
        if backend.name == "cpu":
            for inserting in {False, _insertion in chosen}:
                cpu.callees(inserting)


def parts(sizes: Sizes | None = None, seconds: float | None = None) -> list[Part]:
    """All, or those that one cold search of this size on the CPU may use; with `seconds`, in that
    budget, with no settings and by one kind of search. The slowest come first, but the annealing
    kernel's is last."""
    every = sizes is None
    _, jobs, max_batch = sizes = sizes or Sizes(1, 1, 1)
    one_chain = seconds is not None and seconds < SHORT_SECONDS
    is_large = large.serves(sizes)
    both = seconds is None and suits_both(jobs, max_batch)
    as_small, as_large = both or not is_large, both or is_large
    windows = every or (jobs > WINDOW_BATCHES and not one_chain and as_small)
    used: dict[Part, bool] = {
        _windows if windows else _chains: as_small,
        _pairs: as_large or pairs.serve(sizes),
        _cycles: as_large,
        _mending: as_large,
        _beam: as_small and starts.suit_a_beam(sizes),
        _cuts: windows,
        _horizons: True,
        _insertion: as_large and seconds is None,
        _rebuilding: as_large,
        _sequencing: as_large,
        _uneven: bool(starts.uneven(sizes, math.inf)),
        _scores: as_small,
        _tables: True,
        _greedy: max_batch == 1 and jobs <= starts.GREEDY_JOBS,
    }
    last = _pairs if is_large else _windows if windows else _chains
    return [*(part for part in used if (used[part] or every) and part is not last), last]


def ends_in_pairs(chosen: list[Part]) -> bool:
    return chosen[-1] is _pairs


def _chains(backend: Backend, stride: int = 0) -> None:
    problem, plans = _tiny()
    batch, heat = backend.spread(plans, 2), backend.spread(np.ones((1, 1)), 2)
    for width in backend.kernels.WIDTHS:
        shape = Shape(2, 0, 2, 2, stride, width, moves=0)
        chains.anneal(backend.send(problem), batch, heat, Effort(0.0), backend, shape, 0)


def _windows(backend: Backend) -> None:
    _chains(backend, stride=2)


def _cuts(backend: Backend) -> None:
    if backend.name == "cpu":
        problem, plans = _tiny()
        cpu.join(*cpu.split(problem, torch.from_numpy(plans), 2, 0, 4)[1:])


def _scores(backend: Backend) -> None:
    problem, plans = _tiny()
    backend.energies(backend.send(problem), backend.spread(plans, 2))


def _tables(_: Backend) -> None:
    """From a queue to its jobs, and from those to a plan."""
    queue = Queue(1, 1)._columns
    jobs = costs.job_table(queue, LatencyModel.preset(DEFAULT_PRESET), 1)
    problem, rows, plans = costs.sorted_problem(queue, jobs, 1, 1.0)
    make_plan(queue, jobs, *from_numbers(rows, cpu.rank(problem, plans[None], 1)[0][0, 0]))


def _greedy(_: Backend) -> None:
    cpu.greedily(_tiny()[0], 1, 0.0)


def _horizons(_: Backend) -> None:
    cpu.by_horizons(_tiny()[0], 1, 0.0)


def _uneven(_: Backend) -> None:
    cpu.unevenly(_tiny()[0], 1)


def _beam(_: Backend) -> None:
    cpu.beam(_tiny()[0], 1, 1, 1, 0.0)


def _pairs(backend: Backend) -> None:
    problem, plans = _tiny()
    sent, heat = backend.send(problem), backend.spread(np.ones((1, 1)), 2)
    for width in backend.kernels.PAIR_WIDTHS:
        seats = backend.spread(to_seats(plans, problem.terms.numpy(), width + 1), 2)
        shape = pairs.Shape(sweeps=2, rungs=2)
        found = pairs.anneal(sent, pairs.Chains(seats, heat), Effort(0.0), backend, shape, 0)
        if backend.name == "triton":
            found = backend.kernels.exchange(sent, found, Sweep(0, 0.0, 1.0, 0.0, 0))[0]
        from_seats(backend.fetch(found), 4)


def _mending(_: Backend) -> None:
    problem, plans = _tiny()
    jobs, terms = problem.jobs.numpy()[0], problem.terms.numpy()[0]
    draft(jobs, terms, plans[0, 0])
    refit(jobs, terms, 1.0, plans[0, 0], cpu.compacts(problem))


def _insertion(_: Backend) -> None:
    problem, plans = _tiny()
    jobs, terms = problem.jobs.numpy()[0], problem.terms.numpy()[0]
    insert_batch(jobs, terms, 1.0, plans[0, 0], 0, plans[0, 0].copy())


def _sequencing(_: Backend) -> None:
    cpu.carry_batches(*_tiny())


def _cycles(_: Backend) -> None:
    problem, plans = _tiny()
    terms = problem.terms.numpy()[0] * 0  # with no jobs, it calls nothing
    exchange(problem.jobs.numpy()[0], terms, 1.0, plans[0, 0], 0, 0.0, 0)


def _rebuilding(backend: Backend) -> None:
    if backend.name == "cpu":
        cpu.rebuild(*_tiny(), cpu.Tries(0, 0.0, 0, 0.0), Sweep(0, 0.0, 1.0, 0.0, 0))


def _tiny() -> tuple[Problem, Array]:
    jobs, terms = np.ones((1, 4, col.JOB_COLUMNS)), np.array([[4.0, 2, 0, 0, 0]])
    problem = Problem(torch.from_numpy(jobs), torch.from_numpy(terms), 1.0)
    return problem, np.array([[[0, 0, 1, 1]]], np.int32)
