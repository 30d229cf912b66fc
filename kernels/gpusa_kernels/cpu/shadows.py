"""The shadow price of time: what a delay costs in SLOs, beside what it costs in latency.

Pairs and exchanges take start times as fixed, so they would lengthen a batch without a thought for
the later jobs that are only just on time. The price is counted as so many more jobs that wait.
"""

from gpusa_kernels.cpu.jit import Array, inlined, internal, unsigned
from gpusa_kernels.cpu.scoring import latest
from gpusa_kernels.moves import CROWDED, JUST_ON_TIME, MOST_SHADOW, SHADOW
from gpusa_kernels.problem import TINY


@inlined
def worth_at_risk(worth: float, jobs: float, batches: int) -> float:
    """Of a met job that a delay would make late. It is 0 in a plan of many small batches."""
    crowding = (jobs / batches**2 - CROWDED[0]) / (CROWDED[1] - CROWDED[0])
    return SHADOW * worth * min(max(crowding, 0.0), 1.0)


@internal
def shadow_of(jobs: Array, seats: Array, size: float, start: float, at_risk: float) -> float:
    """What one batch adds to the price of the time before it."""
    window, tight = JUST_ON_TIME * start, 0
    for seat in range(unsigned(size)):
        slack = latest(jobs, unsigned(seats[seat]), size) - start
        tight += (slack >= 0) & (slack < window)
    return min(at_risk * tight / (window + TINY), MOST_SHADOW * len(jobs))
