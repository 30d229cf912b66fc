"""Output lengths, from tables of quantiles."""

from typing import NamedTuple

import numpy as np

from gpusa_kernels.engine.table import Request
from gpusa_kernels.jit import Array, compiled, hot, internal

POINTS = 128  # quantiles that stand for a class's distribution
LONG_POINT = 102  # the 80th percentile, which the step rule takes for a long output
BANDS = 24  # of prompt length, each half an octave wide from 32 tokens up, learned apart
BORROWED = 8  # quantiles of the whole class that count among each band's own samples


class Distributions(NamedTuple):
    """Of output length, with a row for each band of each class."""

    quantiles: Array  # [rows, POINTS]
    known: Array  # [rows] bool: it was given or learned, and is no longer a guess


@compiled
def by_band(seen: Array, whole: Array) -> Array:
    """[BANDS, POINTS] from `seen` in rising length, and the quantiles of the `whole` class."""
    pools, sizes = np.empty((BANDS, len(seen) + BORROWED)), np.zeros(BANDS, np.int64)
    taken = 0
    for k in range(BORROWED + 1):  # a merge, so that every pool comes out sorted
        borrowed = whole[(2 * k + 1) * POINTS // (2 * BORROWED)] if k < BORROWED else np.inf
        while taken < len(seen) and seen[taken, 1] <= borrowed:
            band = int(seen[taken, 0])
            pools[band, sizes[band]] = seen[taken, 1]
            sizes[band] += 1
            taken += 1
        for band in range(BANDS if k < BORROWED else 0):
            pools[band, sizes[band]] = borrowed
            sizes[band] += 1
    quantiles = np.empty((BANDS, POINTS))
    for band in range(BANDS):
        for k in range(POINTS):
            own = pools[band, (2 * k + 1) * sizes[band] // (2 * POINTS)]
            quantiles[band, k] = own if sizes[band] > BORROWED else whole[k]
    return quantiles


@internal
def predict(request: Request, lengths: Distributions) -> None:
    """Set its `mean_output` and `long_output`, from its hint or else its row of `lengths`."""
    pool, cap, mean = lengths.quantiles[request.length_row], request.max_tokens, 0.0
    for length in pool:
        mean += min(length, cap) / POINTS
    request.mean_output = min(request.hint, cap) if request.hint else mean
    request.guessed = not (request.hint or lengths.known[request.length_row])
    request.long_output = min(request.hint or pool[LONG_POINT], cap)


@hot
def length_at(pool: Array, hint: float, cap: float, made: float, level: float) -> float:
    """The quantile `level` of a request's output length, given that it has `made` tokens."""
    passed = np.searchsorted(pool, made, side="right")
    if hint > made:
        length = hint
    elif passed < POINTS:
        length = pool[passed + int(level * (POINTS - passed))]
    else:  # longer than any seen: anything up to as long again
        length = made * (1 + level)
    return max(np.rint(min(length, cap)), made + 1)
