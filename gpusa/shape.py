"""How a search spends its effort: chains, windows, rounds and starting plans.

The thresholds come from `gpusa tune` and `benchmarks/parts.py` on generated queues.
"""

import math
from typing import NamedTuple

import torch
from gpusa_kernels.cpu import LANE_SECONDS
from gpusa_kernels.cpu.beam import OUTLOOKS
from gpusa_kernels.cpu.starts import RECIPES
from gpusa_kernels.cpu.threads import CORES

from gpusa.backends import Backend
from gpusa.settings import Settings

CPU_STEPS_PER_SECOND = 1.2e7  # of one core; a rough figure that only sizes the search
GPU_STEPS_PER_SECOND = 5e5  # of one program; an estimate from its instruction count
TORCH_STEPS_PER_SECOND = 1e3
ROUND_SECONDS = 2e-3  # a round costs about a tenth of this outside the kernel
BUILD_SECONDS = 1.4e-6  # for each job of a greedy start
BUILD_SHARES = 0.2, 0.8  # of a budget: the usual, and the most where one start needs more
HURRIED = 2.5  # a search with less than 1 / HURRIED of one start's time has no starts or windows
BEAM_SECONDS = 3.5e-8  # for each job, each time that the beam tries a batch size
BEAM_SHARE, BEAM_WIDTH = 0.4, 16  # its share of the effort, and the most partial plans a level
BEAM_JOBS = 96  # beyond this, the time earns more in annealing
TINY_JOBS, TINY_STEPS = 16, 60  # the most jobs in a tiny problem, and its least steps for each
DASH_SECONDS = 6e-3  # less than this is better spent on one chain, unless there is a beam
LEAST_SECONDS, LEAST_JOBS = 2e-4, 1024  # up to this many jobs are annealed for at least this long
DASH_BUILD = 0.6  # the share of that chain's time that a greedy start may be expected to take
LADDER_CHAINS = 32  # from this many chains, they form tempering ladders
SHARED_FROM = 600  # jobs from which the cores share one plan, not take one each
WINDOW_BATCHES = 192  # an accepted move on the CPU costs a pass over its window's batches
MAX_SLOTS = 1 << 22  # jobs over all chains that a default may hold, which bounds memory


class Beam(NamedTuple):
    outlooks: int  # searches
    width: int
    grain: int  # the step between batch sizes


class Shape(NamedTuple):
    chains: int
    finalists: int  # if not 0, the best chains of the first half go on as this many
    rungs: int
    rounds: int
    stride: int  # jobs between window cuts; 0 if a chain holds the whole plan
    width: int
    recipes: int  # starting plans to build greedily
    building: float  # the share of a time budget that they may take
    beam: Beam | None
    steps: float  # expected of each chain


class Dash(NamedTuple):
    """One chain on the caller's thread, for when the calls of a full search would fill the time."""

    least: float  # seconds of annealing, even past the deadline
    builds: bool  # whether a greedy start is built first
    steps: float  # expected


class _Fit(NamedTuple):
    """What suits a device."""

    chains: int
    at_once: int  # chains of one problem that run side by side
    stride: int
    width: int
    speed: float  # steps a second of each of those


def least_steps(backend: Backend, sizes: tuple[int, int, int], seconds: float) -> int:
    """If not 0, search for this many steps and not by the clock.

    The calls around a tiny search take longer than its moves, so it would use a short budget up
    and have moved nothing.
    """
    groups, count, _ = sizes
    tiny = backend.name == "cpu" and count <= TINY_JOBS and groups * count <= 4 * TINY_JOBS
    return TINY_STEPS * count if tiny and seconds < 2 * LANE_SECONDS else 0


def dash(
    backend: Backend, settings: Settings, sizes: tuple[int, int, int], seconds: float
) -> Dash | None:
    groups, count, max_batch = sizes
    if backend.name != "cpu" or settings.chains or settings.temperatures or count < 2:
        return None
    least = LEAST_SECONDS if groups * count <= LEAST_JOBS else 0.0
    seconds, building = max(seconds, least), BUILD_SECONDS * groups * count
    short = 2 * LANE_SECONDS if max_batch > 1 and count <= BEAM_JOBS else DASH_SECONDS
    if not 0 < seconds < max(short, building):
        return None
    builds = building < DASH_BUILD * seconds
    return Dash(least, builds, (seconds - builds * building) * CPU_STEPS_PER_SECOND / groups)


