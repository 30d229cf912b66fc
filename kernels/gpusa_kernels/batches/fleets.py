"""Spreading requests over instances."""

import numpy as np

from gpusa_kernels.batches import problem as col
from gpusa_kernels.jit import Array, compiled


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
