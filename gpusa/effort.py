"""How long a search may run: a time budget, or a count of moves."""

import time
from typing import NamedTuple

from gpusa import checks

DEFAULT_BUDGET_MS = 50.0


class Effort(NamedTuple):
    """Either a deadline on `time.monotonic`, or (with deadline 0) the moves of each chain."""

    deadline: float
    steps: int = 0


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
