"""From requests to the jobs that the kernels search, under the batched engine model."""

from typing import NamedTuple

import numpy as np
import torch
from gpusa_kernels import problem as col
from gpusa_kernels.cpu import jobs as compiled_jobs
from gpusa_kernels.cpu.orders import cut_orders, likely_size, sort_keys
from gpusa_kernels.problem import FOREVER, Problem

from gpusa import checks
from gpusa.checks import Array, RowError
from gpusa.latency import LatencyModel
from gpusa.queue import Columns

MAX_BATCH = 1024
MAX_WORK_MS = 1e20  # summed run times; with more, a kernel's prices could pass FOREVER


class Sizes(NamedTuple):
    problems: int
    jobs: int  # of each, with padding
    max_batch: int

    @classmethod
    def of(cls, problem: Problem) -> "Sizes":
        groups, count, _ = problem.jobs.shape
        return cls(groups, count, int(max(problem.terms.numpy()[:, col.MAX_BATCH].tolist())))

    @property
    def all_jobs(self) -> int:
        return self.problems * self.jobs


def batch_limit(max_batch: int, count: int) -> int:
    """The largest batch that this many requests can form."""
    limit = min(checks.whole("max_batch", max_batch, 1), max(count, 1))
    return checks.whole("max_batch", limit, 1, MAX_BATCH)


def job_table(queue: Columns, model: LatencyModel, max_batch: int) -> Array:
    """[N, JOB_COLUMNS], in row order. Times count from now; the time waited comes off the SLOs."""
    if min(*model.prefill, *model.decode) < 0 or model.prefill[1] + model.prefill[3] == 0:
        _refuse_negative_times(queue, model, max_batch)
    terms = model.prefill, model.token, model.attention
    jobs, work_ms = compiled_jobs.job_table(np.array(queue), *terms, max_batch)
    if work_ms > MAX_WORK_MS:
        row = int(cost(np.abs(jobs), max_batch).argmax())
        column = "input_len" if queue.input_len[row] > queue.output_len[row] else "output_len"
        cause = (
            f"the predicted run times sum to {work_ms:.3g} ms, over the limit of {MAX_WORK_MS:g}"
        )
        raise RowError(row, column, f"{cause}, and this request's is the longest")
    return jobs


def cost(jobs: Array, size: Array | int) -> Array:
    return jobs[:, col.COST] + jobs[:, col.COST_SLOPE] * size


def latest_start(jobs: Array, size: Array | int) -> Array:
    by_end = jobs[:, col.END_BY] - jobs[:, col.COST_SLOPE] * size
    by_first = jobs[:, col.FIRST_BY] - jobs[:, col.FIRST_SLOPE] * size
    fits = (jobs[:, col.MIN_SIZE] <= size) & (size <= jobs[:, col.MAX_SIZE])
    return np.where(fits, np.minimum(by_end, by_first), -FOREVER)


def single_problem(jobs: Array, queue: Columns, max_batch: int, weight: float = 1.0) -> Problem:
    terms = np.array([[len(jobs), max_batch, 0.0, queue.waited_ms.sum(), 0.0]])
    return Problem(torch.from_numpy(jobs[None]), torch.from_numpy(terms), weight)


def _refuse_negative_times(queue: Columns, model: LatencyModel, max_batch: int) -> None:
    """The model is linear in size and in length, so the corners are enough."""
    for size in (1, max_batch):
        prefill = model.prefill_ms(size, queue.input_len)
        first = model.decode_ms(size, queue.input_len, 1)
        last = model.decode_ms(size, queue.input_len + np.maximum(queue.output_len - 1, 0), 1)
        whole = prefill + model.decode_ms(size, queue.input_len, queue.output_len)
        for column, what, times, bad in (
            ("input_len", "negative prefill time", prefill, prefill < 0),
            ("input_len", "negative time per token", first, first < 0),
            ("output_len", "negative time per token", last, last < 0),
            ("input_len", "run of no time at all", whole, whole <= 0),
        ):
            if bad.any():
                row = int(bad.argmax())
                cause = f"the model predicts a {what} ({times[row]:.4g} ms at batch size {size})"
                raise RowError(row, column, cause)


def sorted_plans(
    queue: Columns, jobs: Array, max_batch: Array, cut: int, instances: int = 1
) -> tuple[Array, Array]:
    """The rows [N] in cost order, and for those rows each heuristic's batch numbers [a few, N].

    Cost order is that in a batch of the likely size, since long prompts rise in it with the size.
    `max_batch` is [1] or, where it differs by row, [N]. A new batch begins every `cut` rows.
    """
    times = queue.slo_e2e_ms, queue.slo_ttft_ms, queue.waited_ms
    table = sort_keys(*times, jobs, max_batch, likely_size(jobs, instances))
    table.sort()
    return cut_orders(table, cut)


def sorted_problem(
    queue: Columns, jobs: Array, max_batch: int, weight: float
) -> tuple[Problem, Array, Array]:
    """(the problem with its jobs in cost order, the rows in that order, the heuristics' plans)."""
    rows, starts = sorted_plans(queue, jobs, np.array([max_batch]), max_batch)
    return single_problem(jobs.take(rows, 0), queue, max_batch, weight), rows, starts
