"""How a search by single moves spends its effort: chains, windows and rounds.

The thresholds come from `gpusa tune` and `benchmarks/parts.py` on generated queues.
"""

import math
from typing import NamedTuple

from gpusa_kernels.cpu import LANE_SECONDS
from gpusa_kernels.cpu.threads import CORES

from gpusa.search.backends import Backend
from gpusa.search.costs import Sizes
from gpusa.search.effort import CPU_MOVES_A_SECOND, Effort
from gpusa.settings import Settings

# These two only size a search; a deadline is kept by measured speed. The first is an estimate for
# one program, from its instruction count.
GPU_MOVES_A_SECOND, TORCH_MOVES_A_SECOND = 5e5, 1e3
ROUND_SECONDS, MOST_ROUNDS = 2e-3, 48  # a round costs about a tenth of this outside the kernel
LADDER_CHAINS, RUNGS = 32, 4  # from this many chains, they form tempering ladders of this height
SHARED_FROM = 600  # jobs from which the cores share one plan, not take one each
WINDOW_BATCHES = 192  # an accepted move on the CPU costs a pass over its window's batches
MAX_SLOTS = 1 << 22  # jobs over all chains that a default may hold, which bounds memory


class Shape(NamedTuple):
    chains: int
    finalists: int  # if not 0, the best chains of the first half go on as this many
    rungs: int
    rounds: int
    stride: int  # jobs between window cuts; 0 if a chain holds the whole plan
    width: int
    moves: float  # expected of each chain


class _Fit(NamedTuple):
    """What suits a device."""

    chains: int
    at_once: int  # chains of one problem that run side by side
    stride: int
    width: int
    speed: float  # moves a second of each of those


def choose(backend: Backend, settings: Settings, sizes: Sizes, effort: Effort) -> Shape:
    """Given a count of moves, nothing depends on the machine."""
    seconds = effort.seconds() if effort.deadline else None
    if backend.name == "cpu":
        fit = _fit_cpu(sizes, seconds, settings.chains)
    else:
        fit = _fit_tensors(backend, sizes, seconds)
    wanted = max(fit.chains, settings.temperatures or 1)
    chains = settings.chains or max(1, min(wanted, MAX_SLOTS // sizes.all_jobs))
    moves = effort.steps if seconds is None else seconds * fit.speed * min(1, fit.at_once / chains)

    rungs = min(settings.temperatures or (RUNGS if chains >= LADDER_CHAINS else 1), chains)
    racing = chains > 2 and (chains > fit.at_once or backend.name != "cpu")
    finalists = min(chains, max(fit.at_once, rungs)) if racing else 0
    phases = 2 if racing else 1
    if not fit.stride and rungs == 1:
        rounds = 1
    elif settings.exchange_steps:
        rounds = max(1, math.ceil(moves / phases / settings.exchange_steps))
    else:
        most = min(MOST_ROUNDS, math.inf if seconds is None else seconds / phases / ROUND_SECONDS)
        rounds = max(int(min(math.sqrt(moves / phases / sizes.jobs), most)), 2 if fit.stride else 1)
    return Shape(chains, finalists, rungs, rounds, fit.stride, fit.width, moves)


def _fit_cpu(sizes: Sizes, seconds: float | None, chains: int | None) -> _Fit:
    groups, count, max_batch = sizes
    cores = 2 if seconds is None else min(CORES, int(seconds / LANE_SECONDS) + 1)
    lanes = max(1, cores // groups)
    sharing = 2 * count // SHARED_FROM if count >= SHARED_FROM else 1
    sharing = max(1, min(sharing, lanes // (chains or 1), count // (8 * max_batch)))
    stride = min(-(-count // sharing), WINDOW_BATCHES * max_batch, 1 << 14)
    if sharing == 1 and count <= 1.5 * stride:
        stride = 0
    at_once, speed = lanes // sharing, CPU_MOVES_A_SECOND * sharing * min(1, cores / groups)
    if seconds is None:
        each = 4 if count <= 100 else 1
    else:
        settled = seconds * speed / (4 * count**2 + 100 * count + 1000)  # times that a chain could
        each = max(1, round(min(settled, 1.8 * math.sqrt(settled), 32)))
    return _Fit(at_once * each, at_once, stride, stride + max_batch - 1, speed)


def _fit_tensors(backend: Backend, sizes: Sizes, seconds: float | None) -> _Fit:
    groups, count, max_batch = sizes
    width = 256 if max_batch <= 8 else 1024 if max_batch <= 256 else 2048
    stride = 0 if count <= width else width - max_batch + 1
    windows = (count + stride - 2) // stride + 1 if stride else 1  # at the largest offset
    programs = backend.programs(min(count, width), timed=seconds is not None)
    chains = max(1, programs // (groups * windows))
    fast = backend.device.type == "cuda" and backend.name == "triton"
    speed = GPU_MOVES_A_SECOND if fast else TORCH_MOVES_A_SECOND
    return _Fit(chains, chains, stride, width, speed * windows)
