"""Fitting the latency model to observed steps."""

import numpy as np

from gpusa_kernels.engine.costs import TERMS
from gpusa_kernels.jit import Array, compiled

PRIOR_WEIGHT = 0.05  # of the starting model's shape, against 1 for each observed step
OUTLIER = 5.0  # a step this many times slower than usual is a stall


@compiled
def fit_steps(prior: Array, steps: Array) -> Array:
    """Least squares of relative error, drawn towards `prior`, with no coefficient near zero.

    Coordinate descent. The second pass weighs and trims the steps by the first pass's fit.
    """
    fit = prior.copy()
    for second in range(2):
        gram, target = np.zeros((TERMS, TERMS)), np.zeros(TERMS)
        for step in steps:
            expected = 1e-9
            for a in range(TERMS):
                expected += step[a] * fit[a]
            if second and step[TERMS] > OUTLIER * expected:
                continue
            for a in range(TERMS):
                target[a] += step[a] * min(step[TERMS], OUTLIER * expected) / expected**2
                for b in range(TERMS):
                    gram[a, b] += step[a] * step[b] / expected**2
        for a in range(TERMS):
            pull = PRIOR_WEIGHT * gram[a, a] / len(steps) + 1e-30
            gram[a, a] += pull
            target[a] += pull * prior[a]
        for _ in range(400):
            for a in range(TERMS):
                rest = target[a]
                for b in range(TERMS):
                    rest -= gram[a, b] * fit[b]
                fit[a] = min(max(fit[a] + rest / gram[a, a], 1e-3 * prior[a]), 1e9)
    return fit
