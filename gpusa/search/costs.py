"""From requests to the jobs that the kernels search, under the batched engine model."""

import numpy as np
from gpusa_kernels.batches import jobs as compiled_jobs
from gpusa_kernels.batches import problem as col
from gpusa_kernels.batches.problem import FOREVER, TINY, Problem

from gpusa import checks
from gpusa.checks import Array, RowError
from gpusa.latency import LatencyModel
from gpusa.queue import Columns

MAX_BATCH = 1024
MAX_WORK_MS = 1e20  # summed run times; with more, a kernel's prices could pass FOREVER
BASELINES = "sjf", "fcfs", "edf"
LIKELY = 0.68  # of the square-root rule's batch size, since a search gains most in smaller batches
ROW_BITS = (1 << 17) - 1  # hold the row of the longest queue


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


def cost(jobs: Array, size: Array | float) -> Array:
    return jobs[:, col.COST] + jobs[:, col.COST_SLOPE] * size


def latest_start(jobs: Array, size: Array | int) -> Array:
    by_end = jobs[:, col.END_BY] - jobs[:, col.COST_SLOPE] * size
    by_first = jobs[:, col.FIRST_BY] - jobs[:, col.FIRST_SLOPE] * size
    fits = (jobs[:, col.MIN_SIZE] <= size) & (size <= jobs[:, col.MAX_SIZE])
    return np.where(fits, np.minimum(by_end, by_first), -FOREVER)


def problem_of(queue: Columns, jobs: Array, max_batch: int, weight: float = 1.0) -> Problem:
    return Problem(jobs, int(max_batch), weight, 0.0, float(queue.waited_ms.sum()))


def baseline_order(rule: str, queue: Columns, jobs: Array, max_batch: int) -> Array:
    """The rows by one of BASELINES: the cost or the latest start in a full batch, or the wait."""
    if rule == "fcfs":
        return _sorted(-queue.waited_ms)
    return _sorted((cost if rule == "sjf" else latest_start)(jobs, max_batch))


def baseline_plan(rule: str, queue: Columns, problem: Problem, kv_tokens: float) -> Array:
    """[N]: each row's batch, when that order fills each batch."""
    order = baseline_order(rule, queue, problem.jobs, problem.max_batch)
    return fill(order, np.zeros(len(order), np.int32), queue, problem.max_batch, kv_tokens)


def fill(order: Array, wanted: Array, queue: Columns, max_batch: int, kv_tokens: float) -> Array:
    """`wanted` [N] has each row's batch, and so has the result, whose batches fit in memory."""
    tokens = queue.input_len + queue.output_len
    return compiled_jobs.fill_batches(order, wanted, tokens, int(max_batch), float(kv_tokens))


def cost_order(jobs: Array, max_batch: int) -> Array:
    """The rows by cost in a batch of the likely size, since long prompts rise in it with the size.

    A larger batch spreads its fixed cost, which all later jobs wait for, and slows each of its own
    jobs. The two balance at sqrt(jobs * fixed / slope).
    """
    sample = jobs[:: len(jobs) // 256 | 1, : col.COST_SLOPE + 1]  # odd: kinds of job may alternate
    fixed, slope = np.sqrt(sample.clip(0)).sum(0)
    likely = LIKELY * len(jobs) ** 0.5 * fixed / max(slope, TINY)
    return _sorted(cost(jobs, min(max(likely, 1), max_batch)))


def _sorted(keys: Array) -> Array:
    """A stable argsort, in which keys that agree to ten digits are tied. NumPy sorts values several
    times faster than indices, so each row takes the place of its key's last bits."""
    bits = keys.view(np.int64)
    magnitude = bits & (2**63 - 1 - ROW_BITS)
    return np.sort(np.where(bits < 0, -magnitude, magnitude) | np.arange(len(keys))) & ROW_BITS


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
