"""Cost order in even batches, which the builders of starting plans measure themselves by."""

from gpusa_kernels.cpu.jit import Array, allocating, unsigned
from gpusa_kernels.cpu.scoring import energy, score_plan
from gpusa_kernels.problem import COUNT, FOREVER, MAX_BATCH


@allocating
def even_cut(jobs: Array, terms: Array, weight: float, batch: Array) -> tuple[int, float]:
    """The best single batch size for cost order, and the total that a met job is worth there."""
    count, size = int(terms[COUNT]), int(terms[MAX_BATCH])
    lowest, best, worth, misses = FOREVER, size, 0.0, 0
    while size and misses < 2:
        for i in range(count):
            batch[i] = unsigned(i) // unsigned(size)
        met, total = score_plan(jobs, terms, batch)
        misses += 1
        if energy(met, total, weight) < lowest:
            lowest, misses = energy(met, total, weight), int(met > 0)
            best, worth = size, weight * total / max(met, 1.0)
        size = size * 2 // 3
    return best, worth
