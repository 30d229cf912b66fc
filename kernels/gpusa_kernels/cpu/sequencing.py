"""Carrying whole batches to better places nearby.

Pairs trade jobs and seldom change the order of the batches, and single moves spend few tries on it.
One pass costs about half a round of pairs.
"""

import numpy as np

from gpusa_kernels.cpu.jit import Array, compiled, inlined, unsigned
from gpusa_kernels.cpu.scoring import cost, latest
from gpusa_kernels.problem import BASE_MET, BASE_TOTAL, COUNT, MAX_BATCH, PRICE, TINY

# (Places either way, the share of a start time over which lateness fades in.) An annealed plan has
# many jobs that are just on time, so an exact count lets no batch pass them. Jobs that are then
# dealt anew lose far less than it says.
EXACT, SOFT = (4, 0.0), (8, 0.3)
# Rows of a table of the batches. The first two are by batch, and the last two by place.
SIZE, LENGTH, BATCH, START = range(4)


@compiled
def resequence(
    jobs: Array, terms: Array, weight: float, plan: Array, how: tuple[int, float]
) -> int:
    """Renumber the batches of one `plan` [N] in place, `how` being EXACT or SOFT. Returns how many
    were carried."""
    count, batches = int(terms[COUNT]), 0
    for i in range(count):
        batches = max(batches, plan[i] + 1)
    table, due = np.zeros((4, batches + 1)), np.empty((batches, int(terms[MAX_BATCH])))
    worth, carried = weight * _survey(jobs, terms, plan, table, due), 0
    for at in range(batches):
        target = _best_place(table, due, at, worth, *how)
        _carry(table, at, target)
        carried += target != at
    for place in range(batches):
        table[SIZE, int(table[BATCH, place])] = place
    for i in range(count):
        plan[i] = table[SIZE, plan[i]]
    return carried


@inlined
def _survey(jobs: Array, terms: Array, plan: Array, table: Array, due: Array) -> float:
    """Fill the table, and `due` [batch, seat] with latest starts. Returns the total for each met
    job."""
    count, met, total = int(terms[COUNT]), terms[BASE_MET], terms[BASE_TOTAL]
    for i in range(count):
        table[SIZE, unsigned(plan[i])] += 1
    for i in range(count):
        k = unsigned(plan[i])
        own = cost(jobs, i, table[SIZE, k])
        due[k, unsigned(table[BATCH, k])] = latest(jobs, i, table[SIZE, k])
        table[LENGTH, k], total = max(table[LENGTH, k], own), total + own
        table[BATCH, k] += 1
    for k in range(len(due)):
        table[BATCH, k], table[START, k + 1] = k, table[START, k] + table[LENGTH, k]
        met += _on_time(table, due, k, table[START, k], 0.0)
        total += table[START, k] * table[SIZE, k] + table[LENGTH, k] * terms[PRICE]
    return total / max(met, 1.0)


@inlined
def _on_time(table: Array, due: Array, k: int, start: float, softness: float) -> float:
    met, slope = 0.0, 1 / (softness * start + TINY)
    for seat in range(unsigned(table[SIZE, k])):
        met += min(max(0.5 + (due[k, seat] - start) * slope, 0.0), 1.0)
    return met


@inlined
def _best_place(
    table: Array, due: Array, at: int, worth: float, reach: int, softness: float
) -> int:
    k, best, highest = int(table[BATCH, at]), at, 0.0
    length, size = table[LENGTH, k], table[SIZE, k]
    stay = worth * _on_time(table, due, k, table[START, at], softness)
    for way in range(-1, 2, 2):
        others, start = 0.0, table[START, at]
        for place in range(at + way, min(max(at + way * (reach + 1), -1), len(due)), way):
            other, was = int(table[BATCH, place]), table[START, place]
            met = _on_time(table, due, other, was - way * length, softness)
            met -= _on_time(table, due, other, was, softness)
            others += worth * met + way * (
                length * table[SIZE, other] - size * table[LENGTH, other]
            )
            start += way * table[LENGTH, other]
            gain = others + worth * _on_time(table, due, k, start, softness) - stay
            best, highest = place if gain > highest else best, max(gain, highest)
    return best


@inlined
def _carry(table: Array, at: int, target: int) -> None:
    k, way = table[BATCH, at], 1 if target > at else -1
    for place in range(at, target, way):
        table[BATCH, place] = table[BATCH, place + way]
    table[BATCH, target] = k
    for place in range(min(at, target), max(at, target)):
        table[START, place + 1] = table[START, place] + table[LENGTH, int(table[BATCH, place])]
