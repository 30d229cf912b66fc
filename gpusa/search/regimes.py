"""Which search serves a queue. The command asks before it has imported torch."""

MAX_BATCHES = 2, 128  # the range of `max_batch` that pairs serve
LARGE = (161, 8), (96, 16)  # a large queue has at least so many jobs and batches, by either pair


def has_pairs(jobs: int, max_batch: int, least_batches: int) -> bool:
    return MAX_BATCHES[0] <= max_batch <= MAX_BATCHES[1] and jobs >= least_batches * max_batch


def is_large(jobs: int, max_batch: int) -> bool:
    return any(jobs >= least and has_pairs(jobs, max_batch, batches) for least, batches in LARGE)
