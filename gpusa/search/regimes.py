"""Which search serves a queue. The command asks before it has imported torch."""

MAX_BATCHES = 2, 128  # the range of `max_batch` that pairs serve
LARGE = (161, 8), (96, 16)  # a large queue has at least so many jobs and batches, by either pair
# The least jobs and `max_batch`, and the batches that there must be fewer of.
FEW_WIDE = 96, 16, 32


def has_pairs(jobs: int, max_batch: int, least_batches: int) -> bool:
    return MAX_BATCHES[0] <= max_batch <= MAX_BATCHES[1] and jobs >= least_batches * max_batch


def is_large(jobs: int, max_batch: int) -> bool:
    return any(jobs >= least and has_pairs(jobs, max_batch, batches) for least, batches in LARGE)


def has_few_wide_batches(jobs: int, max_batch: int) -> bool:
    """Single moves then find the shape of a plan best, and exchanges fill it best."""
    least_jobs, least_batch, batches = FEW_WIDE
    return least_batch <= max_batch <= MAX_BATCHES[1] and least_jobs <= jobs < batches * max_batch
