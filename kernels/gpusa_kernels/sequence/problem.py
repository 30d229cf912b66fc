"""The form that every backend searches, and how its moves use their random numbers.

The engine is seen as one machine that does each job's *work* in turn: its prefill, its decoding and
its share of the steps' fixed cost. A job saves the prefill of the prefix that it has in common with
the job before it. So G is a gather, a scan and a reduction. A plan lists the jobs in that order.

Jobs are numbered in the order of their prompts. Any two then have in common the least of what the
neighbours between them have, which a sparse table gives in two look-ups.
"""

from typing import Any, NamedTuple

# Columns of `Problem.jobs`, in ms. After a job with which it has a prefix of `common` ms,
#   work = WORK - SAVING * max(common - CACHED, 0)
# Output lengths are only predicted, so a job is met by degrees. If its work ends at `end`,
#   met = clamp(0.5 + (DUE - end) * STEEPNESS, 0, 1)
WORK, SAVING, CACHED, DUE, STEEPNESS = range(5)
JOB_COLUMNS = 5
MET_LEVELS = 4096  # `met` is rounded down to these, so that its sum is one of integers

FOREVER = 1e30
TINY = 1e-30


class Problem(NamedTuple):
    """The search maximises met ** weight / total. The bases stand for time already waited, for the
    time that requests decode side by side, and for the requests of other instances."""

    jobs: Any  # [N, JOB_COLUMNS] float64: a tensor, or in compiled code an array
    common: Any  # [levels, N] float64: at [l, i], the least of what jobs i - 1 to i - 1 + 2**l have
    levels: Any  # [N] int32: floor(log2(i)), the level that spans a distance of i
    weight: float = 1.0
    base_met: float = 0.0
    base_total: float = 0.0  # total = base_total + sum(end)


# A *run* is a stretch of a plan in which each job but the first saves something. A move takes a
# part of one to another place. It hashes its counter into two words:
#
#     word 0   bits 0-1 part, 2-3 aim, 4-11 noise of the Metropolis test, 12-31 a position
#     word 1   bit 0 direction, bits 1-8 scale and 12-31 offset of a log-uniform distance
#
# Bit 0 of the part adds the run's jobs before that position, and bit 1 those after it. The aims:
ANYWHERE = 0  # that distance away
BETWEEN_RUNS = 1  # the same, and then back to the start of the run that is there
RELATIVE = 2  # beside a job whose number is near that of the one at the position
IN_TIME = 3  # between runs, where that job is just in time
NEAR_SCALES, FAR_SCALES = 4, 12  # a distance is below 2 ** this: to a relative, and otherwise
