"""How long a step may be, given the SLOs of the requests that decode in it.

Output lengths are taken to be log-logistic with a shape of 2, whose tail is about as heavy as
that of code completions.
"""

import math
from typing import NamedTuple

from gpusa_kernels.engine.bound import request_life_ms
from gpusa_kernels.engine.costs import (
    Engine,
    Running,
    added_decode_ms,
    context,
    decode_ms,
    prefill_ms,
    prefill_overhead_ms,
)
from gpusa_kernels.engine.table import DECODES, NEVER, PREFILLS, Request, Table, members
from gpusa_kernels.jit import inlined, internal

MARGIN_TOKENS = 20.0  # a request builds up its margin over this many, or each new one stops prefill
RECOVERY = 0.1  # the share of its future slack that a request behind its TPOT may win back
MEDIAN_SHARE = 0.4  # of a request's `long_output`
E2E_TAIL = 0.4  # of its likely tokens left, that missed requests leave a request the time for
E2E_PRICE = 0.1  # SLOs that the time to prefill one waiting request is worth, if it waits alone
LEAST_SHARE = 0.1  # of the engine's time that prefill is expected to get, however tight a TPOT is
LEAST_PREFILL = 0.25  # times the rest of a step, that prefill may take whatever the risk

# The engine catches up once its lag costs this share of what the SLOs at stake are worth.
CATCH_UP_AT = 0.3
ARRIVALS_AT_STAKE = 0.1  # the share of those that come while it does so
LONG_PROMPT = 0.25  # its prefill takes this share of the time for which a usual request decodes
PRIOR_LATENCY_MS = 10_000.0  # of one met request, which counts among those that have finished


class Pace(NamedTuple):
    decode_ms: float  # of a step that only decodes
    fixed_ms: float  # of a step with a prefill, before its chunks
    tightest_step_ms: float  # what the tightest TPOT allows, among requests that have not missed
    tightest_priority: float  # of the request that has it
    lowest_priority: float  # of any decode request
    oldest_token_ms: float
    end_to_end: bool  # whether any decode request has such an SLO


@internal
def survey(table: Table, engine: Engine, load: Running, now: float) -> Pace:
    """Mark the decode requests that cannot meet their SLOs, and sum up the others."""
    decoding = decode_ms(engine, load.decodes, load.context_tokens)
    tightest, priority, lowest, oldest, end_to_end = NEVER, -NEVER, -NEVER, NEVER, False
    for row in members(table, DECODES):
        request = table.requests[row]
        gain = max(request.slo_tpot_ms - decoding / engine.tokens_per_step, 0.0)
        request.missed = (
            (request.first_token_ms - request.arrived_ms > request.slo_ttft_ms)
            | (_e2e_left_ms(request, now) < decoding)
            | (_tpot_slack_ms(engine, request, now) + RECOVERY * gain * _tail(request) < decoding)
        )
        oldest, lowest = min(oldest, request.last_token_ms), max(lowest, request.priority)
        end_to_end |= request.slo_e2e_ms < NEVER
        if not request.missed and request.slo_tpot_ms < tightest:
            tightest, priority = request.slo_tpot_ms, request.priority
    fixed = max(decoding + prefill_overhead_ms(engine), 0.01)  # a model may have no fixed cost
    step = min(tightest * engine.tokens_per_step, NEVER)
    return Pace(decoding, fixed, step, priority, lowest, oldest, end_to_end)


@inlined
def prefill_share(pace: Pace) -> float:
    """The share of each step that the tightest TPOT leaves for prefill."""
    return max(1 - pace.decode_ms / max(pace.tightest_step_ms, 1e-9), LEAST_SHARE)


@internal
def pause_for_priority(
    table: Table, engine: Engine, load: Running, max_pause_ms: float, now: float
) -> bool:
    """If decoding alone takes too long for a request, pause lower priorities until it does not.
    Returns whether any is paused."""
    decoding = decode_ms(engine, load.decodes, load.context_tokens)
    priority, allowed, paused = NEVER, NEVER, False
    for row in members(table, DECODES):
        request = table.requests[row]
        even = _e2e_left_ms(request, now) * engine.tokens_per_step / (1 + _tail(request))
        slack = min(_tpot_slack_ms(engine, request, now) - _margin_ms(engine, request), even)
        alone = decode_ms(engine, 1.0, context(request))
        possible = alone < min(request.slo_tpot_ms * engine.tokens_per_step, even)
        possible &= request.first_token_ms - request.arrived_ms <= request.slo_ttft_ms
        if possible and slack < decoding and (request.priority, slack) < (priority, allowed):
            priority, allowed = request.priority, slack
    # A paused request must outlast this step and the next, with room for the batch to grow.
    since = now + 3 * decoding + engine.margin_ms - max_pause_ms
    for row in members(table, DECODES)[::-1]:
        request = table.requests[row]
        if decoding > allowed and request.priority > priority and request.last_token_ms > since:
            request.paused = paused = True
            decoding -= added_decode_ms(engine, context(request))
    return paused


