"""The load that a policy can take within its SLOs, and the instances that a load needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from gpusa_kernels.engine.bound import TIMES_FCFS

from gpusa.online import assignment

PRECISION = 1.02  # the answer meets the target, and this many times it was seen not to
STRIDE = 1.08  # between the rates tried near the answer
WELL_BELOW = 0.03  # of attainment: further under the target, it is not expected to come back
LOOK_AHEAD = 4  # strides, at most, past a rate that misses
REACH = 1024.0  # how far from the first guess the search goes, either way


class Point(NamedTuple):
    """The result of one run."""

    attainment: float
    longest_wait_ms: float  # for a token, first or later
    fair: bool

    def holds(self, target: float) -> bool:
        return self.fair and self.attainment >= target


def is_fair(wait_ms: float, max_wait_ms: float, fcfs_wait_ms: Callable[[], float]) -> bool:
    """Whether a run's longest wait is within the bound. FCFS is run only if that is in doubt."""
    return wait_ms <= max_wait_ms or wait_ms <= max_wait_ms + TIMES_FCFS * fcfs_wait_ms()


@dataclass
class Curve:
    """One policy's attainment against the rate. It need not fall steadily."""

    measure: Callable[[float], Point]
    target: float
    points: dict[float, Point] = field(default_factory=dict)

    def at(self, rate: float) -> Point:
        if rate not in self.points:
            self.points[rate] = self.measure(rate)
        return self.points[rate]

    def holds(self, rate: float) -> bool:
        return self.at(rate).holds(self.target)

    @property
    def goodput(self) -> float:
        """The highest rate seen to meet the target in a fair run, or 0."""
        return max(filter(self.holds, self.points), default=0.0)

    @property
    def bounded(self) -> bool:
        return self.goodput < max(self.points)

    @property
    def dip(self) -> float | None:
        """The lowest rate seen to miss the target, if that is below the goodput."""
        return min((r for r in self.points if r < self.goodput and not self.holds(r)), default=None)

    def search(self, guess: float) -> "Curve":
        """Bracket a crossing, narrow it, and look beyond it for a rate that holds again."""
        rate, factor = guess, STRIDE if self.holds(guess) else 1 / STRIDE
        while self.holds(rate) == self.holds(guess):
            if not guess / REACH < rate < guess * REACH:
                return self
            rate, factor = rate * factor, min(max(factor**1.6, 0.25), 4)
        while True:
            low = self.goodput
            if low == max(self.points) and low > guess * REACH:
                return self
            high = min((r for r in self.points if r > low), default=math.inf)
            if high > low * PRECISION:
                self.at(min(math.sqrt(low * high), low * 2))
            elif not self._comes_back(high):
                return self

    def _comes_back(self, rate: float) -> bool:
        for stride in range(LOOK_AHEAD):
            near = [r for r in self.points if rate * STRIDE**0.5 < r <= rate * STRIDE**1.5]
            if stride and self.at(rate).attainment < self.target - WELL_BELOW:
                break
            if self.holds(rate := min(near, default=rate * STRIDE)):
                return True
        return False


def least_instances(holds: Callable[[int], bool], guess: int) -> int | None:
    """The smallest fleet that `holds`; None if even the largest allowed does not."""
    most = assignment.MAX_INSTANCES
    low, high, count, stride = 0, most + 1, min(guess, most), 1  # `low` fails, and `high` holds
    while high - low > 1:
        if holds(count):
            high, count = count, count - stride
        else:
            low, count = count, count + stride
        stride *= 2
        if not low < count < high:
            count = (low + high) // 2
    return high if high <= most else None
