"""Carrying whole batches to better places nearby.

Pairs trade jobs and seldom change the order of the batches, and single moves spend few tries on it.
"""

import numpy as np

from gpusa_kernels.cpu.jit import Array, compiled, inlined, internal, unsigned
from gpusa_kernels.cpu.scoring import batch_sizes, cost, latest
from gpusa_kernels.cpu.vectors import Vector, loader, maximum, minimum, store, where
from gpusa_kernels.problem import BASE_MET, BASE_TOTAL, COUNT, FOREVER, PRICE, TINY

# The share of a start time over which lateness fades in. An annealed plan has many jobs that are
# just on time, so an exact count lets no batch pass them. Jobs that are then dealt anew lose far
# less than it says.
EXACT, SOFT = 0.0, 0.3
LANES, BACK = 16, 8  # places that are judged at once, and how many of them are before its own
# Rows of a table with a column for each place, and BACK empty ones on either side. A row for each
# seat follows, with its latest start.
START, BATCH, SIZE, LENGTH, DUE = range(5)
# Rows of a table by lane: the carried batch's met jobs at that place, and those that the batch
# now there gains by being passed.
OWN, OTHER = range(2)

_load, _WAYS = loader(LANES), np.arange(float(LANES))[None] - BACK


@compiled
def resequence(jobs: Array, terms: Array, weight: float, plan: Array, softness: float) -> int:
    """Renumber the batches of one `plan` [N] in place. Returns how many were carried."""
    count, sizes = int(terms[COUNT]), batch_sizes(plan[: int(terms[COUNT])])
    batches, widest = len(sizes), 0
    for size in sizes:
        widest = max(widest, int(size))
    table, lanes = np.empty((DUE + widest, batches + LANES + 1)), np.zeros((OTHER + 1, LANES))
    worth, carried = weight * _survey(jobs, terms, plan, sizes, table), 0
    for at in range(BACK, BACK + batches):
        _count_met(table, lanes, at, softness)
        target = _best_place(table, lanes, at, worth)
        _carry(table, at, target)
        carried += target != at
    for place in range(batches):
        sizes[int(table[BATCH, BACK + place])] = place
    for i in range(count):
        plan[i] = sizes[unsigned(plan[i])]
    return carried


@internal
def _survey(jobs: Array, terms: Array, plan: Array, sizes: Array, table: Array) -> float:
    """Fill the table. Returns the total for each met job."""
    for row in range(len(table)):
        for at in range(table.shape[1]):
            table[row, at] = 0.0 if row < DUE else -FOREVER
    met, total = terms[BASE_MET], terms[BASE_TOTAL]
    for i in range(int(terms[COUNT])):
        at, size = unsigned(BACK + plan[i]), sizes[unsigned(plan[i])]
        own = cost(jobs, i, size)
        table[unsigned(DUE + table[SIZE, at]), at] = latest(jobs, i, size)
        table[LENGTH, at], total = max(table[LENGTH, at], own), total + own
        table[SIZE, at] += 1
    for at in range(table.shape[1] - 1):
        table[BATCH, at], table[START, at + 1] = at - BACK, table[START, at] + table[LENGTH, at]
        total += table[START, at] * table[SIZE, at] + table[LENGTH, at] * terms[PRICE]
    hits = 0
    for row in range(DUE, len(table)):
        for at in range(table.shape[1]):
            hits += table[START, at] <= table[row, at]
    return total / max(met + hits, 1.0)


@inlined
def _count_met(table: Array, lanes: Array, at: int, softness: float) -> None:
    first, length, ahead = at - BACK, table[LENGTH, at], _load(_WAYS, 0, 0) < 0
    start = _load(table, START, first)
    there = where(ahead, start, start + _load(table, LENGTH, first) - length)
    passed = where(ahead, start + length, start - length)
    slopes = _slope(there, softness), _slope(passed, softness), _slope(start, softness)
    own = other = start * 0
    for row in range(DUE, len(table)):
        due = _load(table, row, first)
        own = own + _met(table[row, at] - there, slopes[0])
        other = other + (_met(due - passed, slopes[1]) - _met(due - start, slopes[2]))
    store(lanes, OWN, 0, own)
    store(lanes, OTHER, 0, other)


@inlined
def _slope(start: Vector, softness: float) -> Vector:
    return 1 / (softness * start + TINY)


@inlined
def _met(slack: Vector, slope: Vector) -> Vector:
    return minimum(maximum(slack * slope, -0.5), 0.5)


@inlined
def _best_place(table: Array, lanes: Array, at: int, worth: float) -> int:
    length, size, best, highest = table[LENGTH, at], table[SIZE, at], at, 0.0
    for way in range(-1, 2, 2):
        others = 0.0
        for lane in range(BACK + way, LANES if way > 0 else -1, way):
            place = unsigned(at - BACK + lane)
            if not table[SIZE, place]:
                break
            sooner = length * table[SIZE, place] - size * table[LENGTH, place]
            others += worth * lanes[OTHER, lane] + way * sooner
            gain = others + worth * (lanes[OWN, lane] - lanes[OWN, BACK])
            best, highest = at - BACK + lane if gain > highest else best, max(gain, highest)
    return best


@inlined
def _carry(table: Array, at: int, target: int) -> None:
    way = 1 if target > at else -1
    for place in range(at, target, way):
        here, there = unsigned(place), unsigned(place + way)
        for row in range(BATCH, len(table)):
            table[row, here], table[row, there] = table[row, there], table[row, here]
    for place in range(min(at, target), max(at, target)):
        table[START, place + 1] = table[START, place] + table[LENGTH, place]
