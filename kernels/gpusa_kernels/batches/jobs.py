"""From requests to jobs, and from a plan to each request's times."""

import numpy as np

from gpusa_kernels.batches import problem as col
from gpusa_kernels.batches.cpu.scoring import cost, latest
from gpusa_kernels.batches.problem import FOREVER
from gpusa_kernels.jit import Array, compiled, inlined

Coefficients = tuple[float, float, float, float]
TIE_MS = 1e-7  # a request that lands exactly on its SLO is met, whichever way the sums round


@inlined
def _by_size(terms: Coefficients, length: float) -> tuple[float, float]:
    """The time at this length as (fixed part, slope in batch size)."""
    return terms[2] * length + terms[3], terms[0] * length + terms[1]


@compiled
def job_table(
    columns: Array,
    prefill_terms: Coefficients,
    decode_terms: Coefficients,
    attention: float,
    max_batch: int,
) -> tuple[Array, float]:
    """(the table, a bound on the summed costs in any plan)."""
    jobs, work = np.zeros((columns.shape[1], col.JOB_COLUMNS)), 0.0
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
        work += abs(jobs[i, col.COST]) + abs(jobs[i, col.COST_SLOPE]) * max_batch
        for k in range(col.JOB_COLUMNS):
            jobs[i, k] = min(max(jobs[i, k], -FOREVER), FOREVER)
    return jobs, work


@compiled
def time_plan(jobs: Array, order: Array, sizes: Array, homes: Array) -> tuple[Array, ...]:
    """Each row's position, whether it is met, its start and its finish."""
    priority, met = np.empty(len(order), np.int64), np.empty(len(order), np.bool_)
    start, finish = np.empty(len(order)), np.empty(len(order))
    first, end = 0, 0.0
    for k, size in enumerate(sizes):
        now = end = end if homes[k] == homes[max(k - 1, 0)] else 0.0
        for position in range(first, first + size):
            i = order[position]
            priority[i], met[i] = position, now <= latest(jobs, i, float(size))
            start[i], finish[i] = now, now + cost(jobs, i, float(size))
            end = max(end, finish[i])
        first += size
    return priority, met, start, finish


@compiled
def fill_batches(
    order: Array, wanted: Array, tokens: Array, max_batch: int, kv_tokens: float
) -> Array:
    """[N]: each row's batch, when `order` is cut wherever the batch that is `wanted` changes, and
    where slots or memory run out. Those that did not fit join the next batch."""
    plan = np.empty(len(order), np.int32)
    number = size = 0
    held, spilled = 0.0, False
    for position, i in enumerate(order):
        changes = position > 0 and wanted[i] != wanted[order[position - 1]]
        if size and (
            size == max_batch or held + tokens[i] > kv_tokens or (changes and not spilled)
        ):
            number, size, held, spilled = number + 1, 0, 0.0, not changes
        spilled &= not changes
        plan[i], size, held = number, size + 1, held + tokens[i]
    return plan
