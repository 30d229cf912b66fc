"""What happens to a request: it enters, is admitted, advances, may be evicted, and leaves."""

from typing import Any

import numpy as np

from gpusa_kernels.engine import tenants
from gpusa_kernels.engine.costs import Engine, chunk_ms, context
from gpusa_kernels.engine.lengths import Distributions, predict
from gpusa_kernels.engine.table import (
    CHUNKED,
    DECODES,
    DUE,
    FINISHED,
    FREE,
    NEVER,
    REQUEST,
    Request,
    Table,
    append,
    dequeue,
    enqueue,
    members,
    remove,
)
from gpusa_kernels.hashing import mix
from gpusa_kernels.jit import Array, hot, inlined, internal, signed

FORGETTING = 1 - 1 / 500  # of the totals of finished requests, at each finish
RATE_FORGETTING = 1 - 1 / 32  # of the rate of arrivals, at each arrival
OUTPUTS_AVERAGED = 8, 256  # the mean output starts as if from this many of 0, and follows so many
# The share of prompts that is reused rises over the first of these counts of arrivals, and falls
# over the second: a busy engine loses the prefixes that would have been reused.
REUSE_RISE, REUSE_FALL = 32, 512
TTFT_MEMORY = 1024  # arrivals for which a tight TTFT SLO is remembered
LEAST_TTFT_MS = 100.0  # a tighter one is not helped by shorter steps

# What a live engine reports of a request. `prefilled` counts cached tokens, and output too.
PROGRESS = np.dtype(
    [
        ("row", "i8"),
        ("resident", "?"),
        ("prefilled", "f8"),
        ("shared_tokens", "f8"),
        ("generated", "f8"),
        ("first_token_ms", "f8"),
    ]
)


def describe(count: int, **fields: Any) -> Array:
    """[count] of REQUEST, as `enter` takes them. Each field is one value, or one for each."""
    requests = np.zeros(count, REQUEST)
    for name, values in fields.items():
        requests[name] = np.minimum(values, NEVER)
    return requests


@hot
def enter(table: Table, arrivals: Array, number: int, lengths: Distributions) -> int:
    """Queue a copy of `arrivals[number]`, and return its row. One must be free."""
    totals = table.totals[0]
    table.sizes[FREE] -= 1
    row = signed(table.lists[FREE, table.sizes[FREE]])
    table.requests[row] = arrivals[number]
    request = table.requests[row]
    request.serial, request.status = totals.arrivals, DUE
    request.last_token_ms = max(request.last_token_ms, request.arrived_ms)
    predict(request, lengths)
    ttft = request.slo_ttft_ms if request.slo_ttft_ms > LEAST_TTFT_MS else NEVER
    if ttft <= totals.tightest_ttft_ms or totals.arrivals >= totals.tightest_until:
        totals.tightest_ttft_ms, totals.tightest_until = ttft, totals.arrivals + TTFT_MEMORY
    reused = max(1 - (request.prefill_left + request.shared_tokens) / request.input_len, 0.0)
    change = reused - totals.reused_share
    totals.reused_share += change / (REUSE_RISE if change > 0 else REUSE_FALL)
    gap = max(request.last_token_ms - totals.last_arrival_ms, 0.0) * (totals.arrivals > 0)
    totals.arrivals_ms = RATE_FORGETTING * totals.arrivals_ms + gap
    totals.paced_arrivals = RATE_FORGETTING * totals.paced_arrivals + (request.slo_tpot_ms < NEVER)
    totals.last_arrival_ms = max(totals.last_arrival_ms, request.last_token_ms)
    totals.arrivals += 1
    enqueue(table, row)
    return row


@hot
def revise(table: Table, row: int, arrived_ms: float, hint: float, lengths: Distributions) -> None:
    request = table.requests[row]
    shift = arrived_ms - request.arrived_ms
    request.arrived_ms, request.hint = arrived_ms, hint
    predict(request, lengths)
    if shift and not request.generated:
        request.last_token_ms += shift
        dequeue(table, row)
        enqueue(table, row)


@inlined
def admit(table: Table, request: Request, now: float) -> None:
    if not request.started:
        tenants.charge(table, request)
        table.totals[0].prompt_tokens += request.input_len
        table.totals[0].cached_tokens += max(request.input_len - request.prefill_left, 0.0)
    request.resident, request.started, request.admitted_ms = True, True, now


