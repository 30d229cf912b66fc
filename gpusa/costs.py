"""From requests to the jobs that the kernels search, under the batched engine model."""

import numpy as np
import torch
from gpusa_kernels import problem as col
from gpusa_kernels.cpu.jit import compiled
from gpusa_kernels.problem import FOREVER, Problem

from gpusa import checks
from gpusa.checks import Array, RowError
from gpusa.latency import Coefficients, LatencyModel, by_size
from gpusa.queue import Columns

MAX_BATCH = 1024
TIE_MS = 1e-7  # a request that lands exactly on its SLO is met, whichever way the sums round

_by_size = compiled(by_size)


def batch_limit(max_batch: int, count: int) -> int:
    """The largest batch that this many requests can form."""
    limit = min(checks.whole("max_batch", max_batch, 1), max(count, 1))
    return checks.whole("max_batch", limit, 1, MAX_BATCH)


def job_table(queue: Columns, model: LatencyModel, max_batch: int) -> Array:
    """[N, JOB_COLUMNS], in row order. Times count from now; the time waited comes off the SLOs."""
    if min(*model.prefill, *model.decode) < 0 or model.prefill[1] + model.prefill[3] == 0:
        _refuse_negative_times(queue, model, max_batch)
    return _job_table(np.array(queue), model.prefill, model.decode, model.attention)


@compiled
def _job_table(
    columns: Array, prefill_terms: Coefficients, decode_terms: Coefficients, attention: float
) -> Array:
    jobs = np.zeros((columns.shape[1], col.JOB_COLUMNS))
    for i in range(len(jobs)):
        inputs, outputs, e2e, ttft, tpot, waited = columns[:, i]
        prefill, prefill_slope = _by_size(prefill_terms, inputs)
        prefill_slope += attention * inputs * inputs / 2
        token, token_slope = _by_size(decode_terms, inputs + (outputs + 1) / 2)
        jobs[i, col.COST] = prefill + token * outputs
        jobs[i, col.COST_SLOPE] = prefill_slope + token_slope * outputs
        jobs[i, col.END_BY] = e2e - waited - jobs[i, col.COST] + TIE_MS
        jobs[i, col.FIRST_BY] = ttft - waited - prefill + TIE_MS
        jobs[i, col.FIRST_SLOPE] = prefill_slope
        # The TPOT SLO holds where token + token_slope * size <= slo: a bound on one side of size.
        bound = np.floor((min(tpot, FOREVER) - token + TIE_MS) / max(abs(token_slope), 1e-30))
        jobs[i, col.MAX_SIZE] = bound if token_slope >= 0 else FOREVER
        jobs[i, col.MIN_SIZE] = 0.0 if token_slope >= 0 else -bound
        for k in range(col.JOB_COLUMNS):
            jobs[i, k] = min(max(jobs[i, k], -FOREVER), FOREVER)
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