def choose(
    backend: Backend,
    settings: Settings,
    sizes: tuple[int, int, int],
    seconds: float | None,
    steps: int,
) -> Shape:
    """`sizes` is (problems, jobs, max_batch). Given `steps`, nothing depends on the machine."""
    groups, count, _ = sizes
    seconds = seconds and max(seconds, 0.0)
    if backend.name == "cpu":
        fit = _fit_cpu(sizes, seconds, settings.chains)
    else:
        fit = _fit_tensors(backend, sizes, seconds)
    wanted = max(fit.chains, settings.temperatures or 1)
    chains = settings.chains or max(1, min(wanted, MAX_SLOTS // (groups * count)))
    expected = steps if seconds is None else seconds * fit.speed * min(1, fit.at_once / chains)

    rungs = min(settings.temperatures or (4 if chains >= LADDER_CHAINS else 1), chains)
    racing = chains > 2 and (chains > fit.at_once or backend.name != "cpu")
    finalists = min(chains, max(fit.at_once, rungs)) if racing else 0
    phases = 2 if racing else 1
    if not fit.stride and rungs == 1:
        rounds = 1
    elif settings.exchange_steps:
        rounds = max(1, math.ceil(expected / phases / settings.exchange_steps))
    else:
        most = 48 if seconds is None else min(48, seconds / phases / ROUND_SECONDS)
        rounds = max(int(min(math.sqrt(expected / phases / count), most)), 2 if fit.stride else 1)
    recipes = int(min(max(expected * min(chains, 4) / (40 * count), 2), len(RECIPES)))
    building = BUILD_SECONDS * groups * count / seconds if seconds else 0.0
    if building > BUILD_SHARES[0]:  # one start for each core
        recipes = 0 if building > HURRIED else min(recipes, CORES)
    building = min(max(building, BUILD_SHARES[0]), BUILD_SHARES[1])
    if seconds is None:  # steps are for each problem, and so is the beam's share of them
        beam = _fit_beam((1, *sizes[1:]), steps * chains / CPU_STEPS_PER_SECOND, 2)
    else:
        beam = _fit_beam(sizes, seconds - LANE_SECONDS, CORES)
    windows = fit.stride, fit.width
    return Shape(chains, finalists, rungs, rounds, *windows, recipes, building, beam, expected)


def _fit_beam(sizes: tuple[int, int, int], seconds: float, cores: int) -> Beam | None:
    """The finest beam search that the time allows."""
    groups, count, max_batch = sizes
    outlooks = max(1, min(len(OUTLOOKS), cores // groups))
    # Small queues and small batches cost more for their size.
    each = BEAM_SECONDS * count * max(count, 20) * max(max_batch, count / 32)
    each *= -(-groups * outlooks // cores)
    affordable = BEAM_SHARE * seconds / each
    if max_batch == 1 or count > BEAM_JOBS or affordable < (1 if max_batch < 8 else 1 / 4):
        return None
    grain = math.ceil(affordable**-0.5)
    return Beam(outlooks, min(max(int(affordable * grain**2), 1), BEAM_WIDTH), grain)


def _fit_cpu(sizes: tuple[int, int, int], seconds: float | None, chains: int | None) -> _Fit:
    groups, count, max_batch = sizes
    cores = 2 if seconds is None else min(CORES, int(seconds / LANE_SECONDS) + 1)
    lanes = max(1, cores // groups)
    hurried = seconds is not None and HURRIED * seconds < BUILD_SECONDS * groups * count
    sharing = 2 * count // SHARED_FROM if count >= SHARED_FROM and not hurried else 1
    sharing = max(1, min(sharing, lanes // (chains or 1), count // (8 * max_batch)))
    stride = min(-(-count // sharing), WINDOW_BATCHES * max_batch, 1 << 14)
    if hurried or (sharing == 1 and count <= 1.5 * stride):
        stride = 0
    at_once, speed = lanes // sharing, CPU_STEPS_PER_SECOND * sharing * min(1, cores / groups)
    if seconds is None:
        each = 4 if count <= 100 else 1
    else:
        settled = (
            seconds * speed / (4 * count**2 + 100 * count + 1000)
        )  # times a chain could settle
        each = max(1, round(min(settled, 1.8 * math.sqrt(settled), 32)))
    return _Fit(at_once * each, at_once, stride, stride + max_batch - 1, speed)


def _fit_tensors(backend: Backend, sizes: tuple[int, int, int], seconds: float | None) -> _Fit:
    groups, count, max_batch = sizes
    width = 256 if max_batch <= 8 else 1024 if max_batch <= 256 else 2048
    stride = 0 if count <= width else width - max_batch + 1
    windows, on_gpu = -(-count // stride) if stride else 1, backend.device.type == "cuda"
    programs = 256 if on_gpu else 4
    if on_gpu and seconds is not None:
        processors = torch.cuda.get_device_properties(backend.device).multi_processor_count
        programs = processors * (8 if min(count, width) <= 256 else 2)  # what the registers hold
    chains = max(1, programs // (groups * windows))
    speed = GPU_STEPS_PER_SECOND if on_gpu and backend.name == "triton" else TORCH_STEPS_PER_SECOND
    return _Fit(chains, chains, stride, width, speed * windows)
