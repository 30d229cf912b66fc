"""Which search serves a queue. The command asks before it has imported torch."""

# A large queue has at least so many jobs and full batches, by any of these pairs. From 500 jobs the
# best plans have many batches whatever the limit, since a larger batch slows each of its jobs.
LARGE = (500, 0), (161, 8), (96, 16)
FEW_JOBS = 96, 160
FEW_BATCHES, WIDE = 32, 16  # fewer batches than this, of at least so many seats


def has_pairs(jobs: int, max_batch: int, least_batches: int) -> bool:
    return max_batch > 1 and jobs >= least_batches * max_batch


def is_large(jobs: int, max_batch: int) -> bool:
    return any(jobs >= least and has_pairs(jobs, max_batch, batches) for least, batches in LARGE)


def suits_both(jobs: int, max_batch: int) -> bool:
    """With few jobs or a few wide batches, the search of a small queue finds a plan's shape best,
    and that of a large one fills it best."""
    if jobs < FEW_JOBS[0] or not has_pairs(jobs, max_batch, 0):
        return False
    return jobs <= FEW_JOBS[1] or (max_batch >= WIDE and jobs < FEW_BATCHES * max_batch)
