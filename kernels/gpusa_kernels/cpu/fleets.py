"""Spreading requests over instances, and laying their problems side by side."""

import numpy as np

from gpusa_kernels import problem as col
from gpusa_kernels.cpu.jit import Array, compiled
from gpusa_kernels.cpu.scoring import score_plan


@compiled
def lay_out(
    jobs: Array, home: Array, limit: Array, rows: Array, ranks: Array, waited_ms: Array
) -> tuple[Array, Array, Array, Array]:
    """One padded problem for each instance, from `rows` in cost order and their `ranks` [S, N].

    Returns its jobs, terms and starts, and where each job is in `rows` [K, widest], or -1.
    """
    groups, sizes = len(limit), np.zeros(len(limit), np.int64)
    for k in home:
        sizes[k] += 1
    width = max(sizes.max(), 1)
    table, terms = np.zeros((groups, width, col.JOB_COLUMNS)), np.zeros((groups, col.TERM_COLUMNS))
    starts, members = np.zeros((groups, len(ranks), width), np.int32), np.full((groups, width), -1)
    seats, order = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    for at, row in enumerate(rows):
        k = home[row]
        seats[at] = seat = int(terms[k, col.COUNT])
        members[k, seat], terms[k, col.COUNT] = at, seat + 1
        for column in range(col.JOB_COLUMNS):
            table[k, seat, column] = jobs[row, column]
    for s in range(len(ranks)):
        placed = np.zeros(groups, np.int64)
        for at in range(len(rows)):
            order[ranks[s, at]] = at
        for job in order:
            k = home[rows[job]]
            starts[k, s, seats[job]], placed[k] = placed[k] // limit[k], placed[k] + 1

    # G is one ratio over all instances, so each problem carries the others' scores as its base.
    scores = [score_plan(table[k], terms[k], starts[k, 0]) for k in range(groups)]
    all_met, all_total = 0.0, waited_ms.sum()
    for met, total in scores:
        all_met, all_total = all_met + met, all_total + total
    for k, (met, total) in enumerate(scores):
        terms[k, col.MAX_BATCH] = limit[k]
        terms[k, col.BASE_MET], terms[k, col.BASE_TOTAL] = all_met - met, all_total - total
    return table, terms, starts, members


@compiled
def number_through(found: Array, members: Array, count: int) -> tuple[Array, Array]:
    """Batch numbers [N] that run on from one instance to the next, and each batch's instance."""
    numbers, homes, batches = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for k in range(len(members)):
        before = batches
        for seat, at in enumerate(members[k]):
            if at >= 0:
                numbers[at] = number = before + found[k, seat]
                homes[number], batches = k, max(batches, number + 1)
    return numbers, homes[:batches]


@compiled
def least_work(
    tables: Array, kind: Array, order: Array, tokens: Array, capacity: Array, limit: Array
) -> Array:
    """Deal the requests in cost order, a batch at a time, to whichever would end it soonest.

    Dealing whole batches keeps requests of like cost together, which is what makes a batch cheap.
    """
    home, work = np.empty(len(order), np.int64), np.zeros(len(limit))
    share, taken = -(-len(order) // len(limit)), 0
    while taken < len(order):
        best, best_size, soonest = 0, 0, np.inf
        for k in range(len(limit)):
            size, length = 0, 0.0
            most = min(limit[k], share, len(order) - taken)
            while size < most and tokens[order[taken + size]] <= capacity[k]:
                job = tables[kind[k], order[taken + size]]
                length = max(length, job[col.COST] + job[col.COST_SLOPE] * most)
                size += 1
            if size and work[k] + length < soonest:
                best, best_size, soonest = k, size, work[k] + length
        for i in range(taken, taken + best_size):
            home[order[i]] = best
        work[best], taken = soonest, taken + best_size
    return home


@compiled
def most_memory(tokens: Array, capacity: Array, given: Array) -> Array:
    """The instance for each request in turn. `given` [K] keeps this round's tokens."""
    home = np.empty(len(tokens), np.int64)
    for i in range(len(tokens)):
        for _ in range(2):
            most = -np.inf
            for k in range(len(capacity)):
                left = min(capacity[k], 1e12) - given[k]
                if tokens[i] <= capacity[k] and left > most:
                    home[i], most = k, left
            if most >= tokens[i]:
                break
            given[:] = 0
        given[home[i]] += tokens[i]
    return home
