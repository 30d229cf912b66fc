"""The form that every backend searches, and how its moves use their random numbers.

A *job* is a request as a cost and a latest on-time start, which both depend on the size of its
batch. Jobs are held in order of cost. A plan gives each job the number of its batch: 0, 1, ... in
running order, with none left out. A batch lasts as long as its costliest job.
"""

from typing import Any, NamedTuple

# Columns of `Problem.jobs`. In a batch of size b,
#   cost   = COST + COST_SLOPE * b
#   latest = min(END_BY - COST_SLOPE * b, FIRST_BY - FIRST_SLOPE * b)
# and the job is late at any start unless MIN_SIZE <= b <= MAX_SIZE.
COST, COST_SLOPE, END_BY, FIRST_BY, FIRST_SLOPE, MIN_SIZE, MAX_SIZE = range(7)
JOB_COLUMNS = 8  # one spare, so that a row is a cache line

FOREVER = 1e30  # in place of infinity, so that differences stay finite in float32
TINY = 1e-30  # floor under logarithms: with nothing met, the lower total wins


class Problem(NamedTuple):
    """The search maximises met ** weight / total. The bases stand for time already waited, and
    for the requests of other instances."""

    jobs: Any  # [N, JOB_COLUMNS] float64: a tensor, or in compiled code an array
    max_batch: int
    weight: float = 1.0
    base_met: float = 0.0  # met = base_met + the jobs that start on time
    base_total: float = 0.0  # total = base_total + sum(start + cost), in ms


# A single move hashes its counter into two words. They pick a job i, a job j at a log-uniform
# distance from it, a kind of move and the noise of the Metropolis test:
#
#     word 0   bits 0-7 kind, 8-15 noise, 16-31 i
#     word 1   bit 0 direction, bit 1 side, bits 2-3 aim, 8-15 scale and 16-31 offset of distance
#
# One move in four (aim 0) replaces i by the last job of its batch, which likely sets its length.
# Below are the upper ends of each kind's share of 0..255. A "part" is i and the cheaper jobs of its
# batch. A new batch goes just before or after (side) the batch of j.
SWAP = 184  # i and j change places
ONE_JOINS = 220  # i joins the batch of j
PART_JOINS = 224
PART_LEAVES = 228  # into a new batch
ONE_LEAVES = 232
CARRY = 255  # from ONE_LEAVES up, the whole batch of i moves
SOLO_SWAP = 64  # at max_batch 1, kinds from here up are carries
# A move is credited with at most this many newly met jobs, plus the size of i's batch unless it
# is a swap. The cap lets the CPU reject most moves on the total alone.
CREDIT = 2

# A round of pairs has one word for all chains, and each chain has a word for each job. A pair's
# other option is drawn from the word of its costliest job, hashed again.
#
#     round   bits 0-7 by time, 8-9 scale and 10-15 rest of the distance, 16-31 offset
#     job     bits 0-7 noise on its level, 8-15 and 16-23 noise on each option that is cut at it
#     pair    bit 0 flip, bits 1-2 size (the least, the most, any, or the same), 16-31 which if any
BY_TIME = 26  # of 256 rounds pair batches by running order, and the rest by their costliest jobs
LEVELS = 32  # what a job gains in the short batch is rounded to these, so that counting sorts it
MET_LEVELS = 12  # that one met job is worth
JOBS_A_MOVE = 3  # a round takes a CPU as long as one single move for every so many jobs


def slots_for(batches: int) -> int:
    """Rows for the batches of a plan, with a few empty ones so that it can gain batches."""
    return batches + batches // 32 + 2
