"""A starting plan that cuts cost order into uneven batches, by a shortest path over the cuts.

A large batch slows each of its jobs, so cheap jobs do best in small ones. A chain is slow to find
that out: it must make each batch, and then move a great many jobs across.
"""

import numpy as np

from gpusa_kernels import problem as col
from gpusa_kernels.cpu.jit import Array, compiled, internal, unsigned
from gpusa_kernels.cpu.starts import even_cut
from gpusa_kernels.problem import COUNT, FOREVER, JOB_COLUMNS, MAX_BATCH, PRICE

# Rows of a table of the best path to each cut: its total less the worth of its met jobs, its end,
# its number of batches, and the cut before. SLOPES sums the cost slopes up to the cut.
SPENT, NOW, BATCHES, BEFORE, SLOPES = range(5)
LARGEST = 2  # of a batch, over the best even size, so that the sizes tried are of use


@compiled
def cut_plans(jobs: Array, terms: Array, weight: float, sizes: int) -> Array:
    """[P, 1, N]. About this many `sizes` of batch are tried."""
    batch = np.zeros((len(terms), 1, jobs.shape[1]), np.int32)
    columns, paths = np.empty((JOB_COLUMNS, jobs.shape[1])), np.empty((5, jobs.shape[1] + 1))
    for p in range(len(terms)):
        count, most = int(terms[p, COUNT]), int(terms[p, MAX_BATCH])
        if not count:
            continue
        usual, worth, _, _ = even_cut(jobs[p], terms[p], weight, batch[p, 0])
        most = min(most, LARGEST * usual)
        grain = -(-most // sizes)
        for i in range(count):
            for column in range(JOB_COLUMNS):
                columns[column, i] = jobs[p, i, column]
        _find_paths(columns, count, most, grain, worth, terms[p, PRICE], paths)
        while count:
            first = int(paths[BEFORE, count])
            for i in range(first, count):
                batch[p, 0, i] = paths[BATCHES, first]
            count = first
    return batch


@internal
def _find_paths(
    job: Array, count: int, most: int, grain: int, worth: float, outside: float, paths: Array
) -> None:
    """Cuts are `grain` apart, counted from the costliest job."""
    paths[SPENT, 0] = paths[NOW, 0] = paths[BATCHES, 0] = paths[SLOPES, 0] = 0.0
    for i in range(count):
        paths[SLOPES, i + 1] = paths[SLOPES, i] + job[col.COST_SLOPE, i]
    for stop in range((count - 1) % grain + 1, count + 1, grain):
        paths[SPENT, stop] = FOREVER
        for cut in range(stop - grain, -grain, -grain):
            first = max(cut, 0)
            size, now = float(stop - first), paths[NOW, first]
            if size > most:
                break
            length, hits = 0.0, 0
            for i in range(unsigned(first), unsigned(stop)):
                own = job[col.COST, i] + job[col.COST_SLOPE, i] * size
                by_end = job[col.END_BY, i] - job[col.COST_SLOPE, i] * size
                met = now <= min(by_end, job[col.FIRST_BY, i] - job[col.FIRST_SLOPE, i] * size)
                met &= (job[col.MIN_SIZE, i] <= size) & (size <= job[col.MAX_SIZE, i])
                length, hits = max(length, own), hits + met
            spent = paths[SPENT, first] + length * (count - stop + outside) - worth * hits
            spent += size * (paths[SLOPES, stop] - paths[SLOPES, first])
            if spent < paths[SPENT, stop]:
                paths[SPENT, stop], paths[NOW, stop] = spent, now + length
                paths[BATCHES, stop], paths[BEFORE, stop] = paths[BATCHES, first] + 1, first
