"""Turn a deadline into a train of short launches, without waiting for the device.

A kernel cannot read the host's clock. So each train is timed with CUDA events, which the next call
reads, and a step count follows from that speed. The first call of a kernel calibrates it.
"""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from gpusa_kernels.problem import Sweep

LAUNCH_SECONDS = 1e-3  # so that other work on the device never waits long
REGISTERS = 65_536  # of an NVIDIA multiprocessor
PROBE_STEPS = 4
CAUTION = 0.7  # of the last speed, for a shape that has not been timed
FIXED_LAUNCH_WORK = 1000  # with no deadline, launches may not depend on the device's speed


class Timing(NamedTuple):
    began: Any  # events around a train
    ended: Any
    work: float
    shape: Hashable = None


@dataclass
class Speed:
    """Of one kernel. A count of work is rough, so each shape of launch is also timed by itself."""

    work_a_second: float  # in the last train
    timing: Timing | None = None  # of a train that has yet to be read
    by_shape: dict[Hashable, float] = field(default_factory=dict)

    def now(self, shape: Hashable = None) -> float:
        if self.timing and self.timing.ended.query():
            (began, ended, work, timed), self.timing = self.timing, None
            self.work_a_second = 1000 * work / max(began.elapsed_time(ended), 1e-3)
            self.by_shape[timed] = self.work_a_second
        return self.by_shape.get(shape, self.work_a_second * (1 if shape is None else CAUTION))


class _HostEvent:
    """For Triton's interpreter, which has run a kernel when its call returns."""

    def record(self) -> None:
        self.at = time.monotonic()

    def query(self) -> bool:
        return True

    def synchronize(self) -> None:
        pass

    def elapsed_time(self, end: "_HostEvent") -> float:
        return 1000 * (end.at - self.at)


speeds: dict[Hashable, Speed] = {}  # by (device, kernel)
_busy_until: dict[torch.device, float] = {}  # on `time.monotonic`, by what has been queued


def processors(device: torch.device) -> int:
    cuda = device.type == "cuda"
    return torch.cuda.get_device_properties(device).multi_processor_count if cuda else 1


def options(warps: int, resident: int, nvidia: bool = not torch.version.hip) -> dict[str, int]:
    """For `resident` programs on a multiprocessor. Unless told that, ptxas spills to fit more."""
    registers = min(REGISTERS // (32 * warps * resident), 255) // 8 * 8
    return {"num_warps": warps} | ({"maxnreg": registers} if nvidia else {})


def shape(*sizes: int) -> tuple[int, ...]:
    """Launches that are alike in this run at about the same speed."""
    return tuple(size.bit_length() for size in sizes)


def run(
    device: torch.device,
    kernel: Hashable,
    work: float,
    sweep: Sweep,
    launch: Callable[[Sweep], None],
    shape: Hashable = None,
) -> int:
    """Queue the sweep in parts, and return its steps. A step is `work` times the kernel's least."""
    if not sweep.deadline:
        _train(sweep, sweep.steps, max(int(FIXED_LAUNCH_WORK / work), 1), launch)
        return sweep.steps
    done = 0
    if (device, kernel) not in speeds and time.monotonic() < sweep.deadline:
        probe = sweep._replace(deadline=0.0, end=sweep.begin)
        launch(probe._replace(steps=1))  # which compiles it
        timing = _timed(
            device, PROBE_STEPS * work, lambda: _train(probe, PROBE_STEPS, PROBE_STEPS, launch)
        )
        timing.ended.synchronize()
        speeds[device, kernel], done = Speed(0.0, timing), PROBE_STEPS + 1
    begin = max(time.monotonic(), _busy_until.get(device, 0.0))
    if begin >= sweep.deadline:
        return done
    speed = speeds[device, kernel]
    each = speed.now(shape) / work
    steps, part = max(int(each * (sweep.deadline - begin)), 1), max(int(each * LAUNCH_SECONDS), 1)
    timing = _timed(device, steps * work, lambda: _train(sweep, steps, part, launch))
    speed.timing, _busy_until[device] = speed.timing or timing._replace(shape=shape), sweep.deadline
    return done + steps


def finished(device: torch.device) -> None:
    """The caller has waited for all that was queued."""
    _busy_until.pop(device, None)


def _train(sweep: Sweep, steps: int, part: int, launch: Callable[[Sweep], None]) -> None:
    pace = (sweep.end - sweep.begin) / max(steps, 1)
    for first in range(0, max(steps, 1), part):
        last = min(first + part, steps)
        cooling = sweep.begin + pace * first, sweep.begin + pace * last
        launch(Sweep(last - first, 0.0, *cooling, (sweep.seed + first) % 2**31))


def _timed(device: torch.device, work: float, queue: Callable[[], None]) -> Timing:
    cuda = device.type == "cuda"
    began, ended = (torch.cuda.Event(enable_timing=True) if cuda else _HostEvent() for _ in "ab")
    began.record()
    queue()
    ended.record()
    return Timing(began, ended, work)
