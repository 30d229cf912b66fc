"""The bound on waiting: `max_wait_ms`, plus three times the longest wait under FCFS.

FCFS's wait is estimated from below. An engine that took only full steps would have the backlog
that we have, less our *lag*: the time that our shorter steps and our evictions have wasted since
the queue was last empty.
"""

from typing import NamedTuple

from gpusa_kernels.engine.costs import (
    Engine,
    Running,
    Step,
    decode_ms,
    prefill_ms,
    prefill_overhead_ms,
    step_ms,
    token_ms,
)
from gpusa_kernels.engine.table import (
    BY_WAIT,
    CRITICAL,
    NEVER,
    OVERDUE,
    Request,
    Table,
    members,
)
from gpusa_kernels.jit import inlined, internal

TIMES_FCFS = 3.0
# The rest of `max_wait_ms` is kept against error. Half way through it, a request turns critical.
PLANNED_SHARE, CRITICAL_SHARE = 0.9, 0.05
CAUTION = 1.1  # the work ahead of a request is taken to last this many times its estimate
LONG_LAG_MS = 100_000.0  # and so is the lag beyond this, whose error the rest would not cover
OVERLOADED_BELOW = 0.75  # the attainment of late
DRAINED = 0.75  # of the allowed wait, that every request then has in hand
REUSE_DISCOUNT = 2.0  # the backlog counts for less, by this many times the share that is reused
DOUBTED_SHARE = 0.1  # of the backlog's decoding, which is only predicted
FCFS_CROWD = 2.5  # with a queue, FCFS decodes up to this many times as many requests as we do
MEMORY_MS = 3_600_000.0  # for which FCFS's longest wait is remembered


class Backlog(NamedTuple):
    """Sums over the prefill requests."""

    prefill_ms: float
    timed_work_ms: float  # prefill and decoding, of those whose SLOs set a deadline
    overdue: bool  # whether any is


@internal
def measure(table: Table, engine: Engine, load: Running, max_wait_ms: float, now: float) -> Backlog:
    """Set each prefill request's `bound_slack_ms`: how long the engine could serve others before
    it has to serve the queue up to that request, oldest first, and at full speed."""
    totals, rows = table.totals[0], members(table, BY_WAIT)
    prefill = timed = work = shareable = decoding = 0.0
    for row in rows:
        request = table.requests[row]
        own = prefill_ms(engine, request)
        prefill += own
        own += prefill_overhead_ms(engine) * request.prefill_left / engine.token_budget
        # Neither a guess nor a long hint may lift the bound.
        if not (request.resident or request.guessed):
            tokens_ms = min(request.mean_output, totals.mean_output) * token_ms(engine, request)
            own, decoding = own + tokens_ms, decoding + tokens_ms
        if request.prefill_left < engine.token_budget:  # chunks in one step pay this term once
            shareable += engine.per_mean_chunk * request.prefill_left
        work += own
        timed += own * (min(request.slo_ttft_ms, request.slo_e2e_ms) < NEVER)
        request.bound_slack_ms = request.last_token_ms - now - CAUTION * work

    elapsed, totals.decided_ms = max(now - totals.decided_ms, 0.0), now
    totals.lag_ms = min(totals.lag_ms + totals.wasted_share * elapsed, work) * totals.queued
    fcfs_now = _fcfs_backlog_ms(table, engine, load, work, decoding) - shareable / 2
    fcfs_now -= (CAUTION - 1) * max(totals.lag_ms - LONG_LAG_MS, 0.0)
    allowed = PLANNED_SHARE * max_wait_ms + TIMES_FCFS * _longest_ms(table, max(fcfs_now, 0.0), now)
    totals.queued = True

    least = NEVER
    for place in range(len(rows) - 1, -1, -1):
        request = table.requests[rows[place]]
        request.bound_slack_ms = least = min(least, request.bound_slack_ms + allowed)
    # Under lasting overload, serving only the overdue would leave every request to wait until it
    # is overdue too. One long spell at full speed then spoils fewer SLOs than many short ones. The
    # signs of that are a low attainment, or a backlog of the very requests that are paced.
    if least < 0:
        paced = table.requests[rows[0]].slo_tpot_ms < NEVER
        totals.draining |= paced or totals.met < OVERLOADED_BELOW * totals.counted
    totals.draining &= least < DRAINED * allowed
    return Backlog(prefill, timed, least < 0)


