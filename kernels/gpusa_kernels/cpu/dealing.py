"""Dealing every job anew into the batches of a plan, which closes its gaps in one pass.

A gap in one batch and a job too many in another, far away in cost, are mended only if each batch
between them passes a job on. Moves do that by a random walk. Here the jobs go from the costliest
down, each to the latest batch that is long enough and has it on time.
"""

import numpy as np

from gpusa_kernels.cpu.jit import Array, allocating, inlined, unsigned
from gpusa_kernels.cpu.scoring import cost, latest
from gpusa_kernels.problem import FOREVER

# A job looks at the batches with free seats that are at least this share of its own length.
REACH, LEAST_OPEN, MOST_OPEN = 0.85, 4, 20
# Prices of a seat, in met jobs: to be late in it, the first batch's over the last's, one that an
# old member has yet to take, and the first of a batch, which sets its length.
LATE, EARLY, RESERVED, FIRST = 1.2, 0.42, 0.12, 0.04
FILLS = 16  # levels of fullness, for finding the emptiest batches
# Columns of a table of the batches. LEFT counts free seats, OWED the old members that are still to
# be dealt, and BEHIND the jobs that wait for it or in it.
SEATS, LEFT, OWED, LENGTH, START, BEHIND, PRICE, NUMBER = range(8)


@allocating
def deal(jobs: Array, plan: Array, seats: Array, worth: float, out: Array) -> None:
    """Fill `out`. `seats` is the most for each batch of `plan`, and `worth` that of a met job."""
    table, opened = np.zeros((len(seats), NUMBER + 1)), np.zeros((2, len(seats)), np.int64)
    _shed_seats(plan, seats, table)
    _lay_out(jobs, plan, worth, table)
    _deal(jobs, plan, worth, table, opened[0], opened[1], out)


@inlined
def _shed_seats(plan: Array, seats: Array, table: Array) -> None:
    """The emptiest batches give up seats, until there is one for each job."""
    spare = -float(len(plan))
    for k in plan:
        table[k, LEFT] += 1
    for k in range(len(seats)):
        table[k, SEATS], spare = seats[k], spare + seats[k]
    for fill in range(1, FILLS + 1):
        for k in range(len(seats) if spare else 0):
            if table[k, LEFT] * FILLS <= fill * seats[k] and table[k, LEFT] < seats[k]:
                shed = min(spare, table[k, SEATS])
                table[k, SEATS], spare = table[k, SEATS] - shed, spare - shed


@inlined
def _lay_out(jobs: Array, plan: Array, worth: float, table: Array) -> None:
    for i in range(len(plan)):
        k = plan[i]
        table[k, LENGTH] = max(table[k, LENGTH], cost(jobs, i, table[k, SEATS]))
        table[k, OWED] += 1
    now, behind, number = 0.0, float(len(plan)), 0
    for k in range(len(table)):
        table[k, LEFT], table[k, NUMBER] = table[k, SEATS], number
        table[k, START], table[k, BEHIND] = now, behind
        if table[k, SEATS]:
            now, behind, number = now + table[k, LENGTH], behind - table[k, SEATS], number + 1
    for k in range(len(table)):
        table[k, PRICE] = worth * (FIRST - EARLY * np.sqrt(table[k, START] / now))


@inlined
def _deal(
    jobs: Array, plan: Array, worth: float, table: Array, seen: Array, free: Array, out: Array
) -> None:
    """`free` lists the batches with free seats whose costliest jobs the scout has passed."""
    count, scout, size = 0, len(plan) - 1, 0.0
    for k in range(len(table)):
        size = max(size, table[k, SEATS])
    for i in range(len(plan) - 1, -1, -1):
        own, reach = plan[i], REACH * cost(jobs, i, size)
        table[own, OWED] -= 1
        while scout >= 0 and count < MOST_OPEN:
            if count >= LEAST_OPEN and cost(jobs, scout, size) < reach:
                break
            k, scout = plan[scout], scout - 1
            if table[k, SEATS] and not seen[k]:
                seen[k], free[count], count = 1, k, count + 1

        lowest, chosen = FOREVER, 0
        for at in range(count):
            k = unsigned(free[unsigned(at)])
            growth = max(cost(jobs, i, table[k, SEATS]) - table[k, LENGTH], 0.0)
            late = table[k, START] > latest(jobs, i, table[k, SEATS])
            reserved = (k != own) & (table[k, LEFT] <= table[k, OWED])
            price = table[k, PRICE] + growth * table[k, BEHIND]
            price += worth * (LATE * late + RESERVED * reserved)
            lowest, chosen = min(lowest, price), at if price < lowest else chosen

        k = free[chosen]
        table[k, PRICE] -= FIRST * worth * (table[k, LEFT] == table[k, SEATS])
        table[k, LENGTH] = max(table[k, LENGTH], cost(jobs, i, table[k, SEATS]))
        out[i], table[k, LEFT] = table[k, NUMBER], table[k, LEFT] - 1
        if not table[k, LEFT]:
            count -= 1
            free[chosen] = free[count]
