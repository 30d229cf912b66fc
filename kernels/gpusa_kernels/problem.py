"""The form that every backend searches.

A problem is a list of jobs, each with a cost and a latest on-time start that depend on the size
of its batch. A plan gives each job the number of its batch: 0, 1, ... in running order, with
none left out. Batches run one after another and last as long as their costliest job.
"""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor


# Columns of `Problem.jobs`. In a batch of size b,
#   cost   = COST + COST_SLOPE * b
#   latest = min(END_BY - COST_SLOPE * b, FIRST_BY - FIRST_SLOPE * b)
# and the job is late at any start unless MIN_SIZE <= b <= MAX_SIZE.
COST, COST_SLOPE, END_BY, FIRST_BY, FIRST_SLOPE, MIN_SIZE, MAX_SIZE = range(7)
JOB_COLUMNS = 8  # one spare, so that a row is a cache line

# Columns of `Problem.terms`. The bases stand for jobs outside the problem, and PRICE for how
# many of those are delayed by it:
#   met   = BASE_MET + jobs that start on time
#   total = BASE_TOTAL + sum(start + cost) + PRICE * end of the last batch
COUNT, MAX_BATCH, BASE_MET, BASE_TOTAL, PRICE = range(5)
TERM_COLUMNS = 5

FOREVER = 1e30  # in place of infinity, so that differences stay finite in float32
TINY = 1e-30  # floor under logarithms: with nothing met, the lower total wins


class Problem(NamedTuple):
    """P independent problems, padded to N jobs. Moves work best on jobs sorted by cost."""

    jobs: Tensor  # [P, N, JOB_COLUMNS] float64
    terms: Tensor  # [P, TERM_COLUMNS] float64
    weight: float  # the search maximises met ** weight / total


class Sweep(NamedTuple):
    """One call's cooling: f goes from begin to end. A chain's temperature is its heat times
    `f ** 2` in `anneal`, and times f in `repartition`."""

    steps: int  # moves per chain, if there is no deadline
    deadline: float  # on `time.monotonic`; 0 for none
    begin: float
    end: float
    seed: int  # below 2 ** 31


def progress_of(sweep: Sweep, step: int, began: float) -> float:
    """From 0 to 1, which it reaches when there is no time for another step."""
    if not sweep.deadline:
        return step / sweep.steps if sweep.steps else 1.0
    now = time.monotonic()
    next_end = now + (now - began) / max(step, 1)
    return 1.0 if next_end >= sweep.deadline else (now - began) / (sweep.deadline - began)


def energy(met: Tensor, total: Tensor, weight: float) -> Tensor:
    """What the search minimises."""
    return total.clamp(min=TINY).log() - weight * met.clamp(min=TINY).log()
