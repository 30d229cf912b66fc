"""From what size of queue a GPU plans better than the CPU, measured on that GPU."""

import math
import time
from functools import cache
from statistics import geometric_mean

from gpusa_kernels import cpu

from gpusa.latency import DEFAULT_PRESET, LatencyModel
from gpusa.search import backends, costs, solve, synthetic, warming
from gpusa.search.backends import Backend
from gpusa.search.effort import Effort
from gpusa.settings import Settings

SIZES = (64, 8), (256, 8), (1024, 16), (4096, 32), (16_384, 32)  # (requests, max_batch)
SECONDS, SEEDS = 0.02, 2
OVERRUN = 1.5  # a search that takes this many times its budget has not kept it
# Between them these use every width of the kernels, whose speeds are then known.
_BY_MOVES = (60, 1), (200, 1), (1000, 200), (2000, 400)
_BY_PAIRS = (400, 8), (1000, 16), (1000, 32), (2000, 100)


def trial(backend: Backend, count: int, max_batch: int, seed: int = 0) -> tuple[float, float]:
    """(G, seconds taken) of one search of a generated queue."""
    queue = synthetic.queue(count, max_batch, seed)._columns
    jobs = costs.job_table(queue, LatencyModel.preset(DEFAULT_PRESET), max_batch)
    problem, _, starts = costs.sorted_problem(queue, jobs, max_batch, 1.0)
    began = time.monotonic()
    found = solve.search(problem, starts[None], Effort(began + SECONDS), backend, Settings(), seed)
    seconds = time.monotonic() - began
    met, total = cpu.score(problem, backends.CPU.spread(found[None], 1))
    return 1000 * float(met / total), seconds


@cache
def calibrate(backend: Backend) -> None:
    for size in (_BY_MOVES + _BY_PAIRS) * 2:
        trial(backend, *size)


@cache
def ratios(backend: Backend) -> dict[int, float]:
    """Its G over the CPU's, by requests; 0 where it does not keep the budget."""
    warming.prepare(backends.CPU)
    calibrate(backend)

    def ratio(size: tuple[int, int]) -> float:
        runs = [[trial(b, *size, seed) for b in (backend, backends.CPU)] for seed in range(SEEDS)]
        kept = min(own[1] for own, _ in runs) < OVERRUN * SECONDS
        return geometric_mean(own[0] / other[0] for own, other in runs) if kept else 0.0

    return {size[0]: ratio(size) for size in SIZES}


def pays(by_size: dict[int, float], count: int) -> bool:
    """Whether the device was ahead at the measured size that is nearest to this one."""
    return by_size[min(by_size, key=lambda size: abs(math.log(size / max(count, 1))))] > 1
