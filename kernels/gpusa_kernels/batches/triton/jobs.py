"""A block of jobs as a tuple of `Problem.jobs`' columns."""

import triton
import triton.language as tl

from gpusa_kernels.batches import problem

_COLUMNS = tl.constexpr(problem.JOB_COLUMNS)


@triton.jit
def load_jobs(jobs: tl.tensor, index: tl.tensor, real: tl.tensor, dtype: tl.constexpr) -> tl.tuple:
    row = jobs + index * _COLUMNS
    return (
        tl.load(row, real, 0.0).to(dtype),
        tl.load(row + 1, real, 0.0).to(dtype),
        tl.load(row + 2, real, 0.0).to(dtype),
        tl.load(row + 3, real, 0.0).to(dtype),
        tl.load(row + 4, real, 0.0).to(dtype),
        tl.load(row + 5, real, 0.0).to(dtype),
        tl.load(row + 6, real, -1.0).to(dtype),  # so padding is never on time
    )


@triton.jit
def on_time(job: tl.tuple, start: tl.tensor, size: tl.tensor) -> tl.tensor:
    _, cost_slope, end_by, first_by, first_slope, min_size, max_size = job
    latest = tl.minimum(end_by - cost_slope * size, first_by - first_slope * size)
    return (start <= latest) & (min_size <= size) & (size <= max_size)
