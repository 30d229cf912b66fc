"""Dealing every job anew into the batches of a plan, which closes its gaps in one pass.

A gap in one batch and a job too many in another, far away in cost, are mended only if each batch
between them passes a job on. Moves do that by a random walk. Here the jobs go from the costliest
down, each to the latest batch that is long enough and has it on time.
"""

import numpy as np

from gpusa_kernels.cpu.jit import Array, allocating, inlined, internal, unsigned
from gpusa_kernels.cpu.scoring import cost, on_time_in
from gpusa_kernels.cpu.vectors import first_lowest, loader, maximum, where
from gpusa_kernels.problem import COST, COST_SLOPE

# A job looks at the batches with free seats that are at least this share of its own length.
REACH, LEAST_OPEN, MOST_OPEN = 0.85, 4, 16
# Prices of a seat, in met jobs: to be late in it, the first batch's over the last's, one that an
# old member has yet to take, and the first of a batch, which sets its length.
LATE, EARLY, RESERVED, FIRST = 1.2, 0.42, 0.12, 0.04
FILLS = 16  # levels of fullness, for finding the emptiest batches
# Columns of a table of the batches. LEFT counts free seats, OWED the old members that are still to
# be dealt, and BEHIND the jobs that wait for it or in it. LAST is its last old member.
SEATS, START, BEHIND, BATCH, PRICE, LENGTH, LEFT, OWED, LAST, NUMBER = range(10)

_load, _LANES = loader(MOST_OPEN), np.arange(MOST_OPEN, dtype=np.float32)[None]


@allocating
def deal(jobs: Array, plan: Array, sizes: Array, seats: Array, worth: float, out: Array) -> None:
    """Fill `out`. Each batch of `plan` has `sizes` and at most `seats`. `worth` is a met job's."""
    table, order = np.zeros((len(seats), NUMBER + 1)), np.zeros(len(seats), np.int64)
    _shed_seats(len(plan), sizes, seats, table)
    _lay_out(jobs, plan, worth, table)
    waiting = _by_last_job(plan, table, order)
    lanes = np.zeros((PRICE + 1, MOST_OPEN), np.float32)
    _deal(jobs, plan, worth, table, order[:waiting], lanes, out)


@inlined
def _shed_seats(count: int, sizes: Array, seats: Array, table: Array) -> None:
    """The emptiest batches give up seats, until there is one for each job."""
    spare = -float(count)
    for k in range(len(seats)):
        table[k, SEATS], table[k, OWED], spare = seats[k], sizes[k], spare + seats[k]
    for fill in range(1, FILLS + 1):
        for k in range(len(seats) if spare else 0):
            if sizes[k] * FILLS <= fill * seats[k] and sizes[k] < seats[k]:
                shed = min(spare, table[k, SEATS])
                table[k, SEATS], spare = table[k, SEATS] - shed, spare - shed


@inlined
def _lay_out(jobs: Array, plan: Array, worth: float, table: Array) -> None:
    for i in range(len(plan)):
        k = unsigned(plan[i])
        table[k, LENGTH] = max(table[k, LENGTH], cost(jobs, i, table[k, SEATS]))
        table[k, LAST] = i
    now, behind, number = 0.0, float(len(plan)), 0
    for k in range(len(table)):
        table[k, LEFT], table[k, BATCH], table[k, NUMBER] = table[k, SEATS], k, number
        table[k, START], table[k, BEHIND] = now, behind
        if table[k, SEATS]:
            now, behind, number = now + table[k, LENGTH], behind - table[k, SEATS], number + 1
    for k in range(len(table)):
        table[k, PRICE] = -worth * EARLY * np.sqrt(table[k, START] / now)


@inlined
def _by_last_job(plan: Array, table: Array, order: Array) -> int:
    """List the batches that have seats in `order`. Returns how many."""
    count = 0
    for i in range(len(plan)):
        k = unsigned(plan[i])
        if table[k, LAST] == i and table[k, SEATS]:
            order[count], count = k, count + 1
    return count


@internal
def _deal(
    jobs: Array, plan: Array, worth: float, table: Array, order: Array, lanes: Array, out: Array
) -> None:
    """Batches are opened from the end of `order`, each in a lane that has no seats left. What
    changes with each job is held in vectors, and the columns up to PRICE in the rows of `lanes`."""
    opened, waiting, widest, numbers = 0, len(order), 0.0, _load(_LANES, 0, 0)
    for k in order:
        widest = max(widest, table[k, SEATS])
    length = left = owed = numbers * 0
    for i in range(len(plan) - 1, -1, -1):
        job, own, reach = jobs[unsigned(i)], plan[unsigned(i)], REACH * cost(jobs, i, widest)
        while waiting and opened < MOST_OPEN:
            k = order[waiting - 1]
            if opened >= LEAST_OPEN and cost(jobs, unsigned(table[k, LAST]), widest) < reach:
                break
            lane, opened, waiting = first_lowest(numbers, left < 1), opened + 1, waiting - 1
            for row in range(PRICE + 1):
                lanes[row, lane] = table[k, row]
            others = numbers != lane
            length, left = (
                where(others, length, table[k, LENGTH]),
                where(others, left, table[k, LEFT]),
            )
            owed = where(others, owed, table[k, OWED])

        table[unsigned(own), OWED] -= 1
        size, foreign = _load(lanes, SEATS, 0), _load(lanes, BATCH, 0) != own
        owed, longer = (
            where(foreign, owed, owed - 1),
            maximum(job[COST] + job[COST_SLOPE] * size, length),
        )
        price = _load(lanes, PRICE, 0)
        price = where(on_time_in(job, size, _load(lanes, START, 0)), price, price + LATE * worth)
        price = where(left < size, price, price + FIRST * worth)
        price = where(foreign & (left <= owed), price + RESERVED * worth, price)
        lane = first_lowest(price + (longer - length) * _load(lanes, BEHIND, 0), left != 0)

        others, k = numbers != lane, unsigned(lanes[BATCH, lane])
        length, left = where(others, length, longer), where(others, left, left - 1)
        out[unsigned(i)], table[k, LEFT] = table[k, NUMBER], table[k, LEFT] - 1
        opened -= not table[k, LEFT]