@internal
def worth_catching_up(
    table: Table, engine: Engine, pace: Pace, backlog_ms: float, weight: float, now: float
) -> bool:
    """Whether to stop pacing. Each waiting request loses the engine's lag, while clearing the
    backlog at full speed would spoil some SLOs. To first order, G values an SLO at the summed
    latency for each met request. The weight counts twice, since the latency that the lag costs
    grows with the square of the time spent pacing."""
    totals, spoiled, paced = table.totals[0], 1.0, 0.0
    if totals.draining or not totals.lag_ms:
        return totals.draining
    # A few long prompts must not spoil more arrivals than they are in number.
    life_ms, each_ms = (
        request_life_ms(table, engine, pace.decode_ms),
        backlog_ms / table.sizes[PREFILLS],
    )
    if each_ms > LONG_PROMPT * life_ms and each_ms * totals.paced_arrivals > totals.arrivals_ms:
        return False
    for row in members(table, DECODES):
        request = table.requests[row]
        paced += request.slo_tpot_ms < NEVER
        if not request.missed:
            spoiled += _tpot_slack_ms(engine, request, now) < backlog_ms + pace.fixed_ms
        if not request.missed and request.slo_e2e_ms < NEVER:
            left, rate = _e2e_left_ms(request, now), engine.tokens_per_step / pace.fixed_ms
            spoiled += _outlasts(request, (left - backlog_ms) * rate)
            spoiled -= _outlasts(request, left * rate)
    spoiled += ARRIVALS_AT_STAKE * backlog_ms * paced / (life_ms + 1000)  # by Little's law
    slo_ms = weight**2 * (totals.latency_ms + PRIOR_LATENCY_MS) / (totals.met + 1)
    lost_ms = table.sizes[PREFILLS] * totals.lag_ms
    return lost_ms > CATCH_UP_AT * slo_ms * spoiled


@internal
def prefill_price(table: Table, engine: Engine, pace: Pace) -> float:
    """The SLOs that one more step's wait costs the queue: more, as more and cheaper ones wait."""
    count, backlog = 1.0, pace.fixed_ms
    for row in members(table, PREFILLS):
        request = table.requests[row]
        if not request.missed or request.generated:
            count, backlog = count + 1, backlog + prefill_ms(engine, request)
    return E2E_PRICE * pace.fixed_ms * count * math.sqrt(count) / backlog


@internal
def allowance_ms(
    table: Table,
    engine: Engine,
    pace: Pace,
    prefill: Request,
    heeded: float,
    price: float,
    now: float,
) -> tuple[float, float]:
    """How much prefill a step may have, up to and with the request `prefill`. Only the decode
    requests whose priority is a lower number than `heeded` count.

    Returns (the most that keeps them all on time, the most that is worth its `price`). A long
    step prefills faster, but leaves time for fewer tokens before an end-to-end deadline.
    """
    slack, risk = NEVER, 1 / NEVER
    for row in members(table, DECODES):
        request = table.requests[row]
        if request.missed or request.paused or request.priority >= heeded:
            continue
        slack = min(slack, _tpot_slack_ms(engine, request, now) - _margin_ms(engine, request))
        if request.slo_e2e_ms < NEVER:
            left = _e2e_left_ms(request, now) * engine.tokens_per_step
            risk += _needs_one_more(request, left / pace.fixed_ms)
            if request.priority < prefill.priority:
                slack = min(slack, left / (1 + _tail(request)))
            elif prefill.missed:
                slack = min(slack, left / (1 + E2E_TAIL * _tail(request)))
    return slack - pace.fixed_ms, max(price / risk - 1, LEAST_PREFILL) * pace.fixed_ms


@inlined
def _tpot_slack_ms(engine: Engine, request: Request, now: float) -> float:
    """The time until the tokens of its next step are due."""
    tokens = request.generated - 1 + engine.tokens_per_step
    return request.first_token_ms + request.slo_tpot_ms * tokens - now


@inlined
def _margin_ms(engine: Engine, request: Request) -> float:
    """With drafts, it also allows for a last step that makes only one token."""
    short = (engine.tokens_per_step - 1) * request.slo_tpot_ms
    return (engine.margin_ms + short) * min(request.generated / MARGIN_TOKENS, 1.0)


@inlined
def _e2e_left_ms(request: Request, now: float) -> float:
    return request.arrived_ms + request.slo_e2e_ms - now


@inlined
def _tail(request: Request) -> float:
    """The tokens that it has left to make, if its output is a long one."""
    return max(request.long_output - request.generated, request.generated / 2)


@inlined
def _outlasts(request: Request, tokens: float) -> float:
    """The chance that it makes more than so many further tokens."""
    made, median = request.generated, MEDIAN_SHARE * request.long_output
    return (median**2 + made**2) / (median**2 + (made + max(tokens, 0.0)) ** 2)


@inlined
def _needs_one_more(request: Request, tokens: float) -> float:
    """The chance that it makes exactly one more than so many further tokens."""
    length, median = request.generated + tokens, MEDIAN_SHARE * request.long_output
    return 2 * length * _outlasts(request, tokens) / (median**2 + length**2)