@internal
def evict(table: Table, engine: Engine, row: int) -> None:
    """It must prefill its prompt and its output again, which FCFS might not have had to do."""
    request = table.requests[row]
    if not request.prefill_left:
        remove(table, DECODES, row)
        enqueue(table, row)
    before, request.prefill_left = request.prefill_left, context(request) - request.shared_tokens
    request.resident = request.paused = False
    table.totals[0].evictions += 1
    table.totals[0].lag_ms += chunk_ms(engine, request, max(request.prefill_left - before, 0.0))


@internal
def advance(table: Table, truth: Engine, outputs: Array, now: float) -> None:
    """Run the step that was decided, which ends `now`. `outputs` has each row's true length.
    The requests that reach theirs move to FINISHED."""
    decodes, kept, drafting = table.lists[DECODES], 0, table.sizes[DECODES]
    table.sizes[FINISHED] = 0
    for place, row in enumerate(members(table, CHUNKED)):
        request = table.requests[row]
        if not request.resident:
            admit(table, request, now + 1e-4 * place)  # so that times tell who was first
        request.prefill_left -= request.chunk
        if not request.prefill_left:
            dequeue(table, signed(row))
            append(table, DECODES, row)
    for place, row in enumerate(members(table, DECODES)):
        request = table.requests[row]
        if not request.paused:
            request.first_token_ms = request.first_token_ms if request.generated else now
            made = request.generated + 1 + (_accepted(truth, request) if place < drafting else 0.0)
            request.generated, request.last_token_ms = min(made, outputs[row]), now
        if request.generated < outputs[row]:
            decodes[kept], kept = row, kept + 1
        else:
            append(table, FINISHED, row)
    table.sizes[DECODES] = kept


@inlined
def _accepted(truth: Engine, request: Request) -> float:
    """Each draft is accepted by chance, the same in every run."""
    trials, accepted = int(np.ceil(truth.drafts)), 0.0
    for trial in range(trials):
        draw = mix(mix(request.serial) + int(request.generated) * trials + trial) / 2**32
        accepted += draw * trials < truth.tokens_per_step - 1
    return accepted


@hot
def update(table: Table, engine: Engine, progress: Array, now: float) -> None:
    """Take in a live engine's reports of PROGRESS, in place of `advance`."""
    for report in progress:
        request = table.requests[report.row]
        decoding = not request.prefill_left
        # The newest token of a decode request is not computed yet.
        left = max(request.input_len + report.generated - report.prefilled, 1.0)
        left *= not (report.resident and report.generated and left == 1)
        if request.resident and (not report.resident or (decoding and left > 0)):
            evict(table, engine, report.row)
            decoding = False
        if report.resident and not request.resident:
            admit(table, request, now)
        new_tokens = report.generated > request.generated
        if new_tokens:
            request.last_token_ms = now
        request.shared_tokens = min(report.shared_tokens, request.input_len - 1)
        request.generated, request.first_token_ms = report.generated, report.first_token_ms
        request.prefill_left = left
        if not decoding and (new_tokens or not left):
            dequeue(table, report.row)
            if left:
                enqueue(table, report.row)
            else:
                append(table, DECODES, report.row)


@hot
def unlist(table: Table, row: int) -> None:
    """Take a request out of the engine's queues, before it leaves."""
    if table.requests[row].prefill_left:
        dequeue(table, row)
    else:
        remove(table, DECODES, row)


@hot
def leave(table: Table, row: int, completed: bool, now: float) -> None:
    """Free the row of a request that is in no queue. Only one that `completed` is counted."""
    append(table, FREE, row)
    if completed:
        request, totals = table.requests[row], table.totals[0]
        totals.finished += 1
        totals.counted = FORGETTING * totals.counted + 1
        totals.met = FORGETTING * totals.met + _met(request, now)
        totals.latency_ms = FORGETTING * totals.latency_ms + now - request.arrived_ms
        averaged = min(totals.finished + OUTPUTS_AVERAGED[0], OUTPUTS_AVERAGED[1])
        totals.mean_output += (request.generated - totals.mean_output) / averaged


@inlined
def _met(request: Request, now: float) -> bool:
    first, arrived = request.first_token_ms, request.arrived_ms
    steady = now - first <= request.slo_tpot_ms * (request.generated - 1) or request.generated < 2
    return steady and first - arrived <= request.slo_ttft_ms and now - arrived <= request.slo_e2e_ms