@inlined
def _fcfs_backlog_ms(
    table: Table, engine: Engine, load: Running, work_ms: float, decoding_ms: float
) -> float:
    """What FCFS would still have of our backlog `work_ms`, of which `decoding_ms` is decoding."""
    totals, step = table.totals[0], decode_ms(engine, load.decodes, load.context_tokens)
    # FCFS puts off decoding when it has a queue, which hides up to one request's life of work.
    room = min(engine.slots / max(load.decodes, 1.0), engine.kv_tokens / max(load.held_tokens, 1.0))
    crowded = min(room, FCFS_CROWD) * (step - engine.decode_fixed)
    hidden = request_life_ms(table, engine, crowded) + DOUBTED_SHARE * decoding_ms
    hidden += min(request_life_ms(table, engine, engine.decode_fixed), decoding_ms)
    # Where prefixes are reused, FCFS might have kept some that our delays have lost.
    return work_ms * (1 - REUSE_DISCOUNT * totals.reused_share) - totals.lag_ms - hidden


@inlined
def _longest_ms(table: Table, fcfs_now: float, now: float) -> float:
    """FCFS's longest wait of late, given how long it would keep an arrival waiting now.

    The longest wait still under way is revised if the backlog falls faster than time passes, so
    one that was overrated leaves no trace.
    """
    totals = table.totals[0]
    waited = now - totals.open_wait_since_ms
    totals.open_wait_ms = min(totals.open_wait_ms, waited + fcfs_now) * totals.queued
    reached = min(totals.open_wait_ms, waited)
    if reached >= totals.fcfs_wait_ms or now > totals.fcfs_wait_until_ms:
        totals.fcfs_wait_ms, totals.fcfs_wait_until_ms = reached, now + MEMORY_MS
    if fcfs_now > totals.open_wait_ms or waited >= totals.open_wait_ms:
        totals.open_wait_ms, totals.open_wait_since_ms = fcfs_now, now
    return max(totals.fcfs_wait_ms, totals.open_wait_ms)


@inlined
def promote(request: Request, max_wait_ms: float) -> bool:
    """If a request is overdue, put it first, and say so."""
    if request.bound_slack_ms >= 0:
        return False
    request.status, request.key = OVERDUE, request.last_token_ms
    if request.bound_slack_ms < -CRITICAL_SHARE * max_wait_ms:
        request.rank, request.status = -NEVER, CRITICAL
    return True


@inlined
def note_waste(table: Table, engine: Engine, load: Running, step: Step) -> None:
    """A step wastes its fixed costs as far as it fills neither the budget, the slots nor memory."""
    filled = (step.prefill_tokens + step.decodes + step.draft_tokens) / engine.token_budget
    held = min(load.held_tokens, step.context_tokens)  # by the requests that decode
    used = max(filled, step.decodes / engine.slots, held / engine.kv_tokens)
    mean_context = step.context_tokens / max(step.decodes, 1.0)
    wasted = (engine.decode_fixed + engine.per_mean_context * mean_context) * max(1 - used, 0.0)
    if step.prefills:
        wasted += (prefill_overhead_ms(engine) + engine.per_chunk) * max(1 - filled, 0.0)
    table.totals[0].wasted_share = min(wasted / (step_ms(engine, step) + 1e-9), 1.0)


@inlined
def request_life_ms(table: Table, engine: Engine, step_ms: float) -> float:
    """How long a usual request decodes, in steps of this length."""
    return table.totals[0].mean_output / engine.tokens_per_step * step_ms
