"""How a search spends its effort: chains, windows, rounds and starting plans.

The thresholds come from `gpusa tune` and `benchmarks/parts.py` on generated queues.
"""

import math
from typing import NamedTuple

import torch
from gpusa_kernels.cpu import LANE_SECONDS, WAVES
from gpusa_kernels.cpu.beam import OUTLOOKS
from gpusa_kernels.cpu.starts import RECIPES
from gpusa_kernels.cpu.threads import CORES

from gpusa.backends import Backend
from gpusa.settings import Settings

CPU_STEPS_PER_SECOND = 1.2e7  # of one core; a rough figure that only sizes the search
GPU_STEPS_PER_SECOND = 5e5  # of one program; an estimate from its instruction count
TORCH_STEPS_PER_SECOND = 1e3
ROUND_SECONDS = 2e-3  # a round costs about a tenth of this outside the kernel
WAVE_SECONDS, WAVE_SHARE = 1e-7, 0.2  # for each job of a start in waves; their share of the effort
GREEDY_SECONDS, GREEDY_SHARE = 1.4e-6, 0.04  # likewise; waves serve if one start would take more
GREEDY_JOBS = 1024  # beyond this, waves lead to better plans whatever the effort
BEAM_SECONDS = 3.5e-8  # for each job, each time that the beam tries a batch size
BEAM_SHARE, BEAM_WIDTH = 0.4, 16  # its share of the effort, and the most partial plans a level
BEAM_SIZES = 4  # the fewest batch sizes that it tries
BEAM_JOBS = 160  # beyond this, the time earns more in annealing
SHORT_SECONDS, SHORT_BEAM = 6e-3, 3e-3  # less is better spent on one chain; and with a beam
SHORT_EACH = 6e-7  # so is less than this for each job, which cutting windows would take
LEAST_JOBS, LEAST_EACH, LEAST_STEPS = 128, 100, 2400  # few jobs get steps whatever the budget
LADDER_CHAINS = 32  # from this many chains, they form tempering ladders
SHARED_FROM = 600  # jobs from which the cores share one plan, not take one each
WINDOW_BATCHES = 192  # an accepted move on the CPU costs a pass over its window's batches
MAX_SLOTS = 1 << 22  # jobs over all chains that a default may hold, which bounds memory


class Beam(NamedTuple):
    outlooks: int  # searches
    width: int
    grain: int  # the step between batch sizes


class Starts(NamedTuple):
    """The starting plans to build, beside the heuristics."""

    waves: int
    greedy: int
    beam: Beam | None


class Shape(NamedTuple):
    chains: int
    finalists: int  # if not 0, the best chains of the first half go on as this many
    rungs: int
    rounds: int
    stride: int  # jobs between window cuts; 0 if a chain holds the whole plan
    width: int
    starts: Starts
    steps: float  # expected of each chain


class Dash(NamedTuple):
    """One chain on the caller's thread, for when the calls of a full search would fill the time."""

    starts: Starts
    least: int  # steps that it makes even past the deadline


class _Fit(NamedTuple):
    """What suits a device."""

    chains: int
    at_once: int  # chains of one problem that run side by side
    stride: int
    width: int
    speed: float  # steps a second of each of those


def dash(
    backend: Backend, settings: Settings, sizes: tuple[int, int, int], seconds: float
) -> Dash | None:
    groups, count, _ = sizes
    own_shape = (settings.chains or settings.temperatures) and seconds > LANE_SECONDS
    if backend.name != "cpu" or own_shape or count < 2 or not _short(sizes, seconds):
        return None
    least = min(LEAST_EACH * count, LEAST_STEPS) if groups * count <= LEAST_JOBS else 0
    seconds = max(seconds, groups * least / CPU_STEPS_PER_SECOND)
    if beam := _fit_beam(sizes, seconds, 1, most=1.0):
        return Dash(Starts(0, 0, beam), least)
    return Dash(Starts(_fit_waves(sizes, seconds), 0, None), least)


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
    greedy = int(min(max(expected * min(chains, 4) / (40 * count), 2), len(RECIPES)))
    if seconds is None:  # steps are for each problem, and so is the starts' share of them
        alone, worth = (1, *sizes[1:]), steps * chains / CPU_STEPS_PER_SECOND
        waves, beam, dear = _fit_waves(alone, worth), _fit_beam(alone, worth, 2), False
    else:
        waves, beam = _fit_waves(sizes, seconds), _fit_beam(sizes, seconds - LANE_SECONDS, CORES)
        dear = GREEDY_SECONDS * groups * count > GREEDY_SHARE * seconds
    starts = Starts(waves, 0, beam) if dear or count > GREEDY_JOBS else Starts(0, greedy, beam)
    return Shape(chains, finalists, rungs, rounds, fit.stride, fit.width, starts, expected)


def _short(sizes: tuple[int, int, int], seconds: float) -> bool:
    """Whether threads and windows would cost the CPU more than they earn."""
    groups, count, max_batch = sizes
    least = SHORT_BEAM if max_batch > 1 and count <= BEAM_JOBS else SHORT_SECONDS
    return seconds < max(least, SHORT_EACH * groups * count)


def _fit_waves(sizes: tuple[int, int, int], seconds: float) -> int:
    """Never none: one earns more than the chains would in many times as long."""
    affordable = WAVE_SHARE * seconds / (WAVE_SECONDS * max(sizes[0] * sizes[1], 1))
    return int(min(max(affordable, 1), len(WAVES)))


def _fit_beam(
    sizes: tuple[int, int, int], seconds: float, cores: int, most: float = BEAM_SHARE
) -> Beam | None:
    """The finest beam search within its share of the time, or else the coarsest within `most`."""
    groups, count, max_batch = sizes
    outlooks = max(1, min(len(OUTLOOKS), cores // groups))
    # Small queues and small batches cost more for their size.
    each = BEAM_SECONDS * count * max(count, 20) * max(max_batch, count / 32)
    each *= -(-groups * outlooks // cores)
    coarsest = max(max_batch // BEAM_SIZES, 1)
    if max_batch == 1 or count > BEAM_JOBS or each / coarsest**2 > most * seconds:
        return None
    affordable = BEAM_SHARE * seconds / each
    grain = min(math.ceil(affordable**-0.5), coarsest)
    return Beam(outlooks, min(max(int(affordable * grain**2), 1), BEAM_WIDTH), grain)


def _fit_cpu(sizes: tuple[int, int, int], seconds: float | None, chains: int | None) -> _Fit:
    groups, count, max_batch = sizes
    cores = 2 if seconds is None else min(CORES, int(seconds / LANE_SECONDS) + 1)
    lanes = max(1, cores // groups)
    hurried = seconds is not None and _short(sizes, seconds)
    sharing = 2 * count // SHARED_FROM if count >= SHARED_FROM and not hurried else 1
    sharing = max(1, min(sharing, lanes // (chains or 1), count // (8 * max_batch)))
    stride = min(-(-count // sharing), WINDOW_BATCHES * max_batch, 1 << 14)
    if hurried or (sharing == 1 and count <= 1.5 * stride):
        stride = 0
    at_once, speed = lanes // sharing, CPU_STEPS_PER_SECOND * sharing * min(1, cores / groups)
    if seconds is None:
        each = 4 if count <= 100 else 1
    else:
        settled = seconds * speed / (4 * count**2 + 100 * count + 1000)  # times that a chain could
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
