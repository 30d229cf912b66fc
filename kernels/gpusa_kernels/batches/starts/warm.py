"""The last round's plan as a start."""

import numpy as np

from gpusa_kernels.batches.problem import MAX_SIZE, Problem
from gpusa_kernels.jit import Array, compiled

# Of the arrivals' own batches. Free slots leave with the batches that are served, and a search
# seldom makes more, so a plan would run out of the small batches that tight TPOTs need.
FILL = 0.4


@compiled
def add_arrivals(problem: Problem, plan: Array) -> None:
    """Give a batch to each arrival, whose place in `plan` [N] is negative, and number the batches
    anew.

    Arrivals form batches of their own, each after the last old one that is cheaper, and only FILL
    full if any job needs a small batch.
    """
    jobs, count, size, batches = problem.jobs, len(plan), problem.max_batch, 0
    for i in range(count):
        batches = max(batches, plan[i] + 1)
        if 1 <= jobs[i, MAX_SIZE] < problem.max_batch:
            size = int(FILL * problem.max_batch + 0.5)
    costliest, number = np.full(batches, count), np.zeros(batches, np.int64)
    for i in range(count):
        if plan[i] >= 0:
            costliest[plan[i]] = i
    # Counts back from the last batch, so that the one that is not full is the cheapest.
    made, k, slots = 0, batches - 1, 0
    for i in range(count - 1, -2, -1):
        if i >= 0 and plan[i] >= 0:
            continue
        if i < 0 or not slots:
            while k >= 0 and costliest[k] > i:
                made += costliest[k] < count
                number[k], k = made, k - 1
            made, slots = made + (i >= 0), size
        if i >= 0:
            plan[i], slots = -made, slots - 1
    for i in range(count):
        plan[i] = made + (plan[i] if plan[i] < 0 else -number[plan[i]])
