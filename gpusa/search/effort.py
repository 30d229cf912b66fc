"""How long a search may run: a time budget, or a count of moves."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from gpusa_kernels.problem import Sweep

from gpusa import checks

DEFAULT_BUDGET_MS = 50.0
CPU_MOVES_A_SECOND = 1.2e7  # of one core; a rough figure that only sizes the search
STALL = 0.1  # of the time: a sweep that overruns by more is taken to have been interrupted


class Effort(NamedTuple):
    """Either a deadline on `time.monotonic`, or (with deadline 0) the moves of each chain."""

    deadline: float
    steps: int = 0

    def seconds(self) -> float:
        """That are left, or that a core would take for the moves."""
        if self.deadline:
            return max(self.deadline - time.monotonic(), 0.0)
        return self.steps / CPU_MOVES_A_SECOND

    def split(self, share: float) -> tuple["Effort", "Effort"]:
        """(this share of what is left, the rest)."""
        steps, rest = int(share * self.steps), (1 - share) * self.seconds()
        first = Effort(self.deadline and self.deadline - rest, steps)
        return first, Effort(self.deadline, self.steps - steps)

    def sweeps(self, count: int, last: float, seed: int) -> Iterator[Sweep]:
        """At most `count` equal parts, which together cool from 1 to `last`."""
        spans = self._timed_spans(count) if self.deadline else self._counted_spans(count)
        for turn, (steps, deadline, begin, end) in enumerate(spans):
            cooling = 1 - (1 - last) * begin, 1 - (1 - last) * end
            yield Sweep(steps, deadline, *cooling, hash((seed, turn)) % 2**31)

    def _counted_spans(self, count: int) -> Iterator[tuple[int, float, float, float]]:
        for turn in range(count):
            steps = self.steps * (turn + 1) // count - self.steps * turn // count
            yield steps, 0.0, turn / count, (turn + 1) / count

    def _timed_spans(self, count: int) -> Iterator[tuple[int, float, float, float]]:
        """The last leaves time for the caller's work after a sweep, as the others have shown it.
        A GPU's sweep is only queued when its caller comes back."""
        began = now = time.monotonic()
        overrun, most = 0.0, STALL * (self.deadline - began)
        for turn in range(count):
            if now >= (end := self.deadline - overrun):
                return
            deadline = min(now + max((end - now) / (count - turn), 2 * overrun), end)
            yield 0, deadline, (now - began) / (end - began), (deadline - began) / (end - began)
            now = max(time.monotonic(), deadline)
            overrun = most = min(now - deadline, most)


def check_effort(budget_ms: float | None, steps: int | None) -> tuple[float | None, int]:
    """(seconds, 0) or (None, steps)."""
    if steps is None:
        budget = DEFAULT_BUDGET_MS if budget_ms is None else budget_ms
        return checks.real("budget_ms", budget, 0, 1e9) / 1000, 0
    if budget_ms is not None:
        raise ValueError("give budget_ms or steps, not both")
    return None, checks.whole("steps", steps, 0, 10**12)


def effort_left(began: float, seconds: float | None, steps: int) -> Effort:
    """Set aside time to gather the threads, and to build the result, which grows as set-up does."""
    if seconds is None:
        return Effort(0.0, steps)
    gathering = min(3e-4, 0.15 * seconds)
    return Effort(began + seconds - gathering - 0.45 * (time.monotonic() - began))
