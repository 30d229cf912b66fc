"""A lower limit on batch size, for a queue whose batches will be far smaller than its own limit.

Pairs and exchanges keep a seat for every job that a batch may hold. Thousands of tiny batches with
a thousand seats each would take gigabytes, and longer to set up than any budget.
"""

import numpy as np
import torch
from gpusa_kernels import cpu
from gpusa_kernels.problem import COUNT, MAX_BATCH, Problem

from gpusa.checks import Array
from gpusa.search.costs import Sizes

LEAST, TIMES = 128, 16  # the limit is at least this, and so many times the likely size


def limit(problem: Problem, sizes: Sizes) -> int:
    if sizes.max_batch <= LEAST:
        return sizes.max_batch
    return int(min(max(TIMES * cpu.likely_size_in(problem), LEAST), sizes.max_batch))


def narrow(
    problem: Problem, starts: Array, warm: Array | None, most: int
) -> tuple[Problem, Array, Array | None]:
    """The problem with batches of at most `most`, and those of `starts` and `warm` that keep to
    that. The last start is cost order."""
    terms, jobs = problem.terms.numpy().copy(), np.arange(starts.shape[2])
    terms[:, MAX_BATCH] = np.minimum(terms[:, MAX_BATCH], most)
    even = (jobs // terms[:, MAX_BATCH, None] * (jobs < terms[:, COUNT, None])).astype(np.int32)
    kept = [] if warm is None else [k for k, plan in enumerate(warm[0]) if _largest(plan) <= most]
    own = np.concatenate((starts[:, kept], even[:, None]), 1)
    narrowed = problem._replace(terms=torch.from_numpy(terms))
    return narrowed, own, np.ascontiguousarray(own[:, :-1]) if kept else None


def _largest(plan: Array) -> int:
    return int(np.bincount(plan).max())
